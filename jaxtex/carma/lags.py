"""The fast path: each axis is replaced by the AR(16) process with the same first autocovariances.

The exact likelihood of that process, edges included, sees the image only through

    D[i, j, k, l] = Σ_{s < Ny − i − j} Σ_{t < Nx − k − l} f[s + i, t + k] f[s + j, t + l]

so that its cost does not depend on the size of the image.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.fft import next_fast_len

from jaxtex.carma.kalman import Terms
from jaxtex.carma.state_space import System, kalman_gains

LAGS = 16
SMALLEST_SIDE = LAGS
_FIRST, _SECOND = np.triu_indices(LAGS + 1)
_HIGHEST = jax.lax.Precision.HIGHEST


class LagSums(NamedTuple):
    """Adds over images of any shapes, leaf by leaf."""

    matrix: Float[Array, "pairs pairs"]  # D over the pairs i <= j and k <= l, averaged over i <-> j
    lines: Float[Array, "2"]  # the numbers of columns and of rows, which are the series along y and along x
    count: Float[Array, ""]


def lag_sums(image: Float[Array, "y x"]) -> LagSums:
    """D is the whole autocorrelation, less min(i, j) rows and min(k, l) columns at each edge, plus the corners."""
    height, width = image.shape
    whole = jnp.abs(jnp.fft.rfft2(image, (_padded(height), _padded(width)))) ** 2
    half = _padded(height) // 2 + 1
    whole = _to_lags(whole, width)
    whole = _to_lags((whole[:half] + jnp.roll(whole[::-1], 1, 0)[:half]).T / 2, height).T
    lag = _SECOND - _FIRST
    matrix = whole[lag][:, lag] - _edges(image)[:, lag] - _edges(image.T)[:, lag].T + _corners(image)
    return LagSums(matrix, jnp.array([width, height], image.dtype), jnp.array(image.size, image.dtype))


def predictor(system: System) -> tuple[Float[Array, " pairs"], Float[Array, " lags+1"]]:
    """Products u_i u_j of the scaled prediction-error filter, and ln of the prediction variance at each order."""
    gains, variances = kalman_gains(system, LAGS + 1)

    def back(readout: Array, gain: Array) -> tuple[Array, Array]:
        tap = -(readout * gain).sum()
        return (readout[:, None] * system.transition).sum(0) + tap * system.readout, tap

    taps = jnp.append(1, jax.lax.scan(back, system.readout, gains[-2::-1])[1])
    return taps[_FIRST] * taps[_SECOND] * np.where(_FIRST == _SECOND, 1, 2) / variances[-1], jnp.log(variances)


def predictors(y: System, x: System) -> tuple[Float[Array, "2 pairs"], Float[Array, "2 lags+1"]]:
    weights, logs = zip(predictor(y), predictor(x), strict=True)
    return jnp.stack(weights), jnp.stack(logs)


def lag_terms(weights: Float[Array, "2 pairs"], logs: Float[Array, "2 lags+1"], sums: LagSums) -> Terms:
    start = (logs - logs[:, -1:]).sum(1)
    quadratic = (weights[0] * jnp.dot(sums.matrix, weights[1], precision=_HIGHEST)).sum()
    return Terms((sums.lines * start).sum() + sums.count * logs[:, -1].sum(), quadratic, sums.count)


def rounding_error(weights: Float[Array, "2 pairs"], sums: LagSums) -> Array:
    """The size of the rounding error in the quadratic form, whose terms cancel for a smooth texture."""
    return jnp.finfo(weights.dtype).eps * sums.matrix[0, 0] * jnp.linalg.norm(weights, axis=1).prod()


def _padded(length: int) -> int:
    return 2 * next_fast_len((length + LAGS + 1) // 2, real=True)


def _to_lags(power: Array, length: int) -> Array:
    """Lags 0 to LAGS of the inverse transform of an even, real spectrum, of which the last axis holds half."""
    size = _padded(length)
    frequencies = np.arange(size // 2 + 1)[:, None]
    cosines = np.cos(2 * np.pi * (frequencies * np.arange(LAGS + 1) % size) / size)
    cosines *= np.where(frequencies % (size // 2) == 0, 1, 2) / size
    return jnp.matmul(power, cosines.astype(power.dtype), precision=_HIGHEST)


def _before(products: Array) -> Array:
    """For each pair (i, j) on the first axis, the sum over the pairs (i − m, j − m) with m >= 1."""
    lag = _SECOND - _FIRST
    earlier = (lag[:, None] == lag) & (_FIRST[:, None] > _FIRST)
    return jnp.matmul(earlier.astype(products.dtype), products, precision=_HIGHEST)


def _border(image: Array) -> Array:
    """The first rows from the top and from the bottom. Row LAGS enters no sum, and need not exist."""
    return jnp.pad(jnp.stack([image[:LAGS], image[: -LAGS - 1 : -1]]), ((0, 0), (0, 1), (0, 0)))


def _edges(image: Array) -> Array:
    rows = jnp.fft.rfft(_border(image), _padded(image.shape[1]))
    return _before(_to_lags((rows[:, _FIRST] * rows[:, _SECOND].conj()).real.sum(0), image.shape[1]))


def _corners(image: Array) -> Array:
    corners = jax.vmap(lambda rows: _border(rows.T).mT)(_border(image)).reshape(4, LAGS + 1, LAGS + 1)
    upper, lower = corners[:, _FIRST], corners[:, _SECOND]
    products = (upper[..., _FIRST] * lower[..., _SECOND] + upper[..., _SECOND] * lower[..., _FIRST]).sum(0) / 2
    return _before(_before(products).T).T
