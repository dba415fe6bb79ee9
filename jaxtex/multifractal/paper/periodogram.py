"""The periodogram of the log-leaders of whole images, with c1 and the flags that they earn."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxtex.data.status import Status
from jaxtex.multifractal.estimator import Statistics, blank_unusable
from jaxtex.multifractal.fields.layout import Layout, kept_frequencies
from jaxtex.multifractal.fields.quality import LEAST_VARIANCE, Extent, doubts, saturation
from jaxtex.multifractal.fields.slopes import mean_slope
from jaxtex.multifractal.paper.spectral_density import spectral_density
from jaxtex.wavelets import filter_bank
from jaxtex.wavelets.leaders import pyramid, without_offset

_IMAGE_AXES = (-2, -1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LeaderStatistics(Statistics):
    def model(self) -> tuple[Any, Any, Any]:
        density = spectral_density(self.layout)
        return density.basis, density.edges, 1.0


@jax.jit(static_argnames="layout")
def reduce_images(images: Float[Any, "*batch y x"], layout: Layout) -> LeaderStatistics:
    return measure_leaders(images, layout)[1]


def measure_leaders(images: Array, layout: Layout) -> tuple[dict[int, Array], LeaderStatistics]:
    """The log-leaders by scale, and their statistics."""
    levels = pyramid(without_offset(images), filter_bank(layout.wavelet), layout.slope_scales[-1], layout.integration)
    logs = {scale: jnp.log(level.leaders) for scale, level in enumerate(levels, start=1)}
    coefficients = {scale: levels[scale - 1].magnitudes for scale in layout.slope_scales}
    status = _assess(images, Extent.of(images), logs, coefficients, layout)
    periodogram = jnp.concatenate([_kept_periodogram(logs[scale]) for scale in layout.scales], axis=-1)
    c1 = blank_unusable(mean_slope(logs, layout) - layout.integration, status)
    return logs, LeaderStatistics(blank_unusable(periodogram, status[..., None]), c1, status, layout)


def _assess(
    images: Array, extent: Extent, logs: dict[int, Array], coefficients: dict[int, Array], layout: Layout
) -> Int[Array, "*batch"]:
    """The status for the paper's methods, which need every pixel."""
    # Leaders grow with scale, so the first scale in use has the smallest. Written to be true for NaN as well.
    first = layout.slope_scales[0]
    floor = jnp.log(extent.rounding * layout.gain(first))
    flat = ~((logs[first].min(_IMAGE_AXES) > floor) & (logs[first].var(_IMAGE_AXES) > LEAST_VARIANCE))
    status = jnp.where(flat, Status.FLAT.value, doubts(extent, logs[1], coefficients, layout))
    status |= saturation(images, extent)
    return jnp.where(jnp.isfinite(images).all(_IMAGE_AXES), status, Status.MISSING.value).astype(jnp.int32)


def _kept_periodogram(logs: Array) -> Array:
    height, width = logs.shape[-2:]
    rows, columns = kept_frequencies((height, width))
    # Centring changes no kept frequency, but keeps the rounding of a large mean out of them.
    transform = jnp.fft.rfft2(logs - logs.mean((-2, -1), keepdims=True))[..., rows % height, columns]
    return (transform.real**2 + transform.imag**2) / math.prod((height, width))
