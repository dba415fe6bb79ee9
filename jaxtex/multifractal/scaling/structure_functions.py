"""Structure functions and cumulants of leaders, their slopes over scales, and a block bootstrap of both.

The image is cut into blocks, and a block holds the leaders of every scale that lie over it, so a resample keeps the
dependence between scales. Only sums over each block are needed.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtex.multifractal.fields.layout import Layout, usable_scale_count
from jaxtex.multifractal.fields.slopes import line_weights
from jaxtex.multifractal.scaling.leader_fields import masked_leaders

_BLOCKS_A_SIDE = 8  # enough to resample, and wide enough to hold the coarse scales
_LEAST_BLOCK = 8  # leaders of the first scale along its side; a smaller one would cut their overlap
_FEWEST_LEADERS = 4  # for a third cumulant


@jax.jit(static_argnames="layout")
def block_sums(image: Float[Array, "y x"], q: Float[Array, " q"], layout: Layout) -> dict[str, Array]:
    """Over (scale, ..., block), with x = ln ℓ − centre: Σ x^n for n ≤ 3, and Σ e^(qx − peak) times 1 and x."""
    fields, status = masked_leaders(image, layout, usable_scale_count(layout.shape, layout.wavelet))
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
