"""The spectrum of an image, as the power in rings and sectors of frequency.

Rings are round in the frequencies of the pixel grid, and the same for every image. Ring 0 holds the shortest waves.
They overlap smoothly, so that it hardly matters at which frequencies an FFT samples them. Arrays over frequency or lag
cover one quadrant.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtex.data.status import UNUSABLE

Values = Any  # a JAX array in a kernel, and a NumPy array on the host

SMALLEST_SIDE = 16
RINGS, SOURCES = 24, 26  # the last sources are too long to measure, and still leak into the rings
USUAL_EXPONENT = 3  # of the spectrum within a ring; that of H = 0.5
FEWEST_CYCLES = 2  # of a wave across the valid area

_CORNER = math.pi * math.sqrt(2)
_CROWDING = 1.5  # rings are half an octave apart among long waves, and closer among the many short ones


def ring_position(k: Any, log2: Callable[[Any], Any] = np.log2) -> Any:
    return 2 * log2(_CORNER / k) + _CROWDING * (_CORNER - k)


_TABLE = np.geomspace(_CORNER, 1e-3, 4000)
WAVENUMBERS = np.exp(np.interp(np.arange(SOURCES), ring_position(_TABLE), np.log(_TABLE))).astype(np.float32)
STEPS = 1 / (2 / math.log(2) + _CROWDING * WAVENUMBERS)  # between rings, in ln k


class Spectrum(NamedTuple):
    """The mean of `power` is `mixing` times the field's density at `WAVENUMBERS`, plus noise², in units of `scale`²."""

    power: Values  # (ring,)
    mixing: Values  # (ring, source)
    sectors: Values  # (ring, 4): the power over that of the ring, at 0°, 45°, 90° and 135° from x towards y
    sector_counts: Values  # the shapes of their gamma laws; 0 where a ring is not to be used
    scale: Values  # the standard deviation of the differences
    sparsity: Values  # their mean square over their squared mean size: 1.57 if Gaussian, 1/f if a share f has it all
    kurtosis: Values
    ceiling: Values  # the noise² that would account for all of their variance, in or out of the band
    longest: Values  # wavelength that can be measured
    stretch: Values  # (2,): the unit of length over the pixel's height and width
    status: Values

    @property
    def counts(self) -> Values:
        return self.sector_counts.sum(-1)


def pooled(parts: Spectrum) -> Spectrum:
    """One spectrum from the slices of a region or the samples of a scene, which count as independent.

    A sum of different power laws would be bent, as if by noise. So each part is first tilted onto their mean law.
    """
    usable = parts.status & UNUSABLE.value == 0
    if usable.sum() < 2:
        return Spectrum(*(field[usable.argmax() if usable.any() else parts.status.argmax()] for field in parts))
    each = Spectrum(*(field[usable].astype(float) for field in parts))
    counts, scale, sizes = each.counts, each.scale.max(), _shares(each.counts.sum(1))
    usual = each.mixing @ WAVENUMBERS.astype(float) ** -USUAL_EXPONENT
    heights = np.log(each.power / usual) + 2 * np.log(each.scale / scale)[:, None]
    shares = _shares(counts / usual)  # where a window leaks much power into a ring, that ring says less
    terms, say = np.stack([np.ones(RINGS), np.log(WAVENUMBERS[:RINGS])], 1), counts / (1 + counts / 100)
    normal = np.einsum("pr,ri,rj->pij", say, terms, terms) + np.eye(2)
    lines = np.linalg.solve(normal, ((say * (heights - (shares * heights).sum(0))) @ terms)[..., None])[..., 0]
    joined = each._replace(
        power=(shares * usual * np.exp(heights - (lines - sizes @ lines) @ terms.T)).sum(0),
        mixing=(shares[..., None] * each.mixing).sum(0),
        sectors=(_shares(each.sector_counts) * each.sectors).sum(0),
        sector_counts=each.sector_counts.sum(0),
        scale=scale,
        sparsity=np.exp(sizes @ np.log(each.sparsity)),
        kurtosis=np.exp(sizes @ np.log(each.kurtosis)),
        ceiling=sizes @ (each.ceiling * (each.scale / scale) ** 2),
        longest=each.longest.max(),
        stretch=sizes @ each.stretch,
        status=0,
    )
    return Spectrum(*(np.asarray(field, like.dtype) for field, like in zip(joined, parts, strict=True)))


def _shares(weights: np.ndarray) -> np.ndarray:
    """Equal where all are 0."""
    weights = weights + (weights.sum(0) == 0)
    return weights / weights.sum(0)


def in_quadrants(spectrum: Array) -> Array:
    """The values of a real FFT at (k_y, k_x) and at (−k_y, k_x)."""
    half = spectrum.shape[-2] // 2 + 1
    return jnp.stack(
        [spectrum[..., :half, :], jnp.concatenate([spectrum[..., :1, :], spectrum[..., :-half:-1, :]], -2)]
    )


def in_sectors(sums: Array) -> Array:
    """From (quadrant, ring, 3) to (ring, 4). Each quadrant stands for half of the frequencies."""
    return jnp.stack([sums[..., 0].sum(0), sums[0, :, 1], sums[..., 2].sum(0), sums[1, :, 1]], 1) / 2
