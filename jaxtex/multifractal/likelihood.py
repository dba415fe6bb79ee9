"""The Whittle likelihood of (c2, c20), and a NumPyro model around it."""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxtex.errors import InputError
from jaxtex.multifractal.spectral_density import spectral_density
from jaxtex.multifractal.stats import Statistics


def log_likelihood(c2: ArrayLike, c20: ArrayLike, stats: Statistics) -> Float[Array, "..."]:
    """The Whittle log-likelihood of Combrexelle et al. (2015), equation (12), with its sign corrected:

        ln L = −Σ_j Σ_ω [ln φ_j(ω) + I_j(ω) / φ_j(ω)],    φ_j = c2 f_j + c20 g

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
    model = spectral_density(stats.layout)
    dtype = jnp.result_type(c2, c20, stats.periodogram)
    slope, intercept = (jnp.asarray(value, dtype)[..., None] for value in (c2, c20))
    f, g = model.basis.astype(dtype)
    edge_c2, edge_c20 = model.edges.T.astype(dtype)
    density = slope * f + intercept * g
    outside = (intercept <= slope * edge_c20 / edge_c2).any(-1) | (density <= 0).any(-1)
    density = jnp.where(outside[..., None], 1.0, density)  # keeps gradients finite
    return -(jnp.log(density) + stats.periodogram / density).sum(-1) - jnp.where(outside, jnp.inf, 0.0)


def numpyro_model(stats: Statistics, c2: ArrayLike | None = None, c20: ArrayLike | None = None) -> None:
    """A NumPyro model of the images behind `stats`.

    Alone, it gives each image a flat prior over the admissible (c2, c20) and records the sites "c2" and "c20".
    Given `c2` and `c20` from your own priors, it only adds the likelihood. With `statistics(method="auto")` the
    likelihood and the flat prior are tempered by the power 1/3.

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
    from numpyro.distributions import ImproperUniform, constraints

    if c2 is None and c20 is None:
        # Positive weights on the cone's edges leave no wall for NUTS to hit. A linear map keeps the prior flat.
        weights = numpyro.sample("edge_weights", ImproperUniform(constraints.positive, (), (*stats.c1.shape, 2)))
        numpyro.factor("tempered_prior", (stats.layout.tempering - 1) * jnp.log(weights).sum())
        parameters = (weights[..., None] * scaled_edges(stats)).sum(-2)
        c2 = numpyro.deterministic("c2", parameters[..., 0])
        c20 = numpyro.deterministic("c20", parameters[..., 1])
    if c2 is None or c20 is None:
        raise InputError("Give numpyro_model both c2 and c20, or neither.")
    numpyro.factor("whittle", stats.layout.tempering * log_likelihood(c2, c20, stats).sum())


def scaled_edges(stats: Statistics) -> Float[Array, "*batch 2 2"]:
    """The cone's edges, each scaled to explain half of the periodogram, so that chains start near the posterior."""
    model = spectral_density(stats.layout)
    edges = model.edges / (model.edges @ (model.basis / model.basis[1])).mean(-1, keepdims=True)
    dtype = stats.periodogram.dtype
    level = (stats.periodogram / model.basis[1].astype(dtype)).mean(-1) / 2
    return level[..., None, None] * edges.astype(dtype)
