"""Bring pixels to order 1, with NaN where they carry no texture; and find the values at which they are clipped."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtex.multifractal.amplitude.filtering.masks import without_gaps
from jaxtex.multifractal.fields.quality import Extent

_LARGEST = 1e12  # so that a spike's square cannot overflow
_PILED_UP = 3  # times as many pixels at an extreme as at the next value; a texture has fewer
_FEWEST_CLIPPED = 16  # fewer equal extremes can be chance


class Levels(NamedTuple):
    offset: Float[Array, " batch"]
    unit: Float[Array, " batch"]
    floor: Float[Array, " batch"]  # the rounding of the stored pixels, in that unit

    @classmethod
    def between(cls, lowest: Array, highest: Array) -> "Levels":
        """For the range of the texture, which is empty if there is none."""
        extent = Extent(jnp.where(lowest < highest, lowest, 0), jnp.where(lowest < highest, highest, 1))
        return cls(extent.lowest, extent.span, extent.rounding / extent.span)

    def applied(self, pixels: Float[Array, "batch y x"]) -> Float[Array, "batch y x"]:
        known = ~jnp.isnan(pixels)  # the inner `where` keeps gradients finite
        scaled = (jnp.where(known, pixels, 0) - self.offset[:, None, None]) / self.unit[:, None, None]
        return jnp.where(known, jnp.clip(scaled, -_LARGEST, _LARGEST), jnp.nan)


def textured_range(pixels: Float[Array, "batch y x"]) -> tuple[Array, Array]:
    known = jnp.isfinite(pixels)
    return jnp.where(known, pixels, jnp.inf).min((1, 2)), jnp.where(known, pixels, -jnp.inf).max((1, 2))


def normalised(images: Float[Array, "batch y x"]) -> tuple[Float[Array, "batch y x"], Levels]:
    pixels = without_gaps(images)
    levels = Levels.between(*textured_range(pixels))
    return levels.applied(pixels), levels


def clipping(images: Float[Any, "batch y x"]) -> tuple[Float[Any, "batch 2"], Float[Any, " batch"]]:
    """The lowest and the highest value if pixels pile up there, or else NaN; and how many do so. Takes NumPy too."""
    xp = images.__array_namespace__()

    def ends_among(chosen: Any) -> tuple[Any, Any]:
        ends = xp.stack(
            [xp.where(chosen, images, xp.inf).min((1, 2)), xp.where(chosen, images, -xp.inf).max((1, 2))], -1
        )
        return ends, xp.stack([(images == end[:, None, None]).sum((1, 2), dtype=images.dtype) for end in ends.T], -1)

    ends, at_ends = ends_among(xp.isfinite(images))
    _, next_to_them = ends_among((images > ends[:, :1, None]) & (images < ends[:, 1:, None]))
    piled_up = (at_ends > _PILED_UP * next_to_them) & (at_ends >= _FEWEST_CLIPPED) & (ends[:, :1] < ends[:, 1:])
    return xp.where(piled_up, ends, xp.nan), xp.where(piled_up, at_ends, 0).sum(-1)


def clipped_at(samples: np.ndarray) -> np.ndarray:
    """For samples of one scene."""
    return clipping(samples.reshape(1, -1, samples.shape[-1]))[0][0]
