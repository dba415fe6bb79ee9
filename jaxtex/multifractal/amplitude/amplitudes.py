"""The local amplitude of a texture: the root mean square of its undecimated diagonal wavelet coefficients.

It is a p-leader (p = 2) of one scale, over all four shifts of the wavelet grid. Cells of 4 × 4 coefficients lie two
coefficients apart, so they have the spacing of the leaders.
"""

from collections.abc import Sequence

import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxtex.wavelets import FilterBank
from jaxtex.wavelets.transform import strided

_CELL = (0.25,) * 4
_REFERENCE_HURST = 0.6  # the shape of `gaussian_covariance` hardly depends on it


def mean_square(source: Float[Array, "*batch y x"], bank: FilterBank) -> Float[Array, "*batch _ _"]:
    """The squared amplitude at the scale that splits the approximation `source`."""
    return _filter(_filter(source, bank.high, step=1) ** 2, _CELL, step=2)


def gaussian_covariance(bank: FilterBank) -> np.ndarray:
    """The correlation of the squared amplitude of fractional Brownian motion, at lags of 0, 1, 2, ... cells."""
    reach = len(bank.high) + len(_CELL)
    size = 4 * reach
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(size)] * 2))
    frequency[0, 0] = np.inf
    high, cell = (np.abs(np.fft.fft(taps, size)) ** 2 for taps in (bank.high, _CELL))
    coefficients = np.fft.ifft2(np.outer(high, high) * frequency ** (-2 * _REFERENCE_HURST - 2)).real
    cells = np.fft.ifft2(np.fft.fft2(coefficients**2) * np.outer(cell, cell)).real
    return cells[:reach:2, :reach:2] / cells[0, 0]


def _filter(values: Array, taps: Sequence[float], step: int) -> Array:
    for axis in (-2, -1):
        count = (values.shape[axis] - len(taps)) // step + 1
        terms = [tap * strided(values, start, count, step=step, axis=axis) for start, tap in enumerate(taps)]
        values = lax.optimization_barrier(sum(terms[1:], terms[0]))  # or XLA computes it again for each tap
    return values
