"""The Whittle likelihood of (c2, c20), and a NumPyro model around it."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxtex.data.status import UNUSABLE
from jaxtex.errors import InputError
from jaxtex.multifractal.layout import Layout
from jaxtex.multifractal.paper.spectral_density import spectral_density

_VARIANCE_SHAPE = 12.0  # of the gamma law of the log-amplitudes' variance, which an instrument changes by a third
_PRIOR_SCALES = 0.12, 0.005, 0.01  # below, at and above 0


@dataclass(frozen=True)
class Statistics:
    """What the likelihood knows of an image. Every leaf starts with the batch shape."""

    periodogram: Float[Array, "*batch frequency"]
    c1: Float[Array, "*batch"]
    status: Int[Array, "*batch"]

    def density(self, c2: Array, c20: Array) -> tuple[Array, Any, Array]:
        """The mean of the periodogram, the weight of each frequency, and where else the parameters are inadmissible."""
        raise NotImplementedError

    def at_edge_weights(self, weights: Float[Array, "*batch 2"]) -> tuple[Array, Array, Array]:
        """c2, c20 and their log-prior. Positive weights span what is admissible, and 1 lies near the posterior."""
        raise NotImplementedError

    def reported(self) -> dict[str, Any]:
        """What a result says of each image beside c2 and its status."""
        return {"c1": self.c1}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LeaderStatistics(Statistics):
    """The paper's: φ = c2 f + c20 g at each frequency of the log-leaders, with a flat prior."""

    layout: Layout = field(metadata={"static": True})

    def density(self, c2: Array, c20: Array) -> tuple[Array, Any, Array]:
        model = spectral_density(self.layout)
        (f, g), edges = model.basis.astype(c2.dtype), model.edges.astype(c2.dtype)
        c2, c20 = c2[..., None], c20[..., None]
        return c2 * f + c20 * g, 1.0, (c20 <= c2 * edges[:, 1] / edges[:, 0]).any(-1)

    def at_edge_weights(self, weights: Float[Array, "*batch 2"]) -> tuple[Array, Array, Array]:
        model, dtype = spectral_density(self.layout), self.periodogram.dtype
        (f, g), edges = model.basis, model.edges
        # Each edge of the cone is scaled to explain half of the periodogram.
        edges = (edges / (edges[:, :1] * (f / g).mean() + edges[:, 1:])).astype(dtype)
        level = (self.periodogram / g.astype(dtype)).mean(-1) / 2
        c2, c20 = (level * (weights[..., 0] * first + weights[..., 1] * second) for first, second in edges.T)
        return c2, c20, jnp.zeros_like(c2)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AmplitudeStatistics(Statistics):
    """Those of "auto". The periodogram holds two powers of the log-amplitude:

    that of its slow part, with the mean offset − c2; and its variance, with the mean c20 + c2 ln(cell).
    """

    offset: Float[Array, "*batch"]
    shape: Float[Array, "*batch"]  # the weight of the first, which holds every error of the instrument and the model
    log_cell: Float[Array, "*batch"]  # ln of the side of a cell, in pixels
    details: dict[str, Float[Array, "*batch"]]

    def density(self, c2: Array, c20: Array) -> tuple[Array, Any, Array]:
        density = jnp.stack(jnp.broadcast_arrays(self.offset - c2, c20 + c2 * self.log_cell), -1)
        return density, jnp.stack([self.shape, jnp.full_like(self.shape, _VARIANCE_SHAPE)], -1), jnp.array(False)

    def at_edge_weights(self, weights: Float[Array, "*batch 2"]) -> tuple[Array, Array, Array]:
        power, variance = jnp.moveaxis(weights * self.periodogram, -1, 0)
        c2 = self.offset - power
        # Under this prior, the posterior mean of the variance is the measured one.
        return c2, variance - c2 * self.log_cell, log_prior(c2) - 2 * jnp.log(variance)

    def reported(self) -> dict[str, Any]:
        return {"c1": self.c1, **self.details}


def blank_unusable(values: Array, status: Array) -> Array:
    return jnp.where(status & UNUSABLE.value, np.nan, values)


def log_prior(c2: ArrayLike) -> Array:
    """Of "auto": a heavy tail, and a peak for even textures. No cascade has c2 > 0, but an interval may."""
    below, at, above = _PRIOR_SCALES
    tails = -2 * jnp.log1p((jnp.minimum(c2, 0) / below) ** 2) - (jnp.maximum(c2, 0) / above) ** 2 / 2
    return tails + jnp.log1p(3 / (1 + jnp.square(c2) / at**2))


@jax.jit
def log_likelihood(c2: ArrayLike, c20: ArrayLike, stats: Statistics) -> Float[Array, "..."]:
    """The Whittle log-likelihood of Combrexelle et al. (2015), equation (12), with its sign corrected:

        ln L = −Σ_j Σ_ω [ln φ_j(ω) + I_j(ω) / φ_j(ω)],    φ_j = c2 f_j + c20 g

    With `statistics(method="auto")` the sum has two weighted terms, and holds the errors of the instrument.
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
    dtype = jnp.result_type(c2, c20, stats.periodogram)
    density, weights, outside = stats.density(jnp.asarray(c2, dtype), jnp.asarray(c20, dtype))
    outside |= (density <= 0).any(-1)
    density = jnp.where(outside[..., None], 1.0, density)  # keeps gradients finite
    terms = weights * (jnp.log(density) + stats.periodogram / density)
    # On a CPU, jaxlib 0.10.2 gets a large batch of very short weighted sums wrong.
    total = terms[..., 0] + terms[..., 1] if terms.shape[-1] == 2 else terms.sum(-1)
    return -total - jnp.where(outside, jnp.inf, 0.0)


def numpyro_model(stats: Statistics, c2: ArrayLike | None = None, c20: ArrayLike | None = None) -> None:
    """A NumPyro model of the images behind `stats`.

    Alone, it gives each image a flat prior over the admissible (c2, c20) and records the sites "c2" and "c20".
    Given `c2` and `c20` from your own priors, it only adds the likelihood. With `statistics(method="auto")`, the
    model alone has the prior of `estimate` instead; under any prior, it allows for the instrument.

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
        c2, c20, prior = stats.at_edge_weights(weights)
        numpyro.deterministic("c2", c2)
        numpyro.deterministic("c20", c20)
        numpyro.factor("prior", prior.sum())
    if c2 is None or c20 is None:
        raise InputError("Give numpyro_model both c2 and c20, or neither.")
    numpyro.factor("whittle", log_likelihood(c2, c20, stats).sum())
