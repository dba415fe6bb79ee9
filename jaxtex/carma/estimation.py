"""The verb `estimate`."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from jaxtex.carma import dataset
from jaxtex.carma.aliasing import lowest_aliases
from jaxtex.carma.fitting.batched.chunk import chunk_size, fit_chunk, is_batched
from jaxtex.carma.fitting.one_image import Fit, fit
from jaxtex.carma.fitting.options import Options, checked_options, steps_of
from jaxtex.carma.fitting.parameters import Layout
from jaxtex.carma.fitting.uncertainty import Optimum, optimum_of, quality, standard_errors
from jaxtex.carma.likelihood.pixels import Standardised, standardise, standardise_each
from jaxtex.data import results
from jaxtex.data.images import Items, as_data_array
from jaxtex.data.status import Status
from jaxtex.engine import as_items, map_items, map_singly


def estimate(
    images: Any,
    *,
    step: float | tuple[float, float] | None = None,
    order: Any = (2, 1),
    likelihood: str = "auto",
    aperture: bool = False,
    nugget: bool = False,
    margin: int | None = None,
    patch: int | tuple[int, int] | None = None,
    stride: int | tuple[int, int] | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Fit the spectrum σ² |L_y(iω_y)|² |L_x(iω_x)|² of Bourquard et al. (2011) to each image, by maximum likelihood.

    Args:
        images: A NumPy array, JAX array or DataArray shaped `(..., y, x)`. Each image loses its mean.
        step: The distance between pixel centres, as one number or as (y, x). By default, that of the coordinates
            of a DataArray, and otherwise 1.
        order: The numbers (p, q) of poles and zeros; one such pair for y and one for x; or "bic" to choose for each
            axis, up to (3, 2).
        likelihood: "exact", or the paper's "whitening". "auto" is exact up to two poles. With more, it takes a fast
            path, compares it with the exact likelihood at the optimum, and goes on with the exact one if they differ.
        aperture: Pixels are means over their area, not point samples.
        nugget: Also estimate the variance of white noise on the pixels.
        margin: For "whitening", how many of the first rows and columns to leave out. By default as many as the
            filters need to settle, and at least 8. 0 is equation (14) as printed, which is biased.
        patch: Make a map over patches of this many pixels, as one number or as (y, x).
        stride: Pixels from one patch to the next; by default `patch`.
        progress: Show a progress bar on standard error.

    Returns:
        `pole_real` and `pole_imag` over `(..., axis, pole)`, `zero_real` and `zero_imag` over `(..., axis, zero)`,
        `intensity` and perhaps `nugget`, each with its `_sd`; `alias_imag`, `mean`, `log_likelihood`, `p_value` and
        `status`. Roots are in radians per unit of `step`, slowest first. An axis of lower order is filled up with NaN.

    Raises:
        InputError: An option is wrong, or a single image is unusable.

    >>> from jaxtex import carma
    >>> axis = carma.Axis([-0.2 + 1j, -0.2 - 1j], [-1])
    >>> result = carma.estimate(carma.simulate(carma.Model(axis, axis), 128, step=2.0), step=2.0)
    >>> result.pole_imag.sel(axis="x").values.round(1)
    array([ 1., -1.])
    """
    labelled = as_data_array(images)
    items, (steps, unit) = as_items(labelled, patch, stride), steps_of(labelled, step)
    options = checked_options(items.image_shape, order, likelihood, aperture, nugget, margin)
    batching = {"progress": progress, "lazy": True}
    if is_batched(options):
        kernel = partial(_estimate_chunk, steps=steps, options=options)
        values = map_items(kernel, items, chunk_size=chunk_size(items.image_shape), **batching)
    else:
        values = map_fits(lambda fitted, _: summarise(fitted, steps, options), items, options, **batching)
    dataset.report_status(values["status"], items, options.layout)
    settings = dataset.settings(items, options, steps, unit)
    return results.dataset(items, dataset.variables(items, values, unit), settings, dataset.coordinates(options.layout))


class Fitted(NamedTuple):
    fit: Fit
    image: Standardised


def map_fits(
    describe: Callable[[Fitted | Status, int], Mapping[str, Any]], items: Items, options: Options, **batching: bool
) -> dict[str, np.ndarray]:
    """Fit each item, and gather what `describe` makes of its position and of its fit, or the reason why it has none."""

    def attempt(pixels: np.ndarray) -> Fitted | Status:
        image = standardise(pixels)
        if isinstance(image, Status):
            return image
        found = fit(image.pixels, options)
        return Status.FLAT if found is None else Fitted(found, image)

    return map_singly(lambda pixels, position: describe(attempt(pixels), position), items, **batching)


def summarise(fitted: Fitted | Status, steps: tuple[float, float], options: Options) -> dict[str, Any]:
    if isinstance(fitted, Status):
        return _blank(np.int32(fitted), options.layout)
    return _describe(optimum_of(fitted.fit), fitted.fit.objective.layout, fitted.image, steps, options.layout)


def _estimate_chunk(
    pixels: np.ndarray, positions: np.ndarray, steps: tuple[float, float], options: Options
) -> dict[str, np.ndarray]:
    (images, mean, scale), status = standardise_each(pixels)
    values = _blank(status, options.layout)
    wanted = (status == 0) & np.append(True, positions[1:] != positions[:-1])  # a short chunk repeats its last item
    if wanted.any():
        optima, rows = fit_chunk(images, wanted, options), np.flatnonzero(wanted)
        fitted = np.isfinite(optima.vector).all(1)
        values["status"][rows[~fitted]] = Status.FLAT
        optima, rows = jax.tree.map(lambda leaf: leaf[fitted], optima), rows[fitted]
        levels = Standardised(images, mean[rows], scale[rows])
        for name, found in _describe(optima, options.layout, levels, steps, options.layout).items():
            values[name][rows] = found
    return values


def _blank(status: Any, layout: Layout) -> dict[str, Any]:
    """The variables of images that have no estimate."""
    blank, steps = np.full((*status.shape, *layout.slots.shape), np.nan), (1.0, 1.0)
    names = [name + ending for name in ("intensity", "nugget")[: 1 + layout.nugget] for ending in ("", "_sd")]
    return {
        **dataset.root_values(blank, blank, steps, layout),
        **dataset.root_values(blank, blank, steps, layout, "_sd"),
        "alias_imag": blank[..., 0, : dataset.root_counts(layout)["pole"]],
        **{name: np.full(status.shape, np.nan) for name in [*names, "mean", "log_likelihood", "p_value"]},
        "status": status,
    }


def _describe(
    optimum: Optimum, layout: Layout, image: Standardised, steps: tuple[float, float], widest: Layout
) -> dict[str, Any]:
    """The variables of one image or of several. `widest` differs from `layout` when the order was chosen."""
    roots, residuals = layout.roots(optimum.vector), optimum.residuals
    real_errors, imaginary_errors, relative_errors = standard_errors(optimum, layout)
    levels = dataset.level_values(optimum.intensity, optimum.nugget, image.scale, steps, layout)
    representable = (np.finfo(float).tiny < levels["intensity"]) & (levels["intensity"] < np.inf)
    aliases = lowest_aliases(roots, layout)[..., : dataset.root_counts(widest)["pole"]]
    return {
        **dataset.root_values(roots.real, roots.imag, steps, widest),
        **dataset.root_values(real_errors, imaginary_errors, steps, widest, "_sd"),
        "alias_imag": aliases / np.array(steps)[:, None],
        **levels,
        **{f"{name}_sd": levels[name] * error for name, error in zip(levels, relative_errors, strict=False)},
        "mean": image.mean,
        "log_likelihood": residuals.log_likelihood - residuals.pixel_count * np.log(image.scale),
        "p_value": residuals.p_value,
        "status": (quality(optimum, layout, real_errors) | Status.AT_BOUND.value * ~representable).astype(np.int32),
    }
