"""The mean, mode, sd and interval of c2 from a posterior on a grid."""

from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from jaxtex.multifractal.quadrature.quantiles import ratio_quantiles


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


def with_shift(summary: dict[str, Any], sd: Any) -> dict[str, Any]:
    """Add an independent normal error to the standard deviation, and in quadrature to each arm of the interval."""
    c2, reach = summary["c2"], 1.96 * sd
    return {
        **summary,
        "c2_sd": (summary["c2_sd"] ** 2 + sd**2) ** 0.5,
        "c2_low": c2 - ((c2 - summary["c2_low"]) ** 2 + reach**2) ** 0.5,
        "c2_high": c2 + ((summary["c2_high"] - c2) ** 2 + reach**2) ** 0.5,
    }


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
