"""Structure functions and cumulants of leaders, their slopes over scales, and a block bootstrap of both.

The image is cut into blocks, and a block holds the leaders of every scale that lie over it, so a resample keeps the
dependence between scales. Only sums over each block are needed.
"""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtex.data.status import Status
from jaxtex.multifractal.layout import Layout, usable_scale_count
from jaxtex.multifractal.masks import CLIPPED_FRACTION, screened
from jaxtex.multifractal.paper.leaders import LEAST_VARIANCE, Extent, doubts, line_weights, valid_count
from jaxtex.wavelets import filter_bank
from jaxtex.wavelets.leaders import pyramid, without_offset

_BLOCKS_A_SIDE = 8  # enough to resample, and wide enough to hold the coarse scales
_LEAST_BLOCK = 8  # leaders of the first scale along its side; a smaller one would cut their overlap
_FEWEST_LEADERS = 4  # for a third cumulant
_FEWEST_IN_USE = 100, 16  # at the first and the second scale in use
# A smaller share of them is doubtful, within these counts.
_LITTLE_SHARE, _FEW_LEADERS, _AMPLE_LEADERS = 0.25, 200, 2000


@jax.jit(static_argnames="layout")
def block_sums(image: Float[Array, "y x"], q: Float[Array, " q"], layout: Layout) -> dict[str, Array]:
    """Over (scale, ..., block), with x = ln ℓ − centre: Σ x^n for n ≤ 3, and Σ e^(qx − peak) times 1 and x."""
    fields, status = _masked_leaders(image, layout, usable_scale_count(layout.shape, layout.wavelet))
    by_scale = [_sums_at(logs.astype(q.dtype), q, scale, layout) for scale, logs in fields.items()]
    return {**jax.tree.map(lambda *values: jnp.stack(values), *by_scale), "status": status}


def resample_weights(layout: Layout, resamples: int, seed: int) -> np.ndarray:
    """Ones, then a row for each resample. Exponential weights (the Bayesian bootstrap) leave no scale empty."""
    drawn = np.random.default_rng(seed).exponential(size=(resamples, math.prod(_block_counts(layout))))
    return np.vstack([np.ones(drawn.shape[1]), drawn])


def scaling_of(
    sums: dict[str, np.ndarray], weights: np.ndarray, q: np.ndarray, layout: Layout
) -> dict[str, np.ndarray]:
    """Every quantity of a spectrum, with a last axis over the rows of `weights`."""
    counts = sums["moments"][:, 0].sum(-1)
    enough = counts >= _FEWEST_LEADERS
    total, *moments = np.moveaxis(np.where(enough[:, None, None], sums["moments"] @ weights.T, np.nan), 1, 0)
    mean, second, third = (moment / total for moment in moments)
    n, centre = np.maximum(counts, _FEWEST_LEADERS)[:, None], sums["centre"][:, None]
    variance = (second - mean**2) * n / (n - 1)
    skew = (third - 3 * mean * second + 2 * mean**3) * n**2 / ((n - 1) * (n - 2))
    cumulant = np.stack([centre + mean, variance, skew], axis=1)

    power, tilted = np.moveaxis(np.where(enough[:, None, None, None], sums["powers"] @ weights.T, np.nan), 2, 0)
    log_structure = np.log(power / total[:, None]) + (sums["peak"] + q * centre)[..., None]
    used = [scale - 1 for scale in layout.scales if enough[scale - 1]]
    slope = np.asarray(line_weights(jnp.asarray(counts[used]), [index + 1 for index in used])[0])
    (c1, c2, c3), zeta, h = (
        np.tensordot(slope, values[used], 1) for values in (cumulant, log_structure, tilted / power + centre[..., None])
    )
    spectrum = {"zeta": zeta, "h": h, "D": 2 + q[:, None] * h - zeta}
    return {"c1": c1, "c2": c2, "c3": c3, **spectrum, "cumulant": cumulant, "log2_structure": log_structure / np.log(2)}


def _sums_at(logs: Array, q: Array, scale: int, layout: Layout) -> dict[str, Array]:
    valid, centre = ~jnp.isnan(logs), jnp.nanmean(logs)
    x = jnp.where(valid, logs - centre, 0)
    down, along = (
        _membership(*sizes, 2**scale) for sizes in zip(logs.shape, layout.shape, _block_counts(layout), strict=True)
    )

    def by_block(values: Array) -> Array:
        return (down.T @ jnp.where(valid, values, 0) @ along).reshape(len(values), -1)

    def powers(order_and_peak: tuple[Array, Array]) -> Array:
        terms = jnp.exp(order_and_peak[0] * x - order_and_peak[1])
        return by_block(jnp.stack([terms, terms * x]))

    peak = jnp.maximum(q * x.min(), q * x.max())
    return {
        "moments": by_block(jnp.stack([x**order for order in range(4)])),
        "powers": jax.lax.map(powers, (q, peak)),
        "peak": peak,
        "centre": centre - math.log(layout.gain(scale)),  # so that slopes are those of the image before integration
    }


def _block_counts(layout: Layout) -> tuple[int, ...]:
    side = max(math.sqrt(math.prod(layout.shape)) / _BLOCKS_A_SIDE, _LEAST_BLOCK * 2**layout.first_scale)
    return tuple(max(round(length / side), 1) for length in layout.shape)


def _membership(count: int, length: int, blocks: int, spacing: int) -> np.ndarray:
    """Which block each of `count` leaders lies in, along an axis of `length` pixels."""
    places = 0.5 + (np.arange(count) - (count - 1) / 2) * spacing / length
    return np.eye(blocks)[(places * blocks).astype(int)]


def _masked_leaders(image: Float[Array, "y x"], layout: Layout, levels: int) -> tuple[dict[int, Array], Int[Array, ""]]:
    """Log-leaders at scales 1 to `levels`, with NaN where they are left out; and the status."""
    (pixels, counts, _), bank = screened(image[None]), filter_bank(layout.wavelet)
    extent, ignored = Extent(jnp.nanmin(pixels), jnp.nanmax(pixels)), jnp.isnan(pixels[..., 0])
    # Any real pixel keeps the range of the image, and so the rounding, as it was.
    found = pyramid(
        without_offset(jnp.where(ignored, extent.highest, pixels[..., 0])), bank, levels, layout.integration
    )
    # Filters of ones carry a gap to every value that it enters.
    ones = (1.0,) * len(bank.low)
    reached = pyramid(ignored.astype(jnp.float32), replace(bank, low=ones, high=ones), levels)
    logs, coefficients = {}, {}
    for scale, (level, gaps) in enumerate(zip(found, reached, strict=True), start=1):
        kept = (gaps.leaders == 0) & (level.leaders > extent.rounding * layout.gain(scale))
        logs[scale] = jnp.where(kept, jnp.log(level.leaders), jnp.nan)
        coefficients[scale] = jnp.where(gaps.magnitudes == 0, level.magnitudes, jnp.nan)

    first, second = (logs[scale] for scale in layout.slope_scales[:2])
    usable = (valid_count(first) >= _FEWEST_IN_USE[0]) & (valid_count(second) >= _FEWEST_IN_USE[1])
    little = valid_count(first) < np.clip(_LITTLE_SHARE * first.size, _FEW_LEADERS, _AMPLE_LEADERS)
    clipped = counts[2].sum() > CLIPPED_FRACTION * math.prod(layout.shape)
    status = (
        doubts(extent, logs[1], coefficients, layout)
        | little * Status.LITTLE_DATA.value
        | clipped * Status.SATURATED.value
    )
    unusable = jnp.where(jnp.isfinite(image).all(), Status.FLAT.value, Status.MISSING.value)
    return logs, jnp.where(usable & (jnp.nanvar(first) > LEAST_VARIANCE), status, unusable).astype(jnp.int32)
