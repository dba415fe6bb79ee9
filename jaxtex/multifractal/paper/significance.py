"""A test of c2 = 0 on log-leaders, which a monofractal texture correlates over a few cells only.

With R_b the power in a half-octave band b over its shape under that hypothesis, the statistic is Σ ν w R / Σ ν R, where
w falls from 1 to 0 as the frequency rises. Each ν R is gamma distributed, so its law follows from three moments.
The cosine transform does not wrap the field around, so a trend in contrast leaks into no fine band.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from jaxtex.engine.products import times_matrix
from jaxtex.multifractal.quadrature import normal_score
from jaxtex.wavelets.cosines import cosine_transform

_CROSSOVER = 2.4  # over the root of the field's side: where a weak c2 lifts the power to twice the noise
_LEADER_PERIODS = 10  # across the field; the overlap is too rough a null for more
_LEADER_OVERLAP = (1, 2 / 3, 1 / 3)  # of the 3 × 3 neighbourhoods of two leaders, by lag along an axis
_LARGEST_MATRIX = 2**18  # entries, beyond which an FFT is the cheaper cosine transform
# Textures depart from the model most at short distances. The relative error of a band is taken as 0.066 ω^0.75.
_MISFIT, _MISFIT_EXPONENT = 0.066, 0.75


def leader_p_value(logs: Float[Array, "*batch y x"]) -> Float[Array, "*batch"]:
    """The chance that a monofractal texture has as much of its power at low frequencies, or more."""
    shape, cells = (logs.shape[-2], logs.shape[-1]), math.prod(logs.shape[-2:])
    bands = bands_for(shape, min(math.pi / 2, 2 * math.pi * _LEADER_PERIODS / math.sqrt(cells)))
    covariance = np.outer(_LEADER_OVERLAP, _LEADER_OVERLAP)
    null = bands.average(expected_spectrum(covariance, shape, bands.labels.shape)).astype(logs.dtype)
    # The shape of each gamma law: half of the band's coefficients, capped by the model's error.
    halves = jnp.asarray(bands.counts / 2, logs.dtype)
    weights = halves / (1 + halves * (_MISFIT * bands.frequencies**_MISFIT_EXPONENT).astype(logs.dtype) ** 2)
    emphasis = (1 / (1 + (bands.frequencies * cells**0.25 / _CROSSOVER) ** 2)).astype(logs.dtype)
    powers = weights * (band_powers(logs, bands) / null)
    observed = (powers * emphasis).sum(-1, keepdims=True) / powers.sum(-1, keepdims=True)
    mean, variance, third = ((weights * (emphasis - observed) ** power).sum(-1) for power in (1, 2, 3))
    return ndtr(-normal_score(-mean / jnp.sqrt(variance), 2 * third / variance**1.5))


@dataclass(frozen=True)
class Bands:
    labels: np.ndarray  # (row, column): the band of each low frequency, or the number of bands for none
    counts: np.ndarray  # (band,): cosine coefficients
    frequencies: np.ndarray  # (band,): the centres, in radians a cell

    def average(self, spectrum: np.ndarray) -> np.ndarray:
        rows, columns = self.labels.shape
        return np.bincount(self.labels.ravel(), spectrum[:rows, :columns].ravel())[:-1] / self.counts


@lru_cache(maxsize=64)
def bands_for(shape: tuple[int, int], highest: float) -> Bands:
    """Bands of 0 < |ω| ≤ `highest`, from the coarsest."""
    down, along = (np.pi * np.arange(int(highest / np.pi * side) + 1) / side for side in shape)
    frequency = np.hypot(down[:, None], along)
    frequency[0, 0] = np.inf
    steps = np.maximum(np.floor(2 * np.log2(highest) - 2 * np.log2(frequency) + 1e-6), -1)
    kinds, labels, counts = np.unique(-steps, return_inverse=True, return_counts=True)
    return Bands(labels.reshape(steps.shape).astype(np.int32), counts[:-1], highest * 2 ** (kinds[:-1] / 2 - 0.25))


def band_powers(fields: Float[Array, "*batch y x"], bands: Bands) -> Float[Array, "*batch band"]:
    """The mean squared cosine coefficient in each band."""
    coefficients = fields - fields.sum((-2, -1), keepdims=True) / math.prod(fields.shape[-2:])
    for kept in bands.labels.shape[::-1]:
        coefficients = _first_cosines(coefficients, kept).swapaxes(-2, -1)
    squares = jnp.moveaxis(coefficients.reshape(*fields.shape[:-2], -1) ** 2, -1, 0)
    sums = jnp.moveaxis(jax.ops.segment_sum(squares, bands.labels.ravel(), len(bands.counts)), 0, -1)
    return sums / bands.counts.astype(fields.dtype)


def expected_spectrum(covariance: np.ndarray, shape: tuple[int, int], kept: tuple[int, ...]) -> np.ndarray:
    """The variances of the first `kept` cosine coefficients of a stationary field, given its covariance by lag.

    Along an axis of n cells, frequency ω weighs lag r by [(n − r) cos ωr − sin ωr / sin ω] / n.
    """
    spectrum = covariance[: shape[0], : shape[1]]
    for side, count in zip(shape[::-1], kept[::-1], strict=True):
        lags = np.arange(spectrum.shape[-1])
        both_signs = spectrum * np.where(lags, 2, 1)
        cosines = np.fft.rfft(both_signs * (side - lags), 2 * side)[:, :count].real
        sines = np.fft.rfft(both_signs, 2 * side)[:, 1:count].imag
        cosines[:, 1:] += sines / np.sin(np.pi * np.arange(1, count) / side)
        spectrum = cosines.T / side
    return spectrum


def _first_cosines(values: Array, kept: int) -> Array:
    side = values.shape[-1]
    if side * kept > _LARGEST_MATRIX:
        return cosine_transform(values)[..., :kept]
    matrix = np.cos(np.pi * np.outer(np.arange(side) + 0.5, np.arange(kept)) / side) * math.sqrt(2 / side)
    matrix[:, 0] /= math.sqrt(2)
    return times_matrix(values, matrix)
