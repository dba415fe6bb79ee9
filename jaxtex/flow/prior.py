"""The prior of a flow, and the modes in which it is written.

A flow is held as Fourier modes `(2, y, x // 2 + 1)`: first the solenoidal part, then the irrotational one. They are
scaled so that a plain sum over them equals the sum over the pixels. The two Nyquist lines are left out: a wave there
has no direction, so it cannot be split into the two parts.

Their place holds the trend, a linear flow that the prior leaves free. Waves alone would have to undo a shear in the
padding to meet their other end, and the prior would spread that turn into the frame.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from jaxtex.engine.programs import program
from jaxtex.flow.filters import CELL, interpolated, wave_numbers

_STIFFEST = 1e15  # such a mode is frozen anyway, and float32 must not overflow
# A faint charge on the gradient. Without it, long waves that lie mostly in gaps and in the padding would cost next to
# nothing: the minimum would swing wildly there, and no solver would reach it.
_TENSION = 0.01
TREND = np.s_[:, :3, -1]  # for u and for v, the coefficients of the three `ramps`
_SEAM = 1 / 22  # of the canvas before its first pixel, so within the padding, is where the ramps start again

TYPICAL_SMOOTHING = 4.0  # pixels: what tiles resolve, and where a search for a better length starts
FINEST, OCTAVES = 0.8, 6  # a local smoothing runs from a length of 1 to 2 times this, over so many octaves
_FINE_OCTAVES = 2  # these need a grid of half the size, and the others only the cells


class Prior(NamedTuple):
    """The penalty ½ Σ (ℓ|k|)^(2H+2) |û|², where ℓ is `smoothing`."""

    smoothing: Any
    hurst: Any
    divergence_free: Any
    local: Any = None  # (2, y, x) over cells: log2 of a length that takes the place of ℓ, for each kind of mode


class Basis(NamedTuple):
    """The wave vectors of a grid with an even number of columns, in radians a pixel."""

    length: Array
    cosine: Array  # of the direction of the wave vector; both are 0 on the Nyquist lines
    sine: Array
    scale: Array

    @classmethod
    @lru_cache(maxsize=12)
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
        with jax.ensure_compile_time_eval():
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

    def fields(self, modes: Array) -> Array:
        """Each kind of mode, of any grid, as a real field on this one, whose squares have the same sum."""
        return jnp.fft.irfft2(1j / self.scale * resized(modes, self.shape))

    def stiffness(self, prior: Prior) -> Array:
        return stiffness(prior.smoothing, self.length, prior.hurst)

    def moments(self, force: Array) -> Array:
        """The adjoint of `to_flow`."""
        return self.to_modes(force).at[TREND].set(moments(force))

    def derivatives(self, modes: Array) -> Array:
        """∂v/∂x − ∂u/∂y and ∂u/∂x + ∂v/∂y. For the waves, they are i|k| times the two kinds of modes."""
        (u_x, u_y), (v_x, v_y) = modes[TREND].real[:, 1:] / np.array(self.shape[::-1], self.scale.dtype)
        of_waves = jnp.fft.irfft2(1j * self.length / self.scale * modes)
        return of_waves + jnp.stack([v_x - u_y, u_x + v_y])[:, None, None]

    def freedom(self, prior: Prior) -> Array:
        """True for the modes that the prior allows. The mean flow is always free."""
        irrotational = jnp.logical_not(prior.divergence_free) | (self.length == 0)
        return jnp.stack([jnp.ones_like(irrotational), irrotational])

    def _reflect(self, pair: Array) -> Array:
        """From (x, y) components to those across and along the wave vector, and back."""
        return jnp.stack([self.cosine * pair[1] - self.sine * pair[0], self.cosine * pair[0] + self.sine * pair[1]])


class Smoother(NamedTuple):
    """The prior as the filter S = (1 + K)⁻¹, where ½ uᵀ K u is its penalty. S is the fit under an even texture.

    With one length it is diagonal. With a local one it is a sum of octaves, each of which is let through where the
    local length is short enough. K is then never formed: the solvers hold the `raw` modes, of which the flow is the
    smoothed copy, so that K u = raw − u. They converge as fast as with one length, however much it varies.
    """

    response: Array  # of the modes that pass everywhere
    trend: Array  # (6, 6): the projection on the linear flows that are allowed
    octaves: tuple[tuple[Array, Array, Array], ...]  # for each grid: its scale, the filters, and their gains in space

    @classmethod
    def of(cls, basis: Basis, prior: Prior) -> "Smoother":
        (rows, columns), dtype = basis.shape, basis.scale.dtype
        spreading = (np.array([0, rows, 0, 0, 0, columns]) / np.hypot(rows, columns)).astype(dtype)
        trend = np.eye(6, dtype=dtype) - prior.divergence_free * np.outer(spreading, spreading)
        if prior.local is None:
            return cls(basis.freedom(prior) * response(prior.smoothing, basis.length, prior.hurst), trend, ())

        # One rung is the prior's own length, which is then met exactly.
        rungs = jnp.log2(prior.smoothing / FINEST) % 1 + (np.log2(FINEST) + np.arange(OCTAVES + 1)).astype(dtype)
        rungs = rungs.astype(dtype)[:, None, None]
        half, cells = (rows // 2, columns // 2), (rows // CELL, columns // CELL)
        passed = response(2**rungs, resized(basis.length, half), prior.hurst)
        passed = passed.at[_FINE_OCTAVES:].set(resized(resized(passed[_FINE_OCTAVES:], cells), half))
        squares = resized(passed[:-1] - passed[1:], half)[:, None]
        filters = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
        kinds = jnp.stack([True, jnp.logical_not(prior.divergence_free)])[:, None, None]
        gains = jnp.clip(rungs[1:, None] - prior.local, 0, 1) * kinds
        scale = basis.scale
        fine = scale[: half[1] // 2 + 1], filters[:_FINE_OCTAVES], interpolated(gains[:_FINE_OCTAVES], CELL // 2)
        coarse = scale[: cells[1] // 2 + 1], resized(filters[_FINE_OCTAVES:], cells), gains[_FINE_OCTAVES:]
        return cls(basis.freedom(prior) * resized(passed[-1], basis.shape), trend, (fine, coarse))

    def waves(self, raw: Array) -> Array:
        """The smoothed modes without a trend. `raw` may lie on a smaller grid."""
        shape = raw.shape[-2], 2 * raw.shape[-1] - 2
        modes = resized(self.response, shape) * raw
        for scale, filters, gains in self.octaves:
            modes += resized(_through_octaves(resized(raw, gains.shape[-2:]), scale, filters, gains), shape)
        return modes

    def __call__(self, raw: Array) -> Array:
        return self.waves(raw).at[TREND].set((self.trend * raw[TREND].real.ravel()).sum(1).reshape(2, 3))


def _through_octaves(raw: Array, scale: Array, filters: Array, gains: Array) -> Array:
    def passed(raw: Array, gains: Array) -> Array:
        # Times i, each kind of mode is the transform of a real field.
        fields = jnp.fft.irfft2(filters * (1j / scale * raw))
        first, *others = filters * jnp.fft.rfft2(gains * fields)
        return -1j * scale * sum(others, first)

    def if_any(raw: Array, gains: Array) -> Array:
        kinds = zip(raw[:, None], gains.swapaxes(0, 1)[:, :, None], strict=True)
        return jnp.concatenate(
            [lax.cond(own.max() > 0, passed, lambda one, _: 0 * one, one, own) for one, own in kinds]
        )

    # A CPU skips a kind that passes nowhere, as in smooth or divergence-free flows. A GPU would wait for that test.
    return lax.platform_dependent(raw, gains, cpu=if_any, default=passed)


def stiffness(smoothing: ArrayLike, length: Array, hurst: ArrayLike) -> Array:
    """(ℓ|k|)^(2H+2), with a finite gradient everywhere."""
    power = (2 * hurst + 2) * jnp.log(smoothing * jnp.where(length > 0, length, 1))
    return jnp.where(length > 0, jnp.exp(jnp.minimum(power, math.log(_STIFFEST))), 0)


def response(smoothing: ArrayLike, length: Array, hurst: ArrayLike) -> Array:
    """The share of a wave that a fit keeps, where the curvature is the identity."""
    return 1 / (1 + stiffness(smoothing, length, hurst) + _TENSION * (smoothing * length) ** 2)


def resized(modes: Array, shape: tuple[int, ...]) -> Array:
    """The waves that a grid of `shape` shares with that of `modes`, laid out for it. The Nyquist lines are 0."""
    down, across = min(shape[0], modes.shape[-2]) // 2, min(shape[1] // 2, modes.shape[-1] - 1)
    gap = jnp.zeros((*modes.shape[:-2], shape[0] - 2 * down + 1, across), modes.dtype)
    rows = jnp.concatenate([modes[..., :down, :across], gap, modes[..., 1 - down :, :across]], -2)
    return jnp.pad(rows, [(0, 0)] * (modes.ndim - 1) + [(0, shape[1] // 2 + 1 - across)])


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


def inner(left: Array, right: Array) -> Array:
    return jnp.sum((left.conj() * right).real)


@program()
def refine(modes: Array) -> Array:
    """The same motion on a grid twice as fine, where it spans twice as many pixels."""
    _, rows, columns = modes.shape
    return resized(4 * modes, (2 * rows, 4 * columns - 4)).at[TREND].set(2 * modes[TREND])
