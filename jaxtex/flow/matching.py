"""Carry both frames half way towards each other, and even out their light there.

Light is measured after the warp, on the pixels that both frames show. Measured before, it would differ between the
frames near every border and wherever the flow deforms them, and that difference would be mistaken for motion.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtex.flow.pyramid import Level
from jaxtex.flow.warping import interpolate

_CONTRAST_FLOOR = 0.05  # of the typical variance, so that the noise of an empty area stays faint
_GLARE = 3.0  # a difference of this many standard deviations tells nothing about the light


class Match(NamedTuple):
    flow: Array  # (2, y, x)
    frames: Array  # (2, y, x): gain × (warped − offset), scaled so that the mean of |∇I|² / 2 is 1
    slope: Array  # (2, y, x): how their difference changes with u and v
    overlap: Array  # (y, x): 0 where either frame has no pixel to offer
    gain: Array  # (2, y, x)
    offset: Array  # (2, y, x)
    contrast: Array  # the standard deviation of `frames`


def meet(splines: Array, flow: Array) -> tuple[Array, Array]:
    """I1(x − u/2) and I2(x + u/2), stacked, and likewise their gradients."""
    return jax.vmap(interpolate)(splines, jnp.stack([-flow / 2, flow / 2]))


@jax.jit
def match(level: Level, modes: Array) -> Match:
    flow = level.basis.to_flow(modes)
    warped, gradients = meet(level.splines, flow)
    overlap = nearest(level.support[0], -flow / 2) * nearest(level.support[1], flow / 2)

    def mean(values: Array) -> Array:
        return jnp.sum(overlap * values, (-2, -1), keepdims=True) / (overlap.sum() + 1e-20)

    difference = warped[1] - warped[0]
    glare = (difference - mean(difference)) / (_GLARE * jnp.maximum(mean(abs(difference)), 0.3))
    weight = overlap / (1 + glare**4)
    sums = level.light(jnp.concatenate([weight[None], weight * warped]))
    area = jnp.maximum(sums[0], 1e-4)
    offset = sums[1:] / area
    variance = jnp.maximum(level.light(weight * (warped - offset) ** 2), 0) / area
    typical = mean(jnp.sqrt(variance)) + 1e-6
    spread = jnp.sqrt(variance / typical**2 + 1e-3)
    # Both frames fade alike where they are faint, so that their contrasts stay equal.
    gain = jax.lax.rsqrt(1 + _CONTRAST_FLOOR / (spread[0] * spread[1])) / (spread * typical)
    gain = gain * jax.lax.rsqrt(mean(gain**2 * (gradients**2).sum(1)).mean() / 2 + 1e-12)
    frames = gain * (warped - offset)
    slope = (gain[0] * gradients[0] + gain[1] * gradients[1]) / 2
    return Match(flow, frames, slope, overlap, gain, offset, jnp.sqrt(mean(frames**2).mean() + 1e-12))


def nearest(values: Array, flow: Array, *, periodic: bool = False) -> Array:
    """`values` at the pixel nearest to x + u(x). Beyond the border they are 0, or repeat."""
    columns, rows = jnp.indices(values.shape, jnp.int32)[::-1] + jnp.round(flow).astype(jnp.int32)
    if periodic:
        return values[rows % values.shape[0], columns % values.shape[1]]
    return values.at[rows, columns].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def fine_detail(frames: np.ndarray) -> np.ndarray:
    """The Laplacian. A background hardly shows in it, and no smooth flow can make it match by chance."""
    return 4 * frames - sum(np.roll(frames, step, axis) for step in (-1, 1) for axis in (-2, -1))
