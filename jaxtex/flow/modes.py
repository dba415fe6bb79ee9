"""A flow as Fourier modes `(2, y, x // 2 + 1)`: first the solenoidal part, then the irrotational one.

The prior is diagonal in these modes. They are scaled so that a plain sum over them equals the sum over the pixels.
The two Nyquist lines are left out: a wave there has no direction, so it cannot be split into the two parts.

Their place holds the trend, a linear flow that the prior leaves free. Waves alone would have to undo a shear in the
padding to meet their other end, and the prior would spread that turn into the frame.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array
from scipy import fft

_STIFFEST = 1e15  # such a mode is frozen anyway, and float32 must not overflow
TREND = np.s_[:, :3, -1]  # for u and for v, the coefficients of the three `ramps`
_SEAM = 1 / 22  # of the canvas before its first pixel, so within the padding, is where the ramps start again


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
        length[TREND[1:]] = 0  # which frees it of the prior
        return cls(*(jax.device_put(part.astype(dtype)) for part in parts))

    @property
    def shape(self) -> tuple[int, int]:
        return self.length.shape[0], 2 * self.length.shape[1] - 2

    def to_modes(self, flow: Array) -> Array:
        return self._reflect(jnp.fft.rfft2(flow)) * self.scale

    def to_flow(self, modes: Array) -> Array:
        return self.waves(modes) + trend_flow(modes[TREND].real, self.shape)

    def waves(self, modes: Array) -> Array:
        """The flow without its trend."""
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


def ramps(shape: tuple[int, ...], dtype: DTypeLike) -> list[np.ndarray]:
    """1, x and y, the last two rising by 1 across the canvas."""
    along_y, along_x = (((np.arange(side) / side + _SEAM) % 1 - 0.5).astype(dtype) for side in shape[-2:])
    return [np.ones((1, 1), dtype), along_x[None], along_y[:, None]]


def trend_flow(trend: Array, shape: tuple[int, ...]) -> Array:
    one, along_x, along_y = (trend[:, n, None, None] * ramp for n, ramp in enumerate(ramps(shape, trend.dtype)))
    return one + along_x + along_y


def moments(field: Array) -> Array:
    """The adjoint of `trend_flow`: the sums of `(..., y, x)` times each ramp, along a last axis."""
    _, along_x, along_y = ramps(field.shape, field.dtype)
    rows = field.sum(-1)
    return jnp.stack([rows.sum(-1), (field * along_x).sum(-1).sum(-1), (rows * along_y[:, 0]).sum(-1)], -1)


def derivatives(modes: np.ndarray, basis: Basis) -> np.ndarray:
    """∂v/∂x − ∂u/∂y and ∂u/∂x + ∂v/∂y. For the waves, they are i|k| times the two kinds of modes."""
    (u_x, u_y), (v_x, v_y) = modes[TREND].real[:, 1:] / np.array(basis.shape[::-1], np.float32)
    of_waves = fft.irfft2(1j * np.asarray(basis.length) / np.asarray(basis.scale) * modes)
    return of_waves + np.array([v_x - u_y, u_x + v_y])[:, None, None]


def inner(left: Array, right: Array) -> Array:
    return jnp.sum((left.conj() * right).real)


def refine(modes: np.ndarray) -> np.ndarray:
    """The same motion on a grid twice as fine, where it spans twice as many pixels."""
    _, rows, columns = modes.shape
    finer = np.zeros((2, 2 * rows, 2 * columns - 1), modes.dtype)
    finer[:, np.fft.fftfreq(rows, 1 / rows).round().astype(int), : columns - 1] = 4 * modes[..., :-1]
    finer[TREND] = 2 * modes[TREND]
    return finer
