"""The debiased Whittle likelihood of H, amplitude and noise, and a NumPyro model around it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxtex.fbm.roughness.reduction import HURST_NODES, Statistics
from jaxtex.status import UNUSABLE

LOWEST_HURST, LOWEST_ALIASED_HURST, HIGHEST_HURST = -0.5, 0.02, 4.0
# Normal priors on H and on ln(amplitude / scale). They matter only when noise hides the field.
PRIOR_MEAN, PRIOR_SD = np.array([0.5, 0.0]), np.array([2.0, 5.0])

_CATMULL_ROM = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2


@jax.jit
def log_likelihood(
    hurst: ArrayLike, amplitude: ArrayLike, noise: ArrayLike, stats: Statistics, *, aliased: ArrayLike = False
) -> Array:
    """The log-likelihood of one set of parameters, less that of a perfect fit:

        ln L = −Σ_b n_b [P_b / μ_b − 1 − ln(P_b / μ_b)]

    P_b is the power in a bin, and μ_b its mean under the density amplitude² |k|^−(2H+2) + noise². `aliased` adds the
    aliases of point samples. The value is −inf unless −0.5 ≤ H ≤ 4 (0.02 ≤ H if aliased), and NaN for an unusable
    image.

    >>> from jaxtex import fbm
    >>> stats = fbm.statistics(fbm.simulate((64, 64), 0.5, amplitude=1))
    >>> bool(fbm.log_likelihood(0.5, 1.0, 0.0, stats) > fbm.log_likelihood(0.8, 1.0, 0.0, stats))
    True
    """
    lowest = lowest_hurst(aliased)
    inside = jnp.clip(hurst, lowest, HIGHEST_HURST)
    mean = expected_power(inside, amplitude / stats.scale, noise / stats.scale, stats, aliased)
    value = jnp.where(inside == hurst, -deviances(mean, stats).sum() / 2, -jnp.inf)
    return jnp.where(stats.status & UNUSABLE.value, jnp.nan, value)


def numpyro_model(
    stats: Statistics,
    hurst: ArrayLike | None = None,
    amplitude: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    *,
    aliased: ArrayLike = False,
) -> None:
    """A NumPyro model of the image behind `stats`.

    A parameter that you pass, as a number or from your own prior, is used as it is. The others get the priors of
    `estimate` and are recorded as the sites "hurst", "amplitude" and "noise".

    >>> import numpyro
    >>> from jaxtex import fbm
    >>> stats = fbm.statistics(fbm.simulate((64, 64), 0.5))
    >>> sites = numpyro.handlers.trace(numpyro.handlers.seed(fbm.numpyro_model, 0)).get_trace(stats, noise=0.0)
    >>> "hurst" in sites, "noise" in sites
    (True, False)
    """
    # NumPyro takes a second to import, and `estimate` does not need it.
    import numpyro
    from numpyro.distributions import LogNormal, TruncatedNormal, Uniform

    if hurst is None:
        prior = TruncatedNormal(PRIOR_MEAN[0], PRIOR_SD[0], low=lowest_hurst(aliased), high=HIGHEST_HURST)
        hurst = numpyro.sample("hurst", prior)
    if amplitude is None:
        relative = numpyro.sample("relative_amplitude", LogNormal(PRIOR_MEAN[1], PRIOR_SD[1]))
        amplitude = numpyro.deterministic("amplitude", relative * stats.scale)
    if noise is None:
        # With a sign, a noise of 0 is an ordinary point. On a log scale it would be a long tail, which mixes slowly.
        signed = numpyro.sample("signed_noise", Uniform(-highest_noise(stats), highest_noise(stats)))
        noise = numpyro.deterministic("noise", abs(signed) * stats.scale)
    numpyro.factor("whittle", log_likelihood(hurst, amplitude, noise, stats, aliased=aliased))


def expected_power(
    hurst: ArrayLike, amplitude: ArrayLike, noise: ArrayLike, stats: Statistics, aliased: ArrayLike
) -> Array:
    """The mean of `stats.power`. `amplitude` and `noise` are in units of `stats.scale`."""
    aliases = jnp.exp(_interpolate(stats.log_aliases, hurst)) / jnp.maximum(hurst, LOWEST_ALIASED_HURST)
    field = jnp.exp(_interpolate(stats.log_law, hurst)) + aliases * aliased
    return field * jnp.square(amplitude) + stats.white * jnp.square(noise)


def deviances(mean: Array, stats: Statistics) -> Array:
    # A strictly periodic pattern leaves bins empty.
    ratio = jnp.maximum(stats.power / mean, jnp.finfo(mean.dtype).eps)
    return 2 * stats.counts * (ratio - 1 - jnp.log(ratio))


def lowest_hurst(aliased: ArrayLike) -> Array:
    return jnp.where(aliased, LOWEST_ALIASED_HURST, LOWEST_HURST)


def noise_alone(stats: Statistics) -> Array:
    """The noise level that best explains the image with no field at all, in units of `stats.scale`."""
    return jnp.sqrt(jnp.average(stats.power / stats.white, weights=stats.counts))


def highest_noise(stats: Statistics) -> Array:
    """The end of the noise's flat prior, far above what the image allows."""
    return 2 * jnp.sqrt(stats.power.sum() / stats.white.sum())


def _interpolate(table: Array, hurst: ArrayLike) -> Array:
    """A local cubic, so that rounding error in the steepest spectra stays at their own nodes."""
    position = (jnp.asarray(hurst, table.dtype) - float(HURST_NODES[0])) / float(HURST_NODES[1] - HURST_NODES[0])
    node = jnp.clip(jnp.floor(position), 1, len(HURST_NODES) - 3)
    fraction, rows = position - node, _CATMULL_ROM.astype(table.dtype)
    weights = rows[0] + fraction * (rows[1] + fraction * (rows[2] + fraction * rows[3]))
    return (weights[:, None] * table[node.astype(int) + jnp.arange(-1, 3)]).sum(0)
