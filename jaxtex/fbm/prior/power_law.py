"""The power law |k|^−(2H+2), on the frequencies of a periodic or a mirrored image. k is in radians a pixel."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array

from jaxtex.wavelets.cosines import cosine_transform, inverse_cosine_transform

_ALIAS_REACH = 2  # copies of the spectrum that are summed in each direction; an integral stands for the rest


@dataclass(frozen=True)
class Grid:
    """The Fourier basis of a periodic image, or the cosine basis of one that is mirrored at its borders."""

    shape: tuple[int, ...]
    dtype: DTypeLike
    periodic: bool = True

    def frequencies(self) -> tuple[Array, Array]:
        """Along y as a column, and along x as a row."""
        height, width = self.shape
        if self.periodic:
            down, along = 2 * np.fft.fftfreq(height), 2 * np.fft.rfftfreq(width)
        else:
            down, along = np.arange(height) / height, np.arange(width) / width
        # The barrier stops XLA from folding whole spectra into constants, which is slow and fills the memory.
        return jax.lax.optimization_barrier(
            (jnp.asarray(np.pi * down[:, None], self.dtype), jnp.asarray(np.pi * along, self.dtype))
        )

    def forward(self, field: Array) -> Array:
        if self.periodic:
            return jnp.fft.rfft2(field, norm="ortho")
        return cosine_transform(cosine_transform(field).mT).mT

    def inverse(self, spectrum: Array) -> Array:
        if self.periodic:
            return jnp.fft.irfft2(spectrum, self.shape, norm="ortho")
        return inverse_cosine_transform(inverse_cosine_transform(spectrum.mT).mT)

    def filter(self, field: Array, gain: Array) -> Array:
        return self.inverse(gain * self.forward(field))

    def pixel_variance(self, spectrum: Array) -> Array:
        """The variance of each pixel, when the coefficients are independent and have the variances `spectrum`."""
        if self.periodic:
            return jnp.full(self.shape, self.inverse(spectrum)[0, 0] / math.prod(self.shape) ** 0.5)
        for _ in range(2):  # 2 cos² a = 1 + cos 2a, along each axis in turn
            side = spectrum.shape[1]
            shift = jnp.exp(-1j * np.pi / side * jnp.arange(side, dtype=self.dtype)).at[0].set(0)
            spectrum = (spectrum.mean(1, keepdims=True) + jnp.fft.fft(spectrum * shift).real / side).T
        return spectrum

    def transfer(self, psf: Array) -> Array:
        """The gain of a periodic convolution with `psf`, whose centre is at index `size // 2`."""
        down, along = (
            jnp.exp(-1j * frequency.reshape(-1, 1) * (jnp.arange(size) - size // 2))
            for frequency, size in zip(self.frequencies(), psf.shape, strict=True)
        )
        return jnp.einsum("yi,ij,xj->yx", down, (psf / psf.sum()).astype(self.dtype), along, precision="highest")


def as_float(values: ArrayLike) -> Array:
    array = jnp.asarray(values)
    return array.astype(jnp.result_type(array, 1.0))


def radial_power(down: Array, along: Array, exponent: ArrayLike) -> Array:
    """|k|^exponent, and 0 at k = 0, with a finite gradient."""
    squared = down**2 + along**2
    logarithm = jnp.log(jnp.where(squared > 0, squared, 1))
    return jnp.where(squared > 0, jnp.exp(jnp.asarray(exponent, squared.dtype) / 2 * logarithm), 0)


def density(grid: Grid, hurst: ArrayLike, aliased: bool = False) -> Array:
    """The spectral density at unit amplitude, and 0 at k = 0."""
    down, along = grid.frequencies()
    hurst = jnp.asarray(hurst, grid.dtype)
    law = radial_power(down, along, -2 * hurst - 2)
    return (law + aliases_times_hurst(down, along, hurst) / hurst).at[0, 0].set(0) if aliased else law


def aliases_times_hurst(down: Array, along: Array, hurst: Any, stretch: Any = (1.0, 1.0)) -> Array:
    """H Σ |k + 2πm|^−(2H+2) over m ≠ 0: what point samples fold back. The sum has a pole at H = 0; this has none.

    The samples are 1 / `stretch` apart along y and x.
    """
    reach, periods = range(-_ALIAS_REACH, _ALIAS_REACH + 1), 2 * math.pi * jnp.asarray(stretch, down.dtype)
    shifts = np.array([shift for shift in itertools.product(reach, reach) if any(shift)], down.dtype) * periods

    def add(total: Array, shift: Array) -> tuple[Array, None]:
        return total + radial_power(down + shift[0], along + shift[1], -2 * hurst - 2), None

    near, _ = jax.lax.scan(add, jnp.zeros_like(down + along + hurst), shifts)
    # The integral outside the rectangle of summed copies, in polar coordinates.
    angles = ((np.arange(32) + 0.5) * math.pi / 64).astype(down.dtype)
    nearness = jnp.maximum(np.sin(angles) / periods[0], np.cos(angles) / periods[1]) * 2 / len(reach)
    far = jnp.mean(nearness ** (2 * jnp.asarray(hurst)[..., None]), -1) * math.pi / periods.prod()
    return hurst * near + far
