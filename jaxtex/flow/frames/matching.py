"""Carry both frames half way towards each other, and even out their light there.

Light is measured after the warp, on the pixels that both frames show. Measured before, it would differ between the
frames near every border and wherever the flow deforms them, and that difference would be mistaken for motion.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from scipy import ndimage

from jaxtex.flow.frames.filters import laplacian
from jaxtex.flow.frames.pyramid import Level
from jaxtex.flow.frames.warping import interpolate
from jaxtex.flow.modes import Basis

_CONTRAST_FLOOR = 0.05  # of the typical variance, so that the noise of an empty area stays faint
_GLARE = 3.0  # a difference of this many standard deviations tells nothing about the light


class Match(NamedTuple):
    modes: Array
    flow: Array  # (2, y, x)
    frames: Array  # (2, y, x): gain × (warped − offset), scaled so that the mean of |∇I|² / 2 is 1
    slope: Array  # (2, y, x): how their difference changes with u and v
    overlap: Array  # (y, x): 0 where either frame has no pixel to offer
    gain: Array  # (2, y, x)
    offset: Array  # (2, y, x)
    contrast: Array  # the standard deviation of `frames`


def meet(splines: Array, flow: Array) -> tuple[Array, Array]:
    """I1(x − u/2) and I2(x + u/2), stacked, and their gradients `(axis, frame, y, x)`."""
    return interpolate(splines, flow[:, None] * np.array([-0.5, 0.5], flow.dtype)[:, None, None], periodic=True)


flow_of = jax.jit(Basis.to_flow)


def match(level: Level, modes: ArrayLike) -> Match:
    return match_flow(level, flow_of(level.basis, modes), modes)


def match_flow(level: Level, flow: ArrayLike, modes: ArrayLike) -> Match:
    """The match of any flow. `modes` are only kept with it."""
    return Match(cast(Array, modes), cast(Array, flow), *_compare(level, flow))


@jax.jit
def _compare(level: Level, flow: Array) -> tuple[Array, ...]:
    warped, gradients = meet(level.splines, flow)
    overlap = nearest(level.support[0], -flow / 2) * nearest(level.support[1], flow / 2)

    difference = warped[1] - warped[0]
    usual = jnp.sum(overlap * abs(difference)) / (overlap.sum() + 1e-20)
    weight = overlap / (1 + (difference / (_GLARE * jnp.maximum(usual, 0.3))) ** 4)

    # Light changes slowly, so it is measured on cells of 2 × 2 pixels.
    area = _halved(weight)
    sums = level.light(jnp.concatenate([area[None], _halved(weight * warped)]))
    nearby = jnp.maximum(sums[0], 1e-4)
    offset = _doubled(sums[1:] / nearby)
    energy = _halved(weight * (warped - offset) ** 2)
    spread = jnp.sqrt(jnp.maximum(level.light(energy), 0) / nearby)
    typical = jnp.sum(nearby * spread, (1, 2), keepdims=True) / nearby.sum() + 1e-6
    spread = jnp.sqrt((spread / typical) ** 2 + 1e-3)
    # Both frames fade alike where they are faint, so that their contrasts stay equal.
    gain = jax.lax.rsqrt(1 + _CONTRAST_FLOOR / (spread[0] * spread[1])) / (spread * typical)
    steepness = jnp.sum(gain**2 * _halved(weight * (gradients[0] ** 2 + gradients[1] ** 2))) / 2 + 1e-12
    contrast = jnp.sqrt(jnp.sum(gain**2 * energy) / steepness + 1e-12)
    gain = _doubled(gain * jnp.sqrt(2 * area.sum() / steepness + 1e-12))
    slope = (gain[0] * gradients[:, 0] + gain[1] * gradients[:, 1]) / 2
    return gain * (warped - offset), slope, overlap, gain, offset, contrast


def _halved(values: Array) -> Array:
    cell = (1,) * (values.ndim - 2) + (2, 2)  # four slices would each compile all the arithmetic behind them
    return jax.lax.reduce_window(values, 0.0, jax.lax.add, cell, cell, "VALID")


def _doubled(values: Array) -> Array:
    return values.repeat(2, -2).repeat(2, -1)


def nearest(values: Array, flow: Array, *, periodic: bool = False) -> Array:
    """`values` at the pixel nearest to x + u(x). Beyond the border they are 0, or repeat."""
    columns, rows = jnp.indices(values.shape, jnp.int32)[::-1] + jnp.round(flow).astype(jnp.int32)
    if periodic:
        return values[rows % values.shape[0], columns % values.shape[1]]
    return values.at[rows, columns].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def as_recorded(matched: Match) -> np.ndarray:
    """The warped frames before their light was evened out, in steps of 2 × 2 pixels that both would share."""
    return np.asarray(matched.frames) / np.asarray(matched.gain) + np.asarray(matched.offset)


def fine_detail(matched: Match, blur: float = 0.0) -> np.ndarray:
    """The Laplacian of both frames. A background hardly shows in it, and a smooth flow can hardly fake a match."""
    gain = np.asarray(matched.gain)
    warped = ndimage.gaussian_filter(as_recorded(matched), blur, mode="wrap", axes=(1, 2))
    return gain * laplacian(warped)
