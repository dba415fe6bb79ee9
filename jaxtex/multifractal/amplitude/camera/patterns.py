"""The regular patterns that JPEG's blocks and resampling leave in an image."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_JPEG_BLOCK = 8
_CHANCE = 3.0  # standard errors that a pattern must pass
_TINY = 1e-30


def blocking(mixed: Float[Array, "batch y x"]) -> Array:
    """Wherever the blocks begin, every eighth line of mixed differences is stronger: by this logarithm."""
    known = ~jnp.isnan(mixed)
    mixed = jnp.where(known, mixed, 0)
    excesses, variances = [], []
    for axis in (1, 2):
        lines = mixed.sum(axis) / jnp.maximum(known.sum(axis, dtype=mixed.dtype), 1)
        blocks = lines[:, : lines.shape[1] // _JPEG_BLOCK * _JPEG_BLOCK].reshape(len(lines), -1, _JPEG_BLOCK)
        used = (blocks.min(-1, keepdims=True) > 0).astype(mixed.dtype)
        logs, count = 2 * jnp.log(jnp.where(used > 0, blocks, 1)), jnp.maximum(used.sum(1), 2)
        logs -= logs.mean(-1, keepdims=True)
        phases = logs.sum(1) / count
        # The seams' own scatter counts, so that a few strong lines, as between the tiles of a mosaic, are no JPEG.
        scatter = (used * (logs - phases[:, None]) ** 2).sum(1) / (count * (count - 1))
        at_seam = jnp.take_along_axis(scatter, phases.argmax(-1)[:, None], -1)[:, 0]
        variances.append(jnp.maximum(scatter.mean(-1), at_seam))
        # A dyadic cascade has seams too, but also halfway between them.
        places = (phases.argmax(-1)[:, None] + np.arange(0, _JPEG_BLOCK, 2)) % _JPEG_BLOCK
        seam, after, halfway, before = jnp.take_along_axis(phases, places, -1).T
        excesses.append(seam - jnp.maximum(0, 2 * halfway - (after + before) / 2))
    excess, error = sum(excesses) / 2, jnp.sqrt(sum(variances) + _TINY) / 2
    return jnp.where(excess > _CHANCE * error, excess, 0)


def periodic_variance(sharpness: Float[Array, "batch 2 y x"], known: Float[Array, "batch 1 y x"]) -> Array:
    """Interpolation blurs least where new pixels fall on old ones, so the sharpness along each axis is one wave."""
    height, width = sharpness.shape[-2:]
    count = jnp.maximum(known.sum((-2, -1)), 1)
    centred = (sharpness - ((sharpness * known).sum((-2, -1)) / count)[..., None, None]) * known
    transform = jnp.fft.rfft2(centred, (2 * height, 2 * width)).reshape(*centred.shape[:2], -1)
    powers = (transform.real**2 + transform.imag**2) / count[..., None]
    # In periods across the tiles.
    down, along = (
        x.ravel().astype(known.dtype) / 2
        for x in np.meshgrid(np.fft.ifftshift(np.arange(-height, height)), np.arange(width + 1), indexing="ij")
    )
    # A period of two pixels, as after a zoom by 2, shows here as one of two tiles. Cells average it out.
    sought = (np.abs(down) < height / 2 - 0.5) & (along < width / 2 - 0.5) & (np.hypot(down, along) > 1)
    best = jnp.where(sought, powers, 0).argmax(-1)[..., None]
    peak, at = jnp.take_along_axis(powers, best, -1)[..., 0], (jnp.asarray(down)[best], jnp.asarray(along)[best])
    # A scene's own sharpness changes slowly, so a wave must also stand out from all slower changes.
    apart = jnp.minimum(jnp.hypot(down - at[0], along - at[1]), jnp.hypot(down + at[0], along + at[1])) > 1
    slower = apart & (np.hypot(down, along) < jnp.hypot(*at) + 1)
    nearby = jnp.where(slower, powers, 0).sum(-1) / jnp.maximum(slower.sum(-1, dtype=known.dtype), 1)
    rest = jnp.maximum(((centred**2).sum((-2, -1)) - 2 * peak) / count, nearby)
    chance = jnp.log(count) + _CHANCE + 1
    return jnp.where(peak.sum(1) > (chance * rest).sum(1), (2 * peak / count).sum(1), 0)
