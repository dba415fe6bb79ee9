"""Standard errors from the curvature of the likelihood, and the flags that say when they do not hold."""

import numpy as np

from jaxtex.carma.fitting.objective import inverse_root
from jaxtex.carma.fitting.one_image import Fit
from jaxtex.carma.fitting.parameters import Layout
from jaxtex.status import Status

_LARGEST_RELATIVE_ERROR = 0.5
_NEAR_NYQUIST = 0.9 * np.pi
_AT_BOUND = 1e-3  # in the logarithm of a coefficient
_UNFINISHED = 0.5  # standard errors left to the optimum


def standard_errors(fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the real and the imaginary parts of the roots, and of ln intensity and ln nugget.

    The roots are moved by one standard error along each principal direction. Their derivative would do no better,
    and is infinite at a repeated root. A root that the data leave open gets infinity.
    """
    layout, vector = fit.objective.layout, fit.point.vector
    # A flat direction is as uncertain as its range is wide.
    directions = inverse_root(fit.hessian + np.diag(12 / np.ptp(layout.bounds, axis=0)[layout.free] ** 2))
    moves = np.zeros((len(directions), len(vector)))
    moves[:, layout.free] = np.clip(directions.T, -20, 20)
    roots, moved = layout.roots(vector), layout.roots(vector + np.concatenate([moves, -moves]))

    def spread(changes: np.ndarray) -> np.ndarray:
        return np.sqrt((changes**2).sum(0) / 2)

    with np.errstate(invalid="ignore"):  # idle slots
        open_ended = spread(np.log(np.abs(moved) / np.abs(roots))) > _LARGEST_RELATIVE_ERROR
    real, imaginary = (np.where(open_ended, np.inf, spread(part(moved - roots))) for part in (np.real, np.imag))
    return real, imaginary, np.sqrt(((fit.slopes @ directions) ** 2).sum(1) + 2 / fit.residuals.pixel_count)


def quality(fit: Fit, root_errors: np.ndarray) -> Status:
    layout, vector = fit.objective.layout, fit.point.vector
    ends = (np.abs(vector - layout.bounds) < _AT_BOUND) & layout.free
    flags = {
        Status.AT_BOUND: ends.any(),
        Status.NOT_IDENTIFIABLE: np.isinf(root_errors).any(),
        Status.NEAR_NYQUIST: _near_nyquist(layout, vector),
        Status.FIT_UNFINISHED: np.abs(fit.point.gradient).max() > _UNFINISHED,
    }
    return Status(sum(flag for flag, raised in flags.items() if raised)) | fit.residuals.status


def _near_nyquist(layout: Layout, vector: np.ndarray) -> bool:
    return bool((layout.roots(vector)[:, 0].imag > _NEAR_NYQUIST).any())
