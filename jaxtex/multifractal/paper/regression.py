"""c2 as the slope of the variance of log-leaders against ln 2^j: equation (3)."""

import math
from statistics import NormalDist

import jax.numpy as jnp
from jaxtyping import Array

from jaxtex.multifractal.layout import Layout
from jaxtex.multifractal.paper.leaders import fit_slope, line_weights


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
