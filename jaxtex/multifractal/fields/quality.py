"""Flag images whose log-leaders would give a wrong number."""

import math
from functools import reduce
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtex.data.status import UNUSABLE, Status
from jaxtex.multifractal.fields.layout import Layout
from jaxtex.multifractal.fields.slopes import mean_slope

_Statuses = TypeVar("_Statuses", Array, np.ndarray)

_IMAGE_AXES = (-2, -1)
CLIPPED_FRACTION = 0.01  # of the pixels at one extreme value
_CLIPPING_SAMPLE = 2**16  # pixels that are enough to measure that fraction
_CONTRAST_RATIOS = (10.0, 100.0)  # to the typical leader: always plausible, never plausible
_UPPER_TAIL = 1.1  # leaders are maxima, and stray further up than down
LEAST_VARIANCE = 1e-4  # of log-leaders; white noise has 0.03, an exact pattern or polynomial has none


class Extent(NamedTuple):
    lowest: Float[Array, "*batch"]
    highest: Float[Array, "*batch"]

    @classmethod
    def of(cls, images: Float[Array, "*batch y x"]) -> "Extent":
        return cls(images.min(_IMAGE_AXES), images.max(_IMAGE_AXES))

    @property
    def span(self) -> Array:
        return self.highest - self.lowest

    @property
    def rounding(self) -> Array:
        """The size of the leaders of a flat area: the rounding of the stored pixels plus that of the transform."""
        epsilon = float(jnp.finfo(self.lowest.dtype).eps)
        stored = epsilon * jnp.maximum(jnp.abs(self.lowest), jnp.abs(self.highest)) / 4
        # PyWavelets gives some filters to 12 digits only.
        return stored + max(epsilon, 1e-11) * self.span


def with_flag(status: _Statuses, raised: Array | bool, flag: Status) -> _Statuses:
    """Add a doubt to the images that have an estimate."""
    return status | flag.value * ((status & UNUSABLE.value == 0) & raised).astype(status.dtype)


def _sample(images: Array) -> Array:
    step = math.isqrt(max(math.prod(images.shape[-2:]) // _CLIPPING_SAMPLE, 1))
    return images[..., ::step, ::step]


def saturation(images: Array, extent: Extent) -> Array:
    shares = [(_sample(images) == end[..., None, None]).mean(_IMAGE_AXES, dtype=jnp.float32) for end in extent]
    return jnp.where((reduce(jnp.maximum, shares) > CLIPPED_FRACTION) & (extent.span > 0), Status.SATURATED.value, 0)


def doubts(extent: Extent, finest: Array, coefficients: dict[int, Array], layout: Layout) -> Array:
    typical, spread = jnp.nanmean(finest, _IMAGE_AXES), _plausible_spread(finest)
    # Pixels that were once float32 keep its rounding in any later type.
    faintest = jnp.log(jnp.maximum(extent.rounding, float(jnp.finfo(jnp.float32).eps) * extent.span))
    nearly_flat = ~(jnp.nanmin(finest, _IMAGE_AXES) > jnp.maximum(typical - spread, faintest))
    outlier = jnp.nanmax(finest, _IMAGE_AXES) > typical + _UPPER_TAIL * spread
    # Coefficients that shrink as the scale grows leave every leader to the finest scale.
    rough = mean_slope(coefficients, layout, of_mean=jnp.log) < 0
    status = jnp.select([nearly_flat, outlier], [Status.NEARLY_FLAT.value, Status.OUTLIER.value])
    return status | jnp.where(rough, Status.TOO_ROUGH.value, 0)


def _plausible_spread(logs: Array) -> Array:
    """How far from their mean these log-leaders could stray if they were Gaussian, as the model has them."""
    deviations = math.sqrt(2 * math.log(math.prod(logs.shape[-2:]))) + 1
    return jnp.clip(deviations * jnp.nanstd(logs, _IMAGE_AXES), *map(math.log, _CONTRAST_RATIOS))
