"""What the paper takes from an image: the periodogram of its log-leaders, their slopes, and the flags they earn."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxtex.data.status import Status
from jaxtex.multifractal.layout import Layout, kept_frequencies
from jaxtex.multifractal.likelihood import LeaderStatistics, blank_unusable
from jaxtex.multifractal.masks import CLIPPED_FRACTION
from jaxtex.wavelets import filter_bank
from jaxtex.wavelets.leaders import pyramid, without_offset

_IMAGE_AXES = (-2, -1)
_CLIPPING_SAMPLE = 2**16  # pixels that are enough to measure the clipped fraction
_CONTRAST_RATIOS = (10.0, 100.0)  # to the typical leader: always plausible, never plausible
_UPPER_TAIL = 1.1  # leaders are maxima, and stray further up than down
LEAST_VARIANCE = 1e-4  # of log-leaders; white noise has 0.03, an exact pattern or polynomial has none


def measure_leaders(images: Array, layout: Layout) -> tuple[dict[int, Array], LeaderStatistics]:
    """The log-leaders by scale, and their statistics."""
    levels = pyramid(without_offset(images), filter_bank(layout.wavelet), layout.slope_scales[-1], layout.integration)
    logs = {scale: jnp.log(level.leaders) for scale, level in enumerate(levels, start=1)}
    coefficients = {scale: levels[scale - 1].magnitudes for scale in layout.slope_scales}
    status = _assess(images, Extent.of(images), logs, coefficients, layout)
    periodogram = jnp.concatenate([_kept_periodogram(logs[scale]) for scale in layout.scales], axis=-1)
    c1 = blank_unusable(mean_slope(logs, layout) - layout.integration, status)
    return logs, LeaderStatistics(blank_unusable(periodogram, status[..., None]), c1, status, layout)


def _kept_periodogram(logs: Array) -> Array:
    height, width = logs.shape[-2:]
    rows, columns = kept_frequencies((height, width))
    # Centring changes no kept frequency, but keeps the rounding of a large mean out of them.
    transform = jnp.fft.rfft2(logs - logs.mean((-2, -1), keepdims=True))[..., rows % height, columns]
    return (transform.real**2 + transform.imag**2) / math.prod((height, width))


# Slopes against ln 2^j, such as c1: equation (2)


def valid_count(values: Float[Array, "*batch _ _"]) -> Float[Array, "*batch"]:
    return (~jnp.isnan(values)).sum((-2, -1), dtype=values.dtype)


def line_weights(counts: Float[Array, "*batch scale"], scales: Sequence[int]) -> tuple[Array, Array]:
    """What gives the slope and the intercept against ln 2^j, when each scale counts by its number of leaders."""
    log_sizes = math.log(2) * jnp.asarray(scales, counts.dtype)
    shares = counts / counts.sum(-1, keepdims=True)
    centre = (shares * log_sizes).sum(-1, keepdims=True)
    slope = shares * (log_sizes - centre) / (shares * (log_sizes - centre) ** 2).sum(-1, keepdims=True)
    return slope, shares - centre * slope


def fit_slope(values: Float[Array, "... scale"], weights: Float[Array, "... scale"]) -> Float[Array, "..."]:
    # The weights sum to zero only to rounding, which a large common value would magnify.
    return jnp.where(weights == 0, 0, (values - values[..., :1]) * weights).sum(-1)


def mean_slope(
    fields: dict[int, Array], layout: Layout, of_mean: Callable[[Array], Array] = jnp.positive
) -> Float[Array, "*batch"]:
    """The slope of the fields' means, or of a function of them, over `layout.slope_scales`. NaN is left out."""
    used = [fields[scale] for scale in layout.slope_scales]
    weights, _ = line_weights(jnp.stack([valid_count(field) for field in used], -1), layout.slope_scales)
    return fit_slope(of_mean(jnp.stack([jnp.nanmean(field, (-2, -1)) for field in used], -1)), weights)


# Flags, for images whose log-leaders would give a wrong number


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


def _assess(
    images: Array, extent: Extent, logs: dict[int, Array], coefficients: dict[int, Array], layout: Layout
) -> Int[Array, "*batch"]:
    """The status for the paper's methods, which need every pixel."""
    # Leaders grow with scale, so the first scale in use has the smallest. Written to be true for NaN as well.
    first = layout.slope_scales[0]
    floor = jnp.log(extent.rounding * layout.gain(first))
    flat = ~((logs[first].min(_IMAGE_AXES) > floor) & (logs[first].var(_IMAGE_AXES) > LEAST_VARIANCE))
    status = jnp.where(flat, Status.FLAT.value, doubts(extent, logs[1], coefficients, layout))
    status |= _saturation(images, extent)
    return jnp.where(jnp.isfinite(images).all(_IMAGE_AXES), status, Status.MISSING.value).astype(jnp.int32)


def _sample(images: Array) -> Array:
    step = math.isqrt(max(math.prod(images.shape[-2:]) // _CLIPPING_SAMPLE, 1))
    return images[..., ::step, ::step]


def _saturation(images: Array, extent: Extent) -> Array:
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
