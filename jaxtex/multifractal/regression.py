"""c1 and c2 as the slopes of the mean and the variance of log-leaders against ln 2^j: equations (2) and (3)."""

import math
from collections.abc import Callable, Sequence
from statistics import NormalDist

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtex.multifractal.layout import Layout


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


def regress(logs: dict[int, Array], layout: Layout) -> dict[str, Array]:
    """The regression estimate, with a normal interval that treats the scales as independent."""
    variances = jnp.stack([logs[scale].var((-2, -1), ddof=1) for scale in layout.scales], axis=-1)
    counts = jnp.asarray([math.prod(layout.leader_shape(scale)) for scale in layout.scales], variances.dtype)
    slope, intercept = line_weights(counts, layout.scales)
    c2, c20 = fit_slope(variances, slope), (variances * intercept).sum(-1)
    errors = jnp.stack([_variance_of_variance(logs[scale]) for scale in layout.scales], axis=-1)
    sd = jnp.sqrt((errors * slope**2).sum(-1))
    margin = NormalDist().inv_cdf(0.975) * sd
    return {"c2": c2, "c2_sd": sd, "c2_low": c2 - margin, "c2_high": c2 + margin, "c2_mode": c2, "c20": c20}


def _variance_of_variance(logs: Array) -> Array:
    """2 Σ φ² / n² for a Gaussian field, where the squared periodogram estimates 2φ²."""
    count = math.prod(logs.shape[-2:])
    periodogram = jnp.abs(jnp.fft.fft2(logs - logs.mean((-2, -1), keepdims=True))) ** 2 / count
    return ((periodogram / count) ** 2).sum((-2, -1))
