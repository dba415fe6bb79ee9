"""Flag images whose log-leaders would give a wrong number."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxtex.status import Status

_IMAGE_AXES = (-2, -1)
_CLIPPED_FRACTION = 0.01  # of the pixels at one extreme value
_NEARLY_FLAT_RATIO = 100.0  # from the geometric mean of the finest leaders down to the smallest
_LEAST_VARIANCE = 1e-4  # of log-leaders; white noise has 0.03, an exact pattern or polynomial has none


def assess(
    images: Float[Array, "*batch y x"], finest: Float[Array, "*batch _ _"], used: Float[Array, "*batch _ _"]
) -> Int[Array, "*batch"]:
    """The status of each image, from its log-leaders at scale 1 and at the first scale that the estimate uses."""
    lowest, highest = images.min(_IMAGE_AXES), images.max(_IMAGE_AXES)
    missing = ~jnp.isfinite(images).all(_IMAGE_AXES)
    at_lowest, at_highest = (
        (images == extreme[..., None, None]).sum(_IMAGE_AXES, dtype=jnp.int32) for extreme in (lowest, highest)
    )
    saturated = jnp.maximum(at_lowest, at_highest) > _CLIPPED_FRACTION * math.prod(images.shape[-2:])

    # Leaders grow with scale, so the first scale in use has the smallest. Written to be true for NaN as well.
    floor = jnp.log(_rounding_level(lowest, highest))
    flat = ~((used.min(_IMAGE_AXES) > floor) & (used.var(_IMAGE_AXES) > _LEAST_VARIANCE))
    nearly_flat = ~(finest.min(_IMAGE_AXES) > jnp.maximum(finest.mean(_IMAGE_AXES) - math.log(_NEARLY_FLAT_RATIO), floor))

    status = jnp.where(flat, Status.FLAT.value, jnp.where(nearly_flat, Status.NEARLY_FLAT.value, 0))
    status |= jnp.where(saturated & (highest > lowest), Status.SATURATED.value, 0)
    return jnp.where(missing, Status.MISSING.value, status).astype(jnp.int32)


def _rounding_level(lowest: Array, highest: Array) -> Array:
    """The size of the leaders of a flat area: the rounding of the stored pixels plus that of the transform."""
    epsilon = float(jnp.finfo(lowest.dtype).eps)
    stored = epsilon * jnp.maximum(jnp.abs(lowest), jnp.abs(highest)) / 4
    # PyWavelets gives some filters to 12 digits only.
    return stored + max(epsilon, 1e-11) * (highest - lowest)
