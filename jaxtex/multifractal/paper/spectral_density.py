"""The model's spectral density, φ = c2 f + c20 g, and the parameters for which it is positive.

All of it depends on shape alone, so it is built once in NumPy. docs/methods/multifractal.md has the formulas.
"""

import itertools
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from jaxtex.multifractal.layout import SHORT_RANGE, Layout, kept_frequencies

_ALIASES = 3  # K: the continuous spectrum is folded from (2K + 1)² squares
_TABLE_STEP = 2.0**-8
_TABLE_END = 30.0  # beyond the farthest alias, 2πK√2 + π/2


@dataclass(frozen=True)
class SpectralDensity:
    basis: np.ndarray  # (2, frequency): f and g, over all scales
    edges: np.ndarray  # (2, 2): the admissible (c2, c20) are the positive combinations of these rows


@lru_cache(maxsize=16)
def spectral_density(layout: Layout) -> SpectralDensity:
    build = _dft_basis if layout.method == "dft" else _hankel_basis
    parts = []
    for scale in layout.scales:
        height, width = layout.leader_shape(scale)
        rows, columns = kept_frequencies((height, width))
        # The density is even along each axis, so one quadrant serves.
        down, along = (2 * np.pi * np.arange(side // 4 + 1) / side for side in (height, width))
        parts.append(build(down, along, scale, layout.correlation_range(scale))[:, np.abs(rows), columns])
    basis = np.concatenate(parts, axis=1)
    # g > 0, so φ > 0 means c20 > −c2 f/g. The variance c20 + c2 j ln 2 gives limits of the same form.
    slopes = np.concatenate([basis[0] / basis[1], np.log(2) * np.array(layout.scales)])
    return SpectralDensity(basis, np.array([[1.0, -slopes.min()], [-1.0, slopes.max()]]))


def covariance_basis(lag: np.ndarray, scale: int, correlation_range: int) -> np.ndarray:
    """The covariance of log-leaders, equations (5) to (7), as its coefficients of c2 and c20."""
    short = np.maximum(1 - np.log1p(lag) / np.log(1 + SHORT_RANGE), 0)
    long = np.log(np.clip(lag, SHORT_RANGE, correlation_range) / correlation_range)
    return np.stack([long + _short_range_weight(scale, correlation_range) * short, short])


def radial_basis(frequency: np.ndarray, scale: int, correlation_range: int) -> np.ndarray:
    """f and g: the Hankel transform of `covariance_basis`, for 0 < frequency < 30."""
    from scipy.special import j0  # slow to import, and only "hankel" needs it

    short = _interpolate_cubic(_short_range_table(), frequency / _TABLE_STEP + 1)
    long = 2 * np.pi * (j0(correlation_range * frequency) - j0(SHORT_RANGE * frequency)) / frequency**2
    return np.stack([long + _short_range_weight(scale, correlation_range) * short, short])


def _short_range_weight(scale: int, correlation_range: int) -> float:
    return float(np.log(correlation_range * 2.0**scale / SHORT_RANGE))


def _hankel_basis(down: np.ndarray, along: np.ndarray, scale: int, correlation_range: int) -> np.ndarray:
    total = np.zeros((2, len(down), len(along)))
    shifts = 2 * np.pi * np.arange(-_ALIASES, _ALIASES + 1)
    for shift_down, shift_along in itertools.product(shifts, shifts):
        frequency = np.sqrt((down[:, None] + shift_down) ** 2 + (along + shift_along) ** 2)
        frequency[frequency == 0] = 1.0  # the zero frequency is never kept
        total += radial_basis(frequency, scale, correlation_range)
    return total


def _dft_basis(down: np.ndarray, along: np.ndarray, scale: int, correlation_range: int) -> np.ndarray:
    lags = np.arange(-correlation_range, correlation_range + 1)
    covariance = covariance_basis(np.hypot(lags[:, None], lags), scale, correlation_range)
    return np.cos(np.outer(down, lags)) @ covariance @ np.cos(np.outer(lags, along))


@cache
def _short_range_table() -> np.ndarray:
    """g at −1, 0, 1, 2, ... table steps."""
    from scipy.special import j0, j1

    frequency = np.arange(-_TABLE_STEP, _TABLE_END + 3 * _TABLE_STEP, _TABLE_STEP)
    nodes, weights = np.polynomial.legendre.leggauss(48)  # enough for the 14 periods of J0 at the table's end
    lag, weights = SHORT_RANGE * (nodes + 1) / 2, SHORT_RANGE * weights / 2
    integral = j0(np.outer(frequency, lag)) @ (weights * lag * np.log1p(lag)) / np.log(1 + SHORT_RANGE)
    disc = np.full_like(frequency, SHORT_RANGE**2 / 2)
    np.divide(SHORT_RANGE * j1(SHORT_RANGE * frequency), frequency, out=disc, where=frequency != 0)
    return 2 * np.pi * (disc - integral)


def _interpolate_cubic(table: np.ndarray, position: np.ndarray) -> np.ndarray:
    # scipy.interpolate is slow to import, and every command would wait for it.
    index = position.astype(np.intp)
    t = position - index
    inner = (t + 1) * (t - 2) * ((t - 1) * table[index] - t * table[index + 1]) / 2
    return inner + t * (t - 1) * ((t + 1) * table[index + 2] - (t - 2) * table[index - 1]) / 6
