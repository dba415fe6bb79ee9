"""The verb `estimate`."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxtex.carma import dataset, fitting
from jaxtex.carma.fitting import find, settle
from jaxtex.carma.optimum import UNFINISHED, Optimum, Residuals, describe
from jaxtex.carma.parameters import Options, checked_options, steps_of
from jaxtex.carma.reduction import Standardised, standardise_each
from jaxtex.carma.search import Solution, solve
from jaxtex.data import results
from jaxtex.data.images import as_data_array
from jaxtex.data.status import Status
from jaxtex.engine import chunk_size_for
from jaxtex.engine.driver import Estimator, Geometry, measure
from jaxtex.engine.subjects import Subject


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
    subject, (steps, unit) = Subject.of(labelled, None, None, patch, stride), steps_of(labelled, step)
    items = subject.items
    options = checked_options(items.image_shape, order, likelihood, aperture, nugget, margin)
    if options.has_closed_form:
        estimator = Estimator(_reduce, partial(_fit_chunk, steps, options), chunk_size=chunk_size)
    else:
        estimator = Estimator(_reduce, partial(_fit_one, steps, options), pads=False, chunk_size=lambda _: 1)
    values = measure(estimator, subject, progress=progress, lazy=True)
    dataset.report_status(values["status"], items, options.layout)
    settings = dataset.settings(items, options, steps, unit)
    return results.dataset(items, dataset.variables(items, values, unit), settings, dataset.coordinates(options.layout))


def chunk_size(image_shape: tuple[int, int]) -> int:
    """Smaller than for other families: a fit is slow enough to hide dispatch, and the cores share the work better."""
    return max(1, chunk_size_for(image_shape) // 4)


def optima_of(images: Standardised, options: Options) -> tuple[Optimum, Standardised]:
    """Of a chunk, as `fit` finds them, and the images with their final status. The general search takes over those
    that are left unfinished."""
    near = None
    if fitting.accelerated():  # many cards are slow in float64, so it takes the last few steps only
        with jax.enable_x64(False):
            near = np.asarray(find(images, options.layout).point, float)
    found = jax.device_get(find(images, options.layout, near))
    optima, status = jax.tree.map(np.array, settle(found, images, options.layout))
    unfinished = (images.status == 0) & (optima.remaining > UNFINISHED)
    last = None
    for row in np.flatnonzero(unfinished):
        pixels = images.pixels[row, : images.extent[row, 0], : images.extent[row, 1]]
        if not np.array_equal(pixels, last):  # type: ignore[arg-type]
            solution, last = solve(pixels, options), pixels
        status[row] = Status.FLAT if solution is None else 0
        if solution is not None:
            for values, value in zip(jax.tree.leaves(optima), jax.tree.leaves(solution.optimum), strict=True):
                values[row] = value
    return optima, images._replace(status=status)


def solved(image: Standardised, steps: Any, options: Options) -> tuple[Solution | None, dict[str, Any]]:
    """One image by the general search, and its variables."""
    if not image.status and (solution := solve(image.pixels, options)) is not None:
        return solution, describe(solution.optimum, solution.objective.layout, image, steps, options.layout)
    layout = replace(options.layout, aperture=True)  # so that no aliases are sought
    free = layout.free.sum()
    nothing = Optimum(np.zeros(len(layout.free)), 1, 1, np.eye(free), np.zeros((2, free)), 0, Residuals(*np.ones(7)))
    return None, describe(nothing, layout, image._replace(status=np.int32(image.status or Status.FLAT)), steps, layout)


def _fit_chunk(steps: Any, options: Options, images: Standardised, _: None) -> dict[str, np.ndarray]:
    optima, images = optima_of(images, options)
    return describe(optima, options.layout, images, steps, options.layout)


def _reduce(pixels: np.ndarray, geometry: Geometry) -> Standardised:
    return standardise_each(pixels, geometry.extents)


def _fit_one(steps: Any, options: Options, images: Standardised, _: None) -> dict[str, np.ndarray]:
    values = solved(Standardised(*(leaf[0] for leaf in images)), steps, options)[1]
    return {name: np.asarray(value)[np.newaxis] for name, value in values.items()}
