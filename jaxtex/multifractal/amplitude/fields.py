"""From pixels to log-leaders and log-amplitudes by scale, with c1 and the flags that they earn."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxtex.multifractal.amplitude.amplitudes import mean_square
from jaxtex.multifractal.amplitude.masks import Repaired, leave_out
from jaxtex.multifractal.fields import quality
from jaxtex.multifractal.fields.layout import Layout
from jaxtex.multifractal.fields.slopes import mean_slope
from jaxtex.wavelets import FilterBank, filter_bank
from jaxtex.wavelets.leaders import pyramid, without_offset


class Fields(NamedTuple):
    """The logarithms are NaN where they are left out."""

    logs: dict[int, Array]
    log_amplitudes: dict[int, Array]
    c1: Float[Array, "*batch"]
    status: Int[Array, "*batch"]


class _Magnitudes(NamedTuple):
    leaders: dict[int, Array]
    coefficients: dict[int, Array]
    mean_squares: dict[int, Array]


def measure_fields(
    images: Float[Array, "*batch y x"], layout: Layout, *, masked: bool, levels: int | None = None
) -> Fields:
    """Fields at scales 1 to `levels`, by default the last that the layout needs. Clean images need not be `masked`."""
    levels = levels or layout.slope_scales[-1]
    repaired = leave_out(images) if masked else None
    pixels = images if repaired is None else repaired.pixels
    bank, extent = filter_bank(layout.wavelet), quality.Extent.of(pixels)
    # Squares of pixels in their own units could overflow.
    span = jnp.where(extent.span > 0, extent.span, 1)[..., None, None]
    found = _magnitudes(without_offset(pixels), bank, layout, levels, span)
    spoilt = jax.tree.map(lambda _: False, found) if repaired is None else _reach(repaired, bank, layout, levels)
    floor = extent.rounding[..., None, None]
    logs = {j: _valid_log(x, spoilt.leaders[j] | ~(x > floor * layout.gain(j))) for j, x in found.leaders.items()}
    log_amplitudes = {
        j: _valid_log(x, spoilt.mean_squares[j] | ~(x > (floor / span * 2 ** (j - 1)) ** 2)) / 2
        for j, x in found.mean_squares.items()
    }
    coefficients = {j: jnp.where(spoilt.coefficients[j], jnp.nan, x) for j, x in found.coefficients.items()}
    status = quality.assess_masked(
        images, extent, logs, coefficients, log_amplitudes[layout.first_scale], layout, masked
    )
    c1 = jnp.where(quality.has_slope(logs, layout), mean_slope(logs, layout) - layout.integration, jnp.nan)
    return Fields(logs, log_amplitudes, c1, status)


def _reach(repaired: Repaired, bank: FilterBank, layout: Layout, levels: int) -> _Magnitudes:
    """Which values the gaps spoil. Filters of ones carry a pixel to every value that it enters."""
    taps = len(bank.low)
    ones = replace(bank, low=(1.0,) * taps, high=(1.0,) * taps)
    marks = _magnitudes(repaired.ignored.astype(jnp.float32), ones, layout, levels, 1.0)
    spoilt = jax.tree.map(lambda values: values > 0, marks)
    if layout.first_scale == 1:  # a bridged line is smoother than the texture, which the finest amplitude would show
        spoilt.mean_squares[1] |= mean_square(repaired.bridged.astype(jnp.float32), ones) >= taps**2 / 4
    return spoilt


def _magnitudes(images: Array, bank: FilterBank, layout: Layout, levels: int, span: Array | float) -> _Magnitudes:
    by_scale = dict(enumerate(pyramid(images, bank, levels, layout.integration), start=1))
    return _Magnitudes(
        {scale: level.leaders for scale, level in by_scale.items()},
        {scale: by_scale[scale].magnitudes for scale in layout.slope_scales},
        {j: mean_square(by_scale[j].source / span, bank) for j in layout.amplitude_scales},
    )


def _valid_log(values: Array, invalid: Array) -> Array:
    return jnp.where(invalid, jnp.nan, jnp.log(jnp.where(invalid, 1, values)))  # the inner one keeps gradients finite
