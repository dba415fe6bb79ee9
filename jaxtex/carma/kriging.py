"""The best linear prediction of one grid of pixels from another. It is separable, like the model. NumPy only."""

import math

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import make_interp_spline

from jaxtex.carma.model import Axis

_NEIGHBOURS = 32  # nearer pixels screen those beyond
_JITTER = 1e-12  # keeps the covariance of a very smooth model positive under rounding


def drift_and_covariance(poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrices A and P of the state (x, x', x'', ...), where x is white noise filtered by 1 / a(s)."""
    drift = linalg.companion(np.poly(poles).real)[::-1, ::-1]
    return drift, linalg.solve_continuous_lyapunov(drift, -np.diag(np.eye(len(poles))[-1]))


def new_centres(length: int, factor: float, aperture: bool) -> np.ndarray:
    """In old pixels. Points start at the first old point; areas start at the edge of the first old area."""
    if aperture:
        return (np.arange(max(1, round(length * factor))) + 0.5) / factor - 0.5
    return np.arange(math.ceil(length * factor - 1e-9)) / factor


def weights(axis: Axis, length: int, factor: float, aperture: bool, *, mirror: bool = False) -> sparse.csr_array:
    """W = C(new, old) C(old, old)⁻¹ over the nearest old pixels, for an `axis` in pixel units.

    With `mirror`, the image goes on beyond its edges as its own reflection, and no slope is extrapolated.
    """
    centres = new_centres(length, factor, aperture)
    count = min(2 * length if mirror else length, _NEIGHBOURS + aperture * int(1 / factor))
    firsts = np.floor(centres + 1 - count / 2).astype(int)
    columns = (firsts if mirror else firsts.clip(0, length - count))[:, None] + np.arange(count)
    among = covariance(axis, np.arange(count, dtype=float), 1.0 if aperture else None)
    among[0] *= 1 + _JITTER
    between = covariance(axis, columns - centres[:, None], 1 / factor if aperture else None)
    values = np.linalg.solve(linalg.toeplitz(among), between.T).T
    columns = np.minimum(columns % (2 * length), (-1 - columns) % (2 * length))
    return sparse.csr_array(
        (values.ravel(), columns.ravel(), np.arange(len(centres) + 1) * count), (len(centres), length)
    )


def covariance(axis: Axis, distances: np.ndarray, width: float | None) -> np.ndarray:
    """Between two points, or between an old pixel and one of this `width`, from the second integral of r(t)."""
    drift, stationary = drift_and_covariance(axis.poles)
    readout = np.zeros(len(drift))
    readout[: len(axis.zeros) + 1] = np.atleast_1d(np.poly(axis.zeros)).real[::-1]
    if width is None:
        return _exponential(readout, drift, stationary @ readout, distances)
    extended = linalg.block_diag(drift, [[0, 1], [0, 0]])
    extended[:-2, -2] = stationary @ readout
    corners = distances[..., None] + np.array([1 + width, -1 - width, 1 - width, width - 1]) / 2
    return _exponential(np.pad(readout, (0, 2)), extended, np.eye(len(extended))[-1], corners) @ [1, 1, -1, -1] / width


def _exponential(left: np.ndarray, matrix: np.ndarray, right: np.ndarray, times: np.ndarray) -> np.ndarray:
    """left @ expm(matrix |t|) @ right. Whole and fractional parts are taken apart, since few of each are distinct."""
    fractions, wholes = np.modf(np.abs(times))
    (first, of_whole), (second, of_fraction) = (np.unique(part, return_inverse=True) for part in (wholes, fractions))
    rows, columns = (
        left @ linalg.expm(first[:, None, None] * matrix),
        linalg.expm(second[:, None, None] * matrix) @ right,
    )
    return (rows[of_whole] * columns[of_fraction]).sum(-1)


def coarsen(image: np.ndarray, factor: float, aperture: bool) -> np.ndarray:
    """What the same kind of camera would record with a step `factor` times longer. Points need a whole factor.

    Area means give the integral of the scene exactly at the old pixels' edges. A quintic spline carries it to the new
    edges; a straight line would take each pixel for a constant box, and blur twice.
    """
    if not aperture:
        return image[:: int(factor), :: int(factor)]
    mean = image.mean()
    image = image - mean
    for _ in range(2):
        integral = np.pad(np.cumsum(image, 0), ((1, 0), (0, 0)))
        if factor % 1:
            edges = np.arange(int(len(image) / factor + 1e-9) + 1) * factor
            integral = make_interp_spline(np.arange(len(integral)), integral, min(5, len(image)))(edges)
        else:
            integral = integral[:: int(factor)]
        image = np.diff(integral, axis=0).T / factor
    return image + mean
