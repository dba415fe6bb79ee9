"""A periodic flow as Fourier modes `(2, y, x // 2 + 1)`: first the solenoidal part, then the irrotational one.

The prior is diagonal in these modes. They are scaled so that a plain sum over them equals the sum over the pixels.
The two Nyquist lines are left out: a wave there has no direction, so it cannot be split into the two parts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

_STIFFEST = 1e15  # such a mode is frozen anyway, and float32 must not overflow


class Prior(NamedTuple):
    """The penalty ½ Σ (ℓ|k|)^(2H+2) |û|², where ℓ is `smoothing`."""

    smoothing: float
    hurst: float
    divergence_free: bool


class Basis(NamedTuple):
    """The wave vectors of a grid with an even number of columns, in radians a pixel."""

    length: Array
    cosine: Array  # of the direction of the wave vector; both are 0 on the Nyquist lines
    sine: Array
    scale: Array

    @classmethod
    def of(cls, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> "Basis":
        rows, columns = shape[-2:]
        along_y, along_x = wave_numbers(shape)
        length = np.hypot(along_y, along_x)
        kept = (abs(along_y) < np.pi * (1 - 0.5 / rows)) & (along_x < np.pi * (1 - 0.5 / columns))
        inverse = kept / np.where(length > 0, length, 1)
        # Each mode off the first column also stands for its conjugate.
        scale = np.sqrt((1 + (along_x > 0)) / (rows * columns))
        parts = length, np.where(length > 0, along_x * inverse, 1), along_y * inverse, scale
        return cls(*(jax.device_put(part.astype(dtype)) for part in parts))

    @property
    def shape(self) -> tuple[int, int]:
        return self.length.shape[0], 2 * self.length.shape[1] - 2

    def to_modes(self, flow: Array) -> Array:
        return self._reflect(jnp.fft.rfft2(flow)) * self.scale

    def to_flow(self, modes: Array) -> Array:
        return jnp.fft.irfft2(self._reflect(modes) * (1 / self.scale), self.shape)

    def stiffness(self, prior: Prior) -> Array:
        return jnp.minimum((prior.smoothing * self.length) ** (2 * prior.hurst + 2), _STIFFEST)

    def freedom(self, prior: Prior) -> Array:
        """True for the modes that the prior allows. The mean flow is always free."""
        irrotational = jnp.logical_not(prior.divergence_free) | (self.length == 0)
        return jnp.stack([jnp.ones_like(irrotational), irrotational])

    def _reflect(self, pair: Array) -> Array:
        """From (x, y) components to those across and along the wave vector, and back."""
        return jnp.stack([self.cosine * pair[1] - self.sine * pair[0], self.cosine * pair[0] + self.sine * pair[1]])


def wave_numbers(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    return 2 * np.pi * np.fft.fftfreq(shape[-2])[:, None], 2 * np.pi * np.fft.rfftfreq(shape[-1])


def inner(left: Array, right: Array) -> Array:
    return jnp.sum((left.conj() * right).real)


def refine(modes: np.ndarray) -> np.ndarray:
    """The same motion on a grid twice as fine, where it spans twice as many pixels."""
    _, rows, columns = modes.shape
    finer = np.zeros((2, 2 * rows, 2 * columns - 1), modes.dtype)
    finer[:, np.fft.fftfreq(rows, 1 / rows).round().astype(int), :columns] = 4 * modes
    return finer
