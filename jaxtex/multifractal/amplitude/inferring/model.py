"""The model of "auto": the log-amplitude is a log-correlated field plus the noise of a Gaussian texture.

    E[power in ring b] = −c2 F_b + n G_b        n = c20 + c2 Λ

G follows from the correlation of the filtered pixels. F is the spectrum of −ln r, times the root of G's shape.
Both follow the field's shape and mask. Λ makes c20 + c2 ln 2^j the field's variance.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtex.multifractal.amplitude.filtering.passbands import BOTH_SIGNS, LAGS
from jaxtex.multifractal.amplitude.filtering.patches import Patches
from jaxtex.multifractal.fields.bands import Bands, bands_for, capped_shapes, expected_spectrum

_HIGHEST_FREQUENCY = math.pi / math.sqrt(2)  # radians a cell; cells overlap, so beyond it lies little
_CORE = 0.33  # cells: the distance that stands for 0 in −ln r, so that the grid adds nothing to its spectrum
_SLOPE_ORDER = 1.2  # half-periods across the field; below it lies only the slope, which uneven light sets
INDEPENDENT_SHARE = 0.6  # of the coefficients, since the field is not Gaussian
_CELL_OVERLAP = np.array([4, 3, 2, 1, 0]) / 16  # of two cells along an axis, by their distance in filtered pixels


class BandModel(NamedTuple):
    """What the likelihood of "auto" knows of an image besides its band powers."""

    signal: Float[Array, "*batch band"]  # F
    noise: Float[Array, "*batch band"]  # G
    weights: Float[Array, "*batch band"]  # ν
    log_range: Float[Array, "*batch"]  # Λ
    model_error: Float[Array, "*batch"]  # the relative error of c2 that no amount of sampling shows
    artefact: Float[Array, "*batch"]  # the absolute error of c2 that the camera may add
    gaussian_noise: Float[Array, "*batch"]  # the n of a Gaussian texture
    valid_share: Float[Array, "*batch"]
    cells: Float[Array, "*batch"]

    def basis(self) -> Float[Array, "*batch 2 band"]:
        """The coefficients of c2 and c20."""
        return jnp.stack([self.log_range[..., None] * self.noise - self.signal, self.noise], -2)

    def edges(self) -> Float[Array, "*batch 2 2"]:
        """The admissible (c2, c20) are the positive combinations of these rows: n ≥ 0, and every power is positive."""
        ones = jnp.ones_like(self.log_range)
        rows = [[ones, self.largest_ratio() - self.log_range], [-ones, self.log_range]]
        return jnp.stack([jnp.stack(row, -1) for row in rows], -2)

    def edge_densities(self) -> Float[Array, "*batch 2 band"]:
        return jnp.stack([jnp.maximum(self.largest_ratio()[..., None] * self.noise - self.signal, 0), self.signal], -2)

    def largest_ratio(self) -> Float[Array, "*batch"]:
        return (self.signal / self.noise).max(-1)


class Rings(NamedTuple):
    """Constants for one shape of field. Rings are counted from the finest."""

    bands: Bands
    ramps: tuple[np.ndarray, ...]  # the cosine transform of a slope along each axis, over its first term
    signal: np.ndarray  # (ring,): the spectrum of −ln r
    noise: np.ndarray  # (lag, lag, ring): times the squared correlation, the spectrum of the squared amplitude
    mixing: np.ndarray  # (ring, ring, ring): how a mask's power in the second moves a field's from the third
    lowest: int  # rings from here on are not used
    log_range: float


@lru_cache(maxsize=64)
def rings_for(shape: tuple[int, int]) -> Rings:
    bands = bands_for(shape, _HIGHEST_FREQUENCY)
    kept = bands.labels.shape
    distance = np.maximum(np.hypot(*np.indices(shape)), _CORE)
    signal = np.maximum(expected_spectrum(-np.log(distance), shape, shape), 0)
    signal[0, 0] = 0
    down, along = (_lag_spectra(side, count) for side, count in zip(shape, kept, strict=True))
    noise = np.stack([down @ (bands.labels == ring) @ along.T / count for ring, count in enumerate(bands.counts)], -1)
    orders = bands.frequencies * math.sqrt(math.prod(shape)) / math.pi
    unused = int(np.count_nonzero(orders < _SLOPE_ORDER))
    ramps = tuple(_ramp(side, count) for side, count in zip(shape, kept, strict=True))
    mixing = _mixing(len(bands.counts))
    return Rings(
        bands, ramps, bands.average(signal)[::-1], noise[..., ::-1], mixing, len(orders) - unused, signal.mean()
    )


def ring_powers(logs: Array, kept: Array, means: Array, counts: Array, patches: Patches) -> tuple[Array, Array]:
    """For each patch: the powers of its kept cells, less their mean and slope; and the share of its mask's power.

    `logs` are 0 where cells are not `kept`. `means` and `counts` are those of each patch.
    """
    rings, dtype = rings_for(patches.shape), logs.dtype
    field, mask = (patches.cosines(values, rings.bands.labels.shape) for values in (logs, kept))
    field -= mask * jnp.moveaxis(means, 2, 0).reshape(len(field), 1, 1, -1)
    down, along = (ramp.astype(dtype) for ramp in rings.ramps)
    slopes = (
        np.outer(np.arange(len(along)) == 0, down)[..., None],
        np.outer(along, np.arange(len(down)) == 0)[..., None],
    )
    field -= field[:, :1, 1:2] * slopes[0] + field[:, 1:2, :1] * slopes[1]

    def by_ring(values: Array) -> Array:
        sums = rings.bands.sums(values**2)[:, ::-1]
        return sums.reshape(*sums.shape[:2], *means.shape[:2]).transpose(2, 3, 0, 1) / counts[..., None]

    return by_ring(field) * (math.prod(patches.shape) / rings.bands.counts[::-1]).astype(dtype), by_ring(mask)


def expected_powers(
    shape: tuple[int, int], squared_correlation: Array, share: Array, mask_powers: Array
) -> tuple[Array, Array]:
    """F and G for fields of which `share` is valid."""
    rings, dtype = rings_for(shape), share.dtype

    def summed(table: np.ndarray) -> Array:
        return jnp.tensordot(squared_correlation, table.astype(dtype), 2, precision="highest")

    noise, variance = summed(rings.noise), cell_variance(squared_correlation)[..., None] / 2
    smoothing = jnp.sqrt(noise / summed(np.outer(BOTH_SIGNS, BOTH_SIGNS) / 4)[..., None])
    both = jnp.stack([rings.signal.astype(dtype) * smoothing, noise / variance], -2)

    # A mask convolves the spectrum with its own, and the mean that is taken off is that of the valid cells.
    moved = jnp.einsum("bmf,...sf->...sbm", rings.mixing.astype(dtype), both, precision="highest")
    mask, share = mask_powers[..., None, :], share[..., None, None]
    cells = math.prod(shape) / rings.bands.counts[::-1].astype(dtype)
    fine = jnp.maximum(1 - share - mask.sum(-1, keepdims=True), 0)
    scattered = share * both + (moved * mask[..., None, :]).sum(-1) + fine * both[..., :1]
    mean = (both * mask).sum(-1, keepdims=True) / (jnp.maximum(share, 1e-3) * math.prod(shape))
    masked = jnp.maximum(scattered - mean * mask * cells, 0.2 * scattered)
    return masked[..., 0, :], masked[..., 1, :]


def ring_frequencies(count: int) -> np.ndarray:
    """In radians a cell."""
    return _HIGHEST_FREQUENCY * 2 ** (-np.arange(count) / 2 - 0.25)


def ring_weights(coefficients: Float[Array, "*batch ring"]) -> Float[Array, "*batch ring"]:
    return capped_shapes(INDEPENDENT_SHARE * coefficients / 2, ring_frequencies(coefficients.shape[-1]))


def cell_variance(squared_correlation: Float[Array, "*batch lag lag"]) -> Float[Array, "*batch"]:
    """Of the squared amplitude of a Gaussian texture, over its squared mean."""
    overlap = BOTH_SIGNS * _CELL_OVERLAP.take(np.arange(LAGS), mode="clip")
    return 2 * (squared_correlation * np.outer(overlap, overlap).astype(squared_correlation.dtype)).sum((-2, -1))


def _lag_spectra(side: int, count: int) -> np.ndarray:
    """Over (lag, frequency): the cosine spectrum of the cells along one axis, for a correlation at ± that lag alone."""
    cells, lags = 2 * np.arange(LAGS), np.arange(LAGS)[:, None]
    overlaps = sum(_CELL_OVERLAP.take(np.abs(cells + sign * lags), mode="clip") for sign in (1, -1))
    rows = overlaps * BOTH_SIGNS[:, None] / 2
    return np.concatenate([expected_spectrum(row[None], (1, side), (1, count)) for row in rows])


def _ramp(side: int, count: int) -> np.ndarray:
    places = np.arange(side) + 0.5
    terms = np.cos(np.pi * np.outer(np.arange(count), places) / side) @ (places - side / 2)
    return terms / terms[1]


@lru_cache(maxsize=16)
def _mixing(count: int) -> np.ndarray:
    """The chance that a frequency of one ring, less one of a second, lies in a third. Below all rings lies the mean."""
    radii = 2 ** (-(np.arange(count)[:, None] + (np.arange(3) + 0.5) / 3) / 2)
    turns = np.exp(1j * np.pi * (np.arange(48) + 0.5) / 48)
    gaps = np.abs(radii[:, None, :, None, None] - radii[None, :, None, :, None] * turns).reshape(count, count, -1)
    return (np.maximum(np.floor(-2 * np.log2(gaps)), 0)[..., None] == np.arange(count)).mean(2)
