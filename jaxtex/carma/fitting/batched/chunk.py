"""Fit a chunk of images with one compiled call, and hand those that it does not settle to the general search."""

import jax
import numpy as np

from jaxtex.carma.fitting.batched import coordinates
from jaxtex.carma.fitting.batched.kernel import fit_images, unpack
from jaxtex.carma.fitting.batched.newton import BESIDE_BOUND
from jaxtex.carma.fitting.batched.starts import dictionary
from jaxtex.carma.fitting.objective import inverse_root
from jaxtex.carma.fitting.one_image import fit
from jaxtex.carma.fitting.options import Options
from jaxtex.carma.fitting.parameters import Layout
from jaxtex.carma.fitting.residuals import Residuals, whiteness
from jaxtex.carma.fitting.uncertainty import Optimum, optimum_of
from jaxtex.data.devices import devices
from jaxtex.engine import chunk_size_for

_AGREEMENT = 0.02  # in ln L, between the cosines and the residuals
_SETTLED = 0.25  # standard errors left to the optimum


def is_batched(options: Options) -> bool:
    simple = max(poles for poles, _ in options.layout.orders) <= 2
    return simple and not options.layout.nugget and options.likelihood != "whitening"


def chunk_size(image_shape: tuple[int, int]) -> int:
    """Smaller than for other families: a fit is slow enough to hide dispatch, and the cores share the work better."""
    return max(1, chunk_size_for(image_shape) // 4)


def fit_chunk(images: np.ndarray, wanted: np.ndarray, options: Options) -> Optimum:
    """The optima of the `wanted` images of a standardised chunk. The vector is NaN where no model has a likelihood."""
    optima, settled = batched_optima(images, wanted, options.layout)
    for row, index in zip(np.flatnonzero(~settled), np.flatnonzero(wanted)[~settled], strict=True):
        found = fit(images[index], options)
        if found is None:
            optima.vector[row] = np.nan
        else:
            for values, value in zip(jax.tree.leaves(optima), jax.tree.leaves(optimum_of(found)), strict=True):
                values[row] = value
    return optima


def batched_optima(images: np.ndarray, wanted: np.ndarray, layout: Layout) -> tuple[Optimum, np.ndarray]:
    """With which of them are settled: at an optimum, whose likelihood a second formula confirms."""
    box, count = coordinates.box_of(layout), images[0].size
    words, side_by_side = dictionary(layout, images.shape[1:]), devices()[0].platform != "cpu"
    found = unpack(jax.device_get(fit_images(images, wanted, box, words, layout.aperture, side_by_side))[wanted])
    with np.errstate(all="ignore"):  # a degenerate image can leave nothing to explain
        value = (count * np.log(found.quadratic) + found.log_determinant) / 2
        confirmed = (np.abs(value - found.value) < _AGREEMENT) & np.isfinite(found.derivatives).all((1, 2))
        p_value, zeros = whiteness(found.correlations, count), np.zeros((4, len(value)))
    derivatives = np.where(confirmed[:, None, None], found.derivatives, 0)
    point, remaining = _settle(np.nan_to_num(found.point.reshape(-1, 6)), derivatives, box)
    vector, hessian, slopes, scale = coordinates.in_layout(point, derivatives, layout)
    log_likelihood = -value - count / 2 * (np.log(2 * np.pi / count) + 1)
    residuals = Residuals(log_likelihood, zeros[0] + count, p_value, found.largest, found.clustering, *zeros[1:3])
    optima = Optimum(vector, found.quadratic * scale / count, zeros[3], hessian, slopes, remaining, residuals)
    return optima, confirmed & (remaining < _SETTLED)


def _settle(point: np.ndarray, derivatives: np.ndarray, box: coordinates.Box) -> tuple[np.ndarray, np.ndarray]:
    """Put on its bound what the steps, which slow down before one, have left beside it. And measure the next step."""
    low, high, free = (values.ravel() for values in box)
    gradient, hessian = derivatives[:, 0] * free, derivatives[:, 1:7]
    bound = np.where(gradient > 0, low, high)
    distance, pull = np.abs(bound - point), np.abs(gradient)
    held = (distance * np.abs(hessian.diagonal(0, 1, 2)) < pull) & (distance * np.maximum(pull, 1) < BESIDE_BOUND)
    beside = np.minimum(point - low, high - point) < BESIDE_BOUND
    brake = pull / np.maximum(distance, 1e-9) + 12 / (high - low) ** 2 + 1e9 * beside
    remaining = np.linalg.norm(gradient[:, None] @ inverse_root(hessian + np.eye(6) * brake[:, None]), axis=(1, 2))
    return np.where(held, bound, point), remaining
