"""Quantiles of A / G, where A is tabulated on a grid and G ~ Gamma(k) is independent of it."""

from statistics import NormalDist

import jax
import jax.numpy as jnp
from jax.scipy.special import erf, erfinv
from jaxtyping import Array, Float

_NEWTON_STEPS = 3  # from the normal quantile, on a nearly straight line


def normal_score(score: Array, skewness: Array) -> Array:
    """Wilson and Hilferty's transform of a standardised gamma variable to a normal one."""
    root = jnp.exp(jnp.log(jnp.maximum(1 + skewness * score / 2, 1e-12)) / 3)
    return 3 * score / (root**2 + root + 1) + skewness / 6


def ratio_quantiles(
    weights: Float[Array, "batch grid"],
    numerators: Float[Array, "batch grid"],
    mean: Float[Array, " batch"],
    sd: Float[Array, " batch"],
    *,
    shape: Array,
    levels: tuple[float, ...],
) -> Float[Array, "level batch"]:
    """Solve P(xG − A ≥ 0) = level by Newton's method on the probit scale, where the equation is nearly linear.

    The incomplete gamma function would cost more than the rest of the estimate. The Wilson–Hilferty transform
    stands in for it.
    """
    # Near x = 0 the term xG no longer blurs the steps between grid points, so each point gets a width of its own.
    least_variance = jnp.gradient(numerators, axis=-1) ** 2 / 8  # type: ignore[operator]
    targets = jnp.asarray([[NormalDist().inv_cdf(level) / 2**0.5] for level in levels], weights.dtype)

    def probit(quantiles: Array) -> Array:
        x = quantiles[..., None]
        precision = jax.lax.rsqrt(jnp.maximum(shape * x**2, least_variance))
        score = (numerators - shape * x) * precision
        skewness = 2 * shape * (x * precision) ** 3
        centred_probability = -(weights * erf(normal_score(score, skewness) * 0.5**0.5)).sum(-1)
        return erfinv(jnp.clip(centred_probability, -0.999999, 0.999999))

    def improve(_: int, quantiles: Array) -> Array:
        value, slope = jax.jvp(probit, (quantiles,), (jnp.ones_like(quantiles),))
        # No step is longer than a standard deviation: far in a tail the slope vanishes.
        return quantiles + (targets - value) / jnp.maximum(slope, (jnp.abs(targets - value) + 1e-6) / sd)

    return jax.lax.fori_loop(0, _NEWTON_STEPS, improve, mean + 2**0.5 * targets * sd)
