"""The power of a field in half-octave bands of its cosine transform.

The cosine transform does not wrap the field around, so a trend in contrast leaks into no fine band.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtex.wavelets.cosines import cosine_transform

_LARGEST_MATRIX = 2**18  # entries, beyond which an FFT is the cheaper cosine transform
# Textures depart from the model most at short distances. The relative error of a band is taken as 0.066 ω^0.75.
_MISFIT, _MISFIT_EXPONENT = 0.066, 0.75


@dataclass(frozen=True)
class Bands:
    labels: np.ndarray  # (row, column): the band of each low frequency, or the number of bands for none
    counts: np.ndarray  # (band,): cosine coefficients
    frequencies: np.ndarray  # (band,): the centres, in radians a cell

    def average(self, spectrum: np.ndarray) -> np.ndarray:
        rows, columns = self.labels.shape
        return np.bincount(self.labels.ravel(), spectrum[:rows, :columns].ravel())[:-1] / self.counts

    def sums(self, values: Float[Array, "first across down last"]) -> Float[Array, "first band last"]:
        flat, labels = values.reshape(len(values), -1, values.shape[-1]), self.labels.T.ravel()
        if labels.size * len(self.counts) > _LARGEST_MATRIX:
            return jax.ops.segment_sum(flat.swapaxes(0, 1), labels, len(self.counts)).swapaxes(0, 1)
        members = (labels == np.arange(len(self.counts))[:, None]).astype(values.dtype)
        return jnp.matmul(jnp.broadcast_to(members, (len(flat), *members.shape)), flat, precision="highest")

    def weights(self, independent_share: Float[Array, "*batch"]) -> Float[Array, "*batch band"]:
        halves = independent_share[..., None] * (self.counts / 2).astype(independent_share.dtype)
        return capped_shapes(halves, self.frequencies)


def capped_shapes(halves: Float[Array, "*batch band"], frequencies: np.ndarray) -> Float[Array, "*batch band"]:
    """The shape of the gamma law of each band's power: half its coefficients, capped by the model's error."""
    return halves / (1 + halves * (_MISFIT * frequencies**_MISFIT_EXPONENT).astype(halves.dtype) ** 2)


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
    """The mean squared coefficient in each band. NaN cells are left out, and the power is that of the rest."""
    valid = ~jnp.isnan(fields)
    count = valid.sum((-2, -1), keepdims=True, dtype=fields.dtype)
    known = jnp.where(valid, fields, 0)
    coefficients = jnp.where(valid, known - known.sum((-2, -1), keepdims=True) / count, 0)
    for kept in bands.labels.shape[::-1]:
        coefficients = first_cosines(coefficients, kept).swapaxes(-2, -1)
    squares = jnp.moveaxis(coefficients.reshape(*fields.shape[:-2], -1) ** 2, -1, 0)
    sums = jnp.moveaxis(jax.ops.segment_sum(squares, bands.labels.ravel(), len(bands.counts)), 0, -1)
    return sums / bands.counts.astype(fields.dtype) * (math.prod(fields.shape[-2:]) / count[..., 0])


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


def first_cosines(values: Array, kept: int) -> Array:
    side = values.shape[-1]
    if side * kept > _LARGEST_MATRIX:
        return cosine_transform(values)[..., :kept]
    return jnp.matmul(values, cosine_matrix(side, kept).astype(values.dtype), precision="highest")


def cosine_matrix(side: int, kept: int) -> np.ndarray:
    matrix = np.cos(np.pi * np.outer(np.arange(side) + 0.5, np.arange(kept)) / side) * math.sqrt(2 / side)
    matrix[:, 0] /= math.sqrt(2)
    return matrix
