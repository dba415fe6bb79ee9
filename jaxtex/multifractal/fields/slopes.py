"""Slopes against ln 2^j, such as c1: equation (2)."""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtex.multifractal.fields.layout import Layout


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
