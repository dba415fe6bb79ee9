"""Log-leaders by scale, without those that a gap reaches, and the flags that they earn."""

import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtex.data.status import Status
from jaxtex.multifractal.amplitude.filtering.masks import without_gaps
from jaxtex.multifractal.amplitude.filtering.pixels import clipping, textured_range
from jaxtex.multifractal.fields.layout import Layout
from jaxtex.multifractal.fields.quality import CLIPPED_FRACTION, LEAST_VARIANCE, Extent, doubts
from jaxtex.multifractal.fields.slopes import valid_count
from jaxtex.wavelets import filter_bank
from jaxtex.wavelets.leaders import pyramid, without_offset

_FEWEST_LEADERS = 100, 16  # at the first and the second scale in use
# A smaller share of them is doubtful, within these counts.
_LITTLE_SHARE, _FEW_LEADERS, _AMPLE_LEADERS = 0.25, 200, 2000


def masked_leaders(image: Float[Array, "y x"], layout: Layout, levels: int) -> tuple[dict[int, Array], Int[Array, ""]]:
    """At scales 1 to `levels`, with NaN where they are left out; and the status."""
    pixels, bank = without_gaps(image[None]), filter_bank(layout.wavelet)
    extent, ignored = Extent(*(end[0] for end in textured_range(pixels))), jnp.isnan(pixels[0])
    # Any real pixel keeps the range of the image, and so the rounding, as it was.
    found = pyramid(without_offset(jnp.where(ignored, extent.highest, pixels[0])), bank, levels, layout.integration)
    # Filters of ones carry a gap to every value that it enters.
    ones = (1.0,) * len(bank.low)
    reached = pyramid(ignored.astype(jnp.float32), replace(bank, low=ones, high=ones), levels)
    logs, coefficients = {}, {}
    for scale, (level, gaps) in enumerate(zip(found, reached, strict=True), start=1):
        kept = (gaps.leaders == 0) & (level.leaders > extent.rounding * layout.gain(scale))
        logs[scale] = jnp.where(kept, jnp.log(level.leaders), jnp.nan)
        coefficients[scale] = jnp.where(gaps.magnitudes == 0, level.magnitudes, jnp.nan)

    first, second = (logs[scale] for scale in layout.slope_scales[:2])
    usable = (valid_count(first) >= _FEWEST_LEADERS[0]) & (valid_count(second) >= _FEWEST_LEADERS[1])
    little = valid_count(first) < np.clip(_LITTLE_SHARE * first.size, _FEW_LEADERS, _AMPLE_LEADERS)
    clipped = clipping(image[None])[1][0] > CLIPPED_FRACTION * math.prod(layout.shape)
    status = (
        doubts(extent, logs[1], coefficients, layout)
        | little * Status.LITTLE_DATA.value
        | clipped * Status.SATURATED.value
    )
    unusable = jnp.where(jnp.isfinite(image).all(), Status.FLAT.value, Status.MISSING.value)
    return logs, jnp.where(usable & (jnp.nanvar(first) > LEAST_VARIANCE), status, unusable).astype(jnp.int32)
