"""The verb `estimate`."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxtex import results
from jaxtex.batch import as_items, map_singly
from jaxtex.carma import dataset
from jaxtex.carma.aliasing import axis_aliases
from jaxtex.carma.fitting.one_image import Fit, fit
from jaxtex.carma.fitting.options import Options, checked_options, steps_of
from jaxtex.carma.fitting.uncertainty import quality, standard_errors
from jaxtex.carma.likelihood.pixels import Standardised, standardise
from jaxtex.images import Items, as_data_array
from jaxtex.status import Status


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
        likelihood: "exact", or the paper's "whitening". "auto" takes the fast path, compares it with the exact
            likelihood at the optimum, and goes on with the exact one if they differ.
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
    values = map_fits(lambda fitted, _: summarise(fitted, steps, options), items, options, progress=progress, lazy=True)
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
    layout = options.layout
    if isinstance(fitted, Status):
        blank = np.full(layout.slots.shape, np.nan)
        names = [name + ending for name in ("intensity", "nugget")[: 1 + layout.nugget] for ending in ("", "_sd")]
        return {
            **dataset.root_values(blank, blank, steps, layout),
            **dataset.root_values(blank, blank, steps, layout, "_sd"),
            "alias_imag": blank[:, 0, : dataset.root_counts(layout)["pole"]],
            **dict.fromkeys([*names, "mean", "log_likelihood", "p_value"], np.nan),
            "status": np.int32(fitted),
        }
    found, image = fitted
    point, residuals = found.point, found.residuals
    roots = found.objective.layout.roots(point.vector)
    real_errors, imaginary_errors, relative_errors = standard_errors(found)
    levels = dataset.level_values(point.intensity, point.nugget, image.scale, steps, found.objective.layout)
    representable = np.finfo(float).tiny < levels["intensity"] < np.inf
    return {
        **dataset.root_values(roots.real, roots.imag, steps, layout),
        **dataset.root_values(real_errors, imaginary_errors, steps, layout, "_sd"),
        "alias_imag": _lowest_aliases(found, dataset.root_counts(layout)["pole"]) / np.array(steps)[:, None],
        **levels,
        **{f"{name}_sd": levels[name] * error for name, error in zip(levels, relative_errors, strict=False)},
        "mean": image.mean,
        "log_likelihood": residuals.log_likelihood - residuals.pixel_count * np.log(image.scale),
        "p_value": residuals.p_value,
        "status": np.int32(quality(found, real_errors) | (0 if representable else Status.AT_BOUND)),
    }


def _lowest_aliases(found: Fit, width: int) -> np.ndarray:
    """For each axis, the imaginary parts of the poles of its lowest alias in pixel units, or NaN."""
    layout, frequencies = found.objective.layout, np.full((2, width), np.nan)
    model = layout.model(found.point.vector, 1.0, (1.0, 1.0))
    for row, axis in zip(frequencies, (model.y, model.x), strict=True):
        for alias, _ in [] if layout.aperture else axis_aliases(axis, 1.0)[:1]:
            row[: len(alias.poles)] = alias.poles.imag
    return frequencies
