"""Standard errors from the curvature of the likelihood, and the flags that say when they do not hold."""

from typing import Any, NamedTuple

import numpy as np

from jaxtex.carma.fitting.objective import inverse_root
from jaxtex.carma.fitting.one_image import Fit
from jaxtex.carma.fitting.parameters import Layout
from jaxtex.carma.fitting.residuals import Residuals
from jaxtex.data.status import Status

_LARGEST_RELATIVE_ERROR = 0.5  # of a root; with more, no normal law describes it
_NEAR_NYQUIST = 0.9 * np.pi  # there a pole and its mirror image overlap
_AT_BOUND = 1e-3  # in the logarithm of a coefficient
_UNFINISHED = 0.5  # standard errors left to the optimum


class Optimum(NamedTuple):
    """What a search found for a standardised image, in pixel units. With a leading axis, for several."""

    vector: np.ndarray
    intensity: Any
    nugget: Any
    hessian: np.ndarray  # of −ln L, over the free entries
    slopes: np.ndarray  # of ln intensity and ln nugget
    remaining: Any  # standard errors to the true optimum
    residuals: Residuals


def optimum_of(fit: Fit) -> Optimum:
    point = fit.point
    remaining = np.abs(point.gradient).max()
    return Optimum(point.vector, point.intensity, point.nugget, fit.hessian, fit.slopes, remaining, fit.residuals)


def standard_errors(optimum: Optimum, layout: Layout) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the real and the imaginary parts of the roots, and of ln intensity and ln nugget.

    The roots are moved by one standard error along each principal direction. Their derivative would do no better,
    and is infinite at a repeated root. A root that the data leave open gets infinity.
    """
    # A flat direction is as uncertain as its range is wide.
    vector, flat = optimum.vector, np.diag(12 / np.ptp(layout.bounds, axis=0)[layout.free] ** 2)
    directions = inverse_root(optimum.hessian + flat)
    moves = np.zeros((directions.shape[-1], *vector.shape))
    moves[..., layout.free] = np.clip(np.moveaxis(directions, -1, 0), -20, 20)
    roots, moved = layout.roots(vector), layout.roots(vector + np.concatenate([moves, -moves]))

    def spread(changes: np.ndarray) -> np.ndarray:
        return np.sqrt((changes**2).sum(0) / 2)

    with np.errstate(invalid="ignore"):  # idle slots
        open_ended = spread(np.log(np.abs(moved) / np.abs(roots))) > _LARGEST_RELATIVE_ERROR
    real, imaginary = (np.where(open_ended, np.inf, spread(part(moved - roots))) for part in (np.real, np.imag))
    variances = ((optimum.slopes @ directions) ** 2).sum(-1)
    return real, imaginary, np.sqrt(np.moveaxis(variances, -1, 0) + 2 / optimum.residuals.pixel_count)


def quality(optimum: Optimum, layout: Layout, root_errors: np.ndarray) -> np.ndarray:
    ends = (np.abs(optimum.vector[..., None, :] - layout.bounds) < _AT_BOUND) & layout.free
    # A zero at the far end is no zero at all. It changes no other number, and its own standard error is infinite.
    ends[..., 1, :-1] &= np.indices(layout.slots.shape)[1].ravel() == 0
    flags = {
        Status.AT_BOUND: ends.any((-2, -1)),
        Status.NOT_IDENTIFIABLE: np.isinf(root_errors).any((-3, -2, -1)),
        Status.NEAR_NYQUIST: (layout.roots(optimum.vector)[..., 0, :].imag > _NEAR_NYQUIST).any((-2, -1)),
        Status.FIT_UNFINISHED: optimum.remaining > _UNFINISHED,
        **optimum.residuals.flags,
    }
    return np.sum([flag.value * raised for flag, raised in flags.items()], 0)
