"""The debiased Whittle likelihood of H, amplitude, noise and blur, and a NumPyro model around it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxtex import camera
from jaxtex.data.status import UNUSABLE
from jaxtex.fbm.roughness.reduction import Statistics
from jaxtex.fbm.roughness.rings import alias_terms

LOWEST_HURST, LOWEST_ALIASED_HURST, HIGHEST_HURST = -0.5, 0.02, 4.0
# Normal priors on H and on ln(amplitude / scale). They matter only when noise hides the field.
PRIOR_MEAN, PRIOR_SD = np.array([0.5, 0.0]), np.array([2.0, 5.0])
# No blur is quite Gaussian. In units of its variance, a narrow one on the grid has a shape of about −0.6, and a box one
# of about that variance. The prior of the shape is normal, and centred between a box and a Gaussian.
SHAPE_PER_VARIANCE, SHAPE_SD, LOWEST_SHAPE, HIGHEST_SHAPE = 0.5, 0.7, -1.3, 100.0
_FAINT_BLUR = 0.05  # a variance

_CHANCE_DIP, _MODEL_DIP = 4.3, 1.2  # how far a ring may lie under the noise: in standard deviations, and as a factor


@jax.jit
def log_likelihood(
    hurst: ArrayLike, amplitude: ArrayLike, noise: ArrayLike, stats: Statistics, *, aliased: ArrayLike = False
) -> Array:
    """The log-likelihood of one set of parameters, less that of a perfect fit:

        ln L = −Σ_b n_b [P_b / μ_b − 1 − ln(P_b / μ_b)]

    P_b is the power in a ring, and μ_b its mean under the density amplitude² |k|^−(2H+2) + noise². `aliased` adds the
    aliases of point samples. The value is −inf unless −0.5 ≤ H ≤ 4 (0.02 ≤ H if aliased), and NaN for an unusable
    image.

    >>> from jaxtex import fbm
    >>> stats = fbm.statistics(fbm.simulate((64, 64), 0.5, amplitude=1))
    >>> bool(fbm.log_likelihood(0.5, 1.0, 0.0, stats) > fbm.log_likelihood(0.8, 1.0, 0.0, stats))
    True
    """
    inside = jnp.clip(hurst, lowest_hurst(aliased), HIGHEST_HURST)
    mean = expected_power(inside, amplitude / stats.scale, noise / stats.scale, stats, aliased)
    value = jnp.where(inside == hurst, -(stats.counts * misfits(mean, stats.power)).sum() / 2, -jnp.inf)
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

    parameters = sample_parameters(hurst, amplitude, noise, stats.scale, jnp.sqrt(highest_floor(stats)), aliased)
    numpyro.factor("whittle", log_likelihood(*parameters, stats, aliased=aliased))


def sample_parameters(
    hurst: Any, amplitude: Any, noise: Any, scale: ArrayLike, highest_noise: Array, aliased: ArrayLike
) -> tuple[Array, Array, Array]:
    """Draw those that are None from their priors. `highest_noise` is in units of `scale`."""
    import numpyro
    from numpyro.distributions import LogNormal, TruncatedNormal, Uniform

    if hurst is None:
        prior = TruncatedNormal(PRIOR_MEAN[0], PRIOR_SD[0], low=lowest_hurst(aliased), high=HIGHEST_HURST)
        hurst = numpyro.sample("hurst", prior)
    if amplitude is None:
        relative = numpyro.sample("relative_amplitude", LogNormal(PRIOR_MEAN[1], PRIOR_SD[1]))
        amplitude = numpyro.deterministic("amplitude", relative * scale)
    if noise is None:
        # With a sign, a noise of 0 is an ordinary point. On a log scale it would be a long tail, which mixes slowly.
        signed = numpyro.sample("signed_noise", Uniform(-highest_noise, highest_noise))
        noise = numpyro.deterministic("noise", abs(signed) * scale)
    return hurst, amplitude, noise


def expected_power(
    hurst: ArrayLike, amplitude: ArrayLike, noise: ArrayLike, stats: Statistics, aliased: ArrayLike
) -> Array:
    """The mean of `stats.power`. `amplitude` and `noise` are in units of `stats.scale`."""
    field = field_density(jnp.asarray(hurst, stats.power.dtype), 0, 0, 0, stats, aliased)
    return (stats.mixing * field).sum(1) * jnp.square(amplitude) + jnp.square(noise)


def field_density(
    hurst: Array, log_amplitude: Any, blur: Any, shape: Any, stats: Statistics, aliased: Any, blurred: Any = False
) -> Array:
    """In each ring, without the noise. `blur` is a variance. Any axes of a batch come last.

    If the blur is unknown, which `blurred` says, `shape` adds to it for the short waves. Otherwise `shape` tells how
    pixels that are not square sample their long side: it is 1 at a point, and −1 for a mean over it.
    """
    squared = stats.wavenumbers * stats.wavenumbers
    ring_blur = blur + shape * (blurred * squared / (squared + np.pi**2))
    picked, averaged = jnp.where(blurred, 0, stats.folds)
    level = 2 * log_amplitude + shape * ((shape + 1) * picked + (shape - 1) * averaged) / 2
    law = camera.spectrum(level, 2 * hurst + 2, ring_blur, 0, stats.wavenumbers)
    positive = jnp.maximum(hurst, LOWEST_ALIASED_HURST / 2)
    exponent = sum(term * row for term, row in zip(alias_terms(positive), stats.aliases, strict=True))
    return law * (1 + jnp.exp(exponent) * (aliased / positive))


def shape_prior(blur: Array, blurred: Any) -> tuple[Array, Array]:
    """Its mean, and the unit of its width, near a blur of this variance. Scaled by the blur itself, the shape would
    bend the likelihood into a valley that fits and chains follow only slowly."""
    unit = jnp.where(blurred, jnp.maximum(blur, _FAINT_BLUR), 1)
    return SHAPE_PER_VARIANCE * unit * unit * blurred, unit


def misfits(mean: Array, power: Array) -> Array:
    """The deviance of each ring, for a count of 1. While small, it is the square of the relative error."""
    ratio = power / mean
    return 2 * (ratio - 1 - jnp.log(ratio))


def lowest_hurst(aliased: ArrayLike) -> Array:
    return jnp.where(aliased, LOWEST_ALIASED_HURST, LOWEST_HURST)


def highest_floor(stats: Statistics) -> Array:
    """The most noise variance that the weakest ring allows, in or out of the band. It ends the noise's flat prior."""
    least = gamma_quantile(stats.counts, -_CHANCE_DIP)
    return jnp.minimum(_MODEL_DIP * stats.power / jnp.maximum(least, 1e-6), 1e6).min(0)


def gamma_quantile(shape: Array, deviations: float) -> Array:
    """Over the mean, after Wilson and Hilferty (1931)."""
    variance = 1 / (9 * shape + 1e-6)
    return (1 - variance + deviations * jnp.sqrt(variance)) ** 3
