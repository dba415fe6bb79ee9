"""Flag images whose log-leaders would give a wrong number."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxtex.status import Status

_IMAGE_AXES = (-2, -1)
_CLIPPED_FRACTION = 0.01  # of the pixels at one extreme value
_CLIPPING_SAMPLE = 2**16  # pixels that are enough to measure that fraction
_CONTRAST_RATIOS = (10.0, 100.0)  # to the typical leader: always plausible, never plausible
_UPPER_TAIL = 1.1  # leaders are maxima, and stray further up than down
_LEAST_VARIANCE = 1e-4  # of log-leaders; white noise has 0.03, an exact pattern or polynomial has none


def assess(
    images: Float[Array, "*batch y x"], finest: Float[Array, "*batch _ _"], used: Float[Array, "*batch _ _"]
) -> Int[Array, "*batch"]:
    """The status of each image, from its log-leaders at scale 1 and at the first scale that the estimate uses."""
    lowest, highest = images.min(_IMAGE_AXES), images.max(_IMAGE_AXES)
    missing = ~jnp.isfinite(images).all(_IMAGE_AXES)
    step = math.isqrt(max(math.prod(images.shape[-2:]) // _CLIPPING_SAMPLE, 1))
    sampled = images[..., ::step, ::step]
    shares = [(sampled == end[..., None, None]).mean(_IMAGE_AXES, dtype=jnp.float32) for end in (lowest, highest)]
    saturated = jnp.maximum(*shares) > _CLIPPED_FRACTION

    # Leaders grow with scale, so the first scale in use has the smallest. Written to be true for NaN as well.
    floor = jnp.log(_rounding_level(lowest, highest))
    flat = ~((used.min(_IMAGE_AXES) > floor) & (used.var(_IMAGE_AXES) > _LEAST_VARIANCE))
    typical, spread = finest.mean(_IMAGE_AXES), _plausible_spread(finest)
    # Pixels that were once float32 keep its rounding in any later type.
    faintest = jnp.maximum(floor, jnp.log(float(jnp.finfo(jnp.float32).eps) * (highest - lowest)))
    nearly_flat = ~(finest.min(_IMAGE_AXES) > jnp.maximum(typical - spread, faintest))
    outlier = finest.max(_IMAGE_AXES) > typical + _UPPER_TAIL * spread

    status = jnp.select(
        [flat, nearly_flat, outlier], [Status.FLAT.value, Status.NEARLY_FLAT.value, Status.OUTLIER.value]
    )
    status |= jnp.where(saturated & (highest > lowest), Status.SATURATED.value, 0)
    return jnp.where(missing, Status.MISSING.value, status).astype(jnp.int32)


def _plausible_spread(logs: Array) -> Array:
    """How far from their mean these log-leaders could stray if they were Gaussian, as the model has them."""
    deviations = math.sqrt(2 * math.log(math.prod(logs.shape[-2:]))) + 1
    return jnp.clip(deviations * logs.std(_IMAGE_AXES), *map(math.log, _CONTRAST_RATIOS))


def _rounding_level(lowest: Array, highest: Array) -> Array:
    """The size of the leaders of a flat area: the rounding of the stored pixels plus that of the transform."""
    epsilon = float(jnp.finfo(lowest.dtype).eps)
    stored = epsilon * jnp.maximum(jnp.abs(lowest), jnp.abs(highest)) / 4
    # PyWavelets gives some filters to 12 digits only.
    return stored + max(epsilon, 1e-11) * (highest - lowest)
