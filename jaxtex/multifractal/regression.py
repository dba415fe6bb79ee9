"""c1 and c2 as the slopes of the mean and the variance of log-leaders against ln 2^j: equations (2) and (3)."""

import math
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtex.multifractal.layout import Layout


def fit_line(values: Float[Array, "*batch scale"], layout: Layout) -> tuple[Array, Array]:
    """Slope and intercept over `layout.slope_scales`, each scale weighted by its number of leaders."""
    slope, intercept = _line_weights(layout).astype(values.dtype)
    # The slope's weights sum to zero only to rounding, which a large common value would magnify.
    return ((values - values[..., :1]) * slope).sum(-1), (values * intercept).sum(-1)


def regress(logs: dict[int, Array], layout: Layout) -> dict[str, Array]:
    """The regression estimate, with a normal interval that treats the scales as independent."""
    c2, c20 = fit_line(jnp.stack([logs[scale].var((-2, -1), ddof=1) for scale in layout.scales], axis=-1), layout)
    errors = jnp.stack([_variance_of_variance(logs[scale]) for scale in layout.scales], axis=-1)
    sd = jnp.sqrt((errors * _line_weights(layout)[0].astype(errors.dtype) ** 2).sum(-1))
    margin = NormalDist().inv_cdf(0.975) * sd
    return {"c2": c2, "c2_sd": sd, "c2_low": c2 - margin, "c2_high": c2 + margin, "c2_mode": c2, "c20": c20}


def _line_weights(layout: Layout) -> np.ndarray:
    counts = np.array([math.prod(layout.leader_shape(scale)) for scale in layout.slope_scales], dtype=float)
    log_sizes = np.log(2) * np.array(layout.slope_scales)
    centre = np.average(log_sizes, weights=counts)
    slope = counts * (log_sizes - centre) / np.sum(counts * (log_sizes - centre) ** 2)
    return np.stack([slope, counts / counts.sum() - centre * slope])


def _variance_of_variance(logs: Array) -> Array:
    """2 Σ φ² / n² for a Gaussian field, where the squared periodogram estimates 2φ²."""
    count = math.prod(logs.shape[-2:])
    periodogram = jnp.abs(jnp.fft.fft2(logs - logs.mean((-2, -1), keepdims=True))) ** 2 / count
    return ((periodogram / count) ** 2).sum((-2, -1))
