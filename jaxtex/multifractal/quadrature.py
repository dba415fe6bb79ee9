"""Summarise a posterior that is tabulated on a grid."""

from statistics import NormalDist

import jax
import jax.numpy as jnp
from jax.scipy.special import erf, erfinv
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

_NEWTON_STEPS = 3  # from the normal quantile, on a nearly straight line


def summarise_mixture(
    probabilities: Float[Array, "batch grid"],
    means: Float[Array, "batch grid"],
    shape: ArrayLike,
    dtype: DTypeLike,
) -> dict[str, Float[Array, " batch"]]:
    """Summarise c2 when, at each grid point, it is inverse gamma with this shape and mean. Quantiles use `dtype`."""
    c2 = (probabilities * means).sum(-1)
    sd = jnp.sqrt((probabilities * ((means - c2[:, None]) ** 2 + means**2 / (shape - 2))).sum(-1))
    narrowed = (values.astype(dtype) for values in (probabilities, means * (shape - 1), c2, sd))
    low, high = ratio_quantiles(*narrowed, shape=jnp.asarray(shape, dtype), levels=(0.025, 0.975))
    return {"c2": c2, "c2_sd": sd, "c2_low": low, "c2_high": high}


def value_at_peak(heights: Array, values: Array) -> Array:
    """`values` where `heights` peaks, from a parabola through the three grid points around the highest."""
    around = jnp.clip(heights.argmax(-1), 1, heights.shape[-1] - 2)[..., None] + jnp.arange(-1, 2)

    def parabola(curve: Array) -> tuple[Array, Array, Array]:
        before, middle, after = jnp.moveaxis(jnp.take_along_axis(curve, around, axis=-1), -1, 0)
        return middle, (after - before) / 2, (after + before) / 2 - middle

    _, slope, curvature = parabola(heights)
    offset = jnp.where(curvature < 0, jnp.clip(-slope / (2 * curvature), -1, 1), jnp.sign(slope))
    middle, slope, curvature = parabola(values)
    return middle + offset * (slope + offset * curvature)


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
    """Of A / G, where A is tabulated on a grid and G ~ Gamma(shape) is independent of it.

    Newton's method solves P(xG − A ≥ 0) = level on the probit scale, where the equation is nearly linear.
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

    def improve(_: ArrayLike, quantiles: Array) -> Array:
        value, slope = jax.jvp(probit, (quantiles,), (jnp.ones_like(quantiles),))
        # No step is longer than a standard deviation: far in a tail the slope vanishes.
        return quantiles + (targets - value) / jnp.maximum(slope, (jnp.abs(targets - value) + 1e-6) / sd)

    return jax.lax.fori_loop(0, _NEWTON_STEPS, improve, mean + 2**0.5 * targets * sd)
