"""The Whittle likelihood of (c2, c20), and a NumPyro model around it."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxtex.errors import InputError
from jaxtex.multifractal.estimator import Statistics


@jax.jit
def log_likelihood(c2: ArrayLike, c20: ArrayLike, stats: Statistics) -> Float[Array, "..."]:
    """The Whittle log-likelihood of Combrexelle et al. (2015), equation (12), with its sign corrected:

        ln L = −Σ_j Σ_ω [ln φ_j(ω) + I_j(ω) / φ_j(ω)],    φ_j = c2 f_j + c20 g

    With `statistics(method="auto")` the sum runs over bands of frequency, each with its weight.
    `c2` and `c20` broadcast against the batch shape of `stats`. The value is −inf where the spectrum or a variance
    c20 + c2 j ln 2 is not positive, and NaN for an unusable image.

    >>> import jax
    >>> from jaxtex import multifractal
    >>> image = multifractal.simulate((64, 64), -0.04)
    >>> def of_pixels(pixels):
    ...     return multifractal.log_likelihood(-0.04, 0.2, multifractal.statistics(pixels))
    >>> jax.jit(jax.grad(of_pixels))(image).shape
    (64, 64)
    """
    basis, edges, weights = stats.model()
    dtype = jnp.result_type(c2, c20, stats.periodogram)
    slope, intercept = (jnp.asarray(value, dtype)[..., None] for value in (c2, c20))
    basis, edges = basis.astype(dtype), edges.astype(dtype)
    density = slope * basis[..., 0, :] + intercept * basis[..., 1, :]
    outside = (intercept <= slope * edges[..., 1] / edges[..., 0]).any(-1) | (density <= 0).any(-1)
    density = jnp.where(outside[..., None], 1.0, density)  # keeps gradients finite
    return -(weights * (jnp.log(density) + stats.periodogram / density)).sum(-1) - jnp.where(outside, jnp.inf, 0.0)


def numpyro_model(stats: Statistics, c2: ArrayLike | None = None, c20: ArrayLike | None = None) -> None:
    """A NumPyro model of the images behind `stats`.

    Alone, it gives each image a flat prior over the admissible (c2, c20) and records the sites "c2" and "c20".
    Given `c2` and `c20` from your own priors, it only adds the likelihood. With `statistics(method="auto")`, the
    model alone has the prior of `estimate` instead, and allows for its own error and the camera's.

    >>> import numpyro
    >>> import numpyro.distributions as dist
    >>> from jaxtex import multifractal
    >>> def shared_c2(stats):
    ...     c2 = numpyro.sample("c2", dist.Uniform(-0.2, 0.0))
    ...     excess = numpyro.sample("excess", dist.HalfNormal(1.0).expand(stats.c1.shape))
    ...     multifractal.numpyro_model(stats, c2, excess - 4 * c2)
    >>> stats = multifractal.statistics(multifractal.simulate((3, 64, 64), -0.04))
    >>> numpyro.handlers.seed(shared_c2, 0)(stats)
    """
    # NumPyro takes a second to import, and `estimate` does not need it.
    import numpyro
    from numpyro.distributions import ImproperUniform, Normal, constraints

    if c2 is None and c20 is None:
        # Positive weights on the cone's edges leave no wall for NUTS to hit. A linear map keeps the prior flat.
        weights = numpyro.sample("edge_weights", ImproperUniform(constraints.positive, (), (*stats.c1.shape, 2)))
        parameters = (weights[..., None] * _scaled_edges(stats)).sum(-2)
        c2, c20, shift = parameters[..., 0], parameters[..., 1], 0.0
        if (sd := stats.shift_sd()) is not None:
            shift = sd * numpyro.sample("camera_error", Normal().expand(sd.shape))
        numpyro.deterministic("c2", c2 + shift)
        numpyro.deterministic("c20", c20)
        if (widening := stats.log_widening(parameters)) is not None:
            numpyro.factor("model_error", widening.sum())
    if c2 is None or c20 is None:
        raise InputError("Give numpyro_model both c2 and c20, or neither.")
    numpyro.factor("whittle", log_likelihood(c2, c20, stats).sum())


def _scaled_edges(stats: Statistics) -> Float[Array, "*batch 2 2"]:
    """The cone's edges, each scaled to explain half of the periodogram, so that chains start near the posterior."""
    basis, edges, _ = stats.model()
    g, dtype = basis[..., 1, :], stats.periodogram.dtype
    mean_slope = (basis[..., 0, :] / g).mean(-1)[..., None, None]
    level = (stats.periodogram / g.astype(dtype)).mean(-1) / 2
    return level[..., None, None] * (edges / (edges[..., :1] * mean_slope + edges[..., 1:])).astype(dtype)
