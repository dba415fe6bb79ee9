"""The fast path: each axis is replaced by the AR(16) process with the same first autocovariances.

The exact likelihood of that process, edges included, sees the image only through

    D[i, j, k, l] = Σ_{s < Ny − i − j} Σ_{t < Nx − k − l} f[s + i, t + k] f[s + j, t + l]

so that its cost does not depend on the size of the image.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtex.carma.state_space import System, Terms, kalman_gains, scan, take

LAGS = 16  # most filters have settled by then; the exact one takes over where not
SMALLEST_SIDE = LAGS
# Not int64: JAX remembers how it converted a constant, and would mix up calls with and without float64.
_FIRST, _SECOND = np.array(np.triu_indices(LAGS + 1), np.int32)
_LAG = _SECOND - _FIRST


class LagSums(NamedTuple):
    """Adds over images of any shapes, leaf by leaf."""

    matrix: Float[Array, "pairs pairs"]  # D over the pairs i <= j and k <= l, averaged over i <-> j
    lines: Float[Array, "2"]  # the numbers of columns and of rows, which are the series along y and along x
    pixel_count: Float[Array, ""]


def lag_sums(image: Any) -> LagSums:
    """D is the whole autocorrelation, less min(i, j) rows and min(k, l) columns at each edge, plus the corners.

    A NumPy image is reduced by NumPy, which spares the verbs a compilation for every shape.
    """
    numbers, (height, width) = image.__array_namespace__(), image.shape
    with jax.default_matmul_precision("highest"):
        spectrum = numbers.fft.rfft2(image, (_padded(height), _padded(width)))
        whole = _to_lags(spectrum.real**2 + spectrum.imag**2, width)
        even = (whole + numbers.roll(whole[::-1], 1, 0))[: len(whole) // 2 + 1] / 2
        whole = _to_lags(even.T, height).T[_LAG][:, _LAG]
        matrix = whole - _edges(image)[:, _LAG] - _edges(image.T)[:, _LAG].T + _corners(image)
    return LagSums(matrix, numbers.array([width, height], image.dtype), numbers.array(image.size, image.dtype))


def predictor(system: System) -> tuple[Float[Array, " pairs"], Float[Array, " lags+1"]]:
    """Products u_i u_j of the scaled prediction-error filter, and ln of the prediction variance at each order."""
    gains, variances = kalman_gains(system, LAGS + 1)

    def back(readout: Array, gain: Array) -> tuple[Array, Array]:
        tap = -(readout * gain).sum()
        return (readout[:, None] * system.transition).sum(0) + tap * system.readout, tap

    taps = jnp.append(1, scan(back, system.readout, gains[:-1][::-1])[1])
    return take(taps, _FIRST) * take(taps, _SECOND) * (1 + (_LAG > 0)).astype(taps.dtype) / variances[-1], jnp.log(
        variances
    )


def predictors(y: System, x: System) -> tuple[Float[Array, "2 pairs"], Float[Array, "2 lags+1"]]:
    weights, logs = zip(predictor(y), predictor(x), strict=True)
    return jnp.stack(weights), jnp.stack(logs)


def lag_terms(weights: Float[Array, "2 pairs"], logs: Float[Array, "2 lags+1"], sums: LagSums) -> Terms:
    start = (logs - logs[:, -1:]).sum(1)
    quadratic = (weights[0] * jnp.dot(sums.matrix, weights[1], precision="highest")).sum()
    # Left as it is, a search would seek out the models whose quadratic form rounds to nothing.
    quadratic += 4 * rounding_error(weights, sums)
    return Terms((sums.lines * start).sum() + sums.pixel_count * logs[:, -1].sum(), quadratic, sums.pixel_count)


def rounding_error(weights: Float[Array, "2 pairs"], sums: LagSums) -> Array:
    """The size of the rounding error in the quadratic form, whose terms cancel for a smooth texture."""
    return jnp.finfo(weights.dtype).eps * sums.matrix[0, 0] * jnp.linalg.norm(weights, axis=1).prod()


def _padded(length: int) -> int:
    from scipy.fft import next_fast_len  # slow to import, and the batched fit does not need it

    return 2 * next_fast_len((length + LAGS + 1) // 2, real=True)


def _to_lags(power: Any, length: int) -> Any:
    """Lags 0 to LAGS of the inverse transform of an even, real spectrum, of which the last axis holds half."""
    size = _padded(length)
    frequencies = np.arange(size // 2 + 1)[:, None]
    cosines = np.cos(2 * np.pi * (frequencies * np.arange(LAGS + 1) % size) / size)
    return power @ (cosines * np.where(frequencies % (size // 2) == 0, 1, 2) / size).astype(power.dtype)


def _before(products: Any) -> Any:
    """For each pair (i, j) on the first axis, the sum over the pairs (i − m, j − m) with m >= 1."""
    return ((_LAG[:, None] == _LAG) & (_FIRST[:, None] > _FIRST)).astype(products.dtype) @ products


def _border(image: Any) -> Any:
    """The first rows from the top and from the bottom. Row LAGS enters no sum, so a repeat stands in for it."""
    rows = np.arange(LAGS + 1).clip(max=LAGS - 1)
    return image[..., np.stack([rows, -1 - rows]), :]


def _edges(image: Any) -> Any:
    rows = image.__array_namespace__().fft.rfft(_border(image), _padded(image.shape[1]))
    return _before(_to_lags((rows[:, _FIRST] * rows[:, _SECOND].conj()).real.sum(0), image.shape[1]))


def _corners(image: Any) -> Any:
    corners = _border(_border(image).mT).mT.reshape(4, LAGS + 1, LAGS + 1)
    upper, lower = corners[:, _FIRST], corners[:, _SECOND]
    products = (upper[..., _FIRST] * lower[..., _SECOND] + upper[..., _SECOND] * lower[..., _FIRST]).sum(0) / 2
    return _before(_before(products).T).T
