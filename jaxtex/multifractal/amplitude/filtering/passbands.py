"""The band-pass filters that "auto" chooses from, and how each responds to a spectrum.

A filter is the same few antisymmetric taps along both axes, on the wavelet approximation that a scale splits. So it is
blind to planes, stripes and edges along the axes, and a gap spoils only what it touches.
"""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from jaxtex.wavelets import FilterBank

# Spectra are tabulated at these frequencies, in radians a pixel, and S k³ is interpolated in ln k.
NODES = np.concatenate([np.geomspace(0.01, 0.5, 12), np.linspace(0.65, 4.45, 20)])
LAGS = 7  # over which filtered pixels are correlated
BOTH_SIGNS = np.where(np.arange(LAGS), 2, 1)  # how often each lag occurs
_TAPS = 6  # more would sharpen the bands, and lose more cells around each gap
_POINTS = 64  # along each axis, in integrals over frequency
# In units of a scale's cell. The first suits a blurred image, the second a sharp one, and the others noisy ones.
_LADDER = ((1.0, 2.0), (1.0, 4.0), (1.25, 5.0), (1.6, 6.4))


class Passband(NamedTuple):
    """Wavelengths in pixels, along the axes. The edges are soft."""

    short: float
    long: float

    @property
    def scale(self) -> int:
        return int(math.log2(self.short) + 1e-9)


class Filters(NamedTuple):
    """The candidates at one scale."""

    wavelengths: np.ndarray  # (candidate, 2)
    taps: np.ndarray  # (candidate, tap)
    covariance: np.ndarray  # (candidate, lag, lag, node): times a spectrum, the covariance of the filtered pixels
    fineness: np.ndarray  # (candidate,): the mean of sin²(ω/2) over a typical filtered texture


def ladder(scale: int) -> tuple[Passband, ...]:
    return tuple(Passband(short * 2**scale, long * 2**scale) for short, long in _LADDER)


def field_shape(shape: tuple[int, ...], bank: FilterBank, scale: int) -> tuple[int, int]:
    """The cells of 4 × 4 filtered pixels that an image holds at `scale`. They lie 2^scale pixels apart."""
    sides = list(shape[-2:])
    for _ in range(scale - 1):
        sides = [bank.output_length(side) for side in sides]
    rows, columns = (max((side - _TAPS + 1) // 2 - 1, 0) for side in sides)
    return rows, columns


@lru_cache(maxsize=64)
def filters_for(passbands: tuple[Passband, ...], bank: FilterBank) -> Filters:
    spacing = 2 ** (passbands[0].scale - 1)
    reach = min(math.pi, 4 * math.pi / spacing)  # the wavelet lets next to nothing through beyond it
    frequency = (np.arange(_POINTS) + 0.5) * reach / _POINTS
    taps = np.array([_design(band.short / spacing, band.long / spacing) for band in passbands])
    gains = power_response(taps, spacing * frequency)
    for level in range(passbands[0].scale - 1):
        gains = gains * power_response(np.array(bank.low), 2**level * frequency)
    lagged = gains[:, None] * np.cos(np.outer(spacing * np.arange(LAGS), frequency))
    weights = node_weights(reach)
    covariance = np.einsum("cay,cbyn->cabn", lagged, np.tensordot(lagged, weights, (2, 1)))
    typical = gains * (gains @ (weights @ NODES**-3.4))
    return Filters(np.array(passbands), taps, covariance, typical @ np.sin(frequency / 2) ** 2 / typical.sum(-1))


def power_response(taps: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    return np.abs(taps @ np.exp(1j * np.outer(np.arange(taps.shape[-1]), frequency))) ** 2


@cache
def node_weights(reach: float, points: int = _POINTS) -> np.ndarray:
    """Over (ω_y, ω_x, node), at midpoints up to `reach`: what integrates a tabulated spectrum to a variance."""
    frequency = (np.arange(points) + 0.5) * reach / points
    k = np.hypot(frequency[:, None], frequency)[..., None]
    place = np.interp(np.log(k), np.log(NODES), np.arange(len(NODES)))
    return np.maximum(1 - np.abs(place - np.arange(len(NODES))), 0) * (NODES / k) ** 3 * (reach / math.pi / points) ** 2


def _design(short: float, long: float) -> np.ndarray:
    """A difference, which whitens a typical texture, between a high-pass and a low-pass edge; by least squares."""
    frequency = (np.arange(_POINTS) + 0.5) * math.pi / _POINTS
    periods = 2 * math.pi / frequency
    cut = 1 if short <= 2 else (1 + (short / periods) ** 16) ** -0.5
    wanted = cut / (1 + (periods / long) ** 4) ** 0.5
    sines = np.sin(np.outer(frequency, np.arange(_TAPS // 2) + 0.5))
    # Errors count as they would in a filtered texture, which is strongest at low frequencies.
    emphasis = np.sqrt(np.sin(frequency / 2))
    half = np.linalg.lstsq(sines / emphasis[:, None], wanted * emphasis, rcond=None)[0]
    return np.concatenate([-half[::-1], half]) / math.sqrt(2 * half @ half)
