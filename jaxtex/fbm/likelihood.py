"""The debiased Whittle likelihood of H, amplitude and noise, and a NumPyro model around it."""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxtex.data.status import UNUSABLE
from jaxtex.fbm.rings import STEPS, USUAL_EXPONENT, WAVENUMBERS, Values

PARAMETERS = ("hurst", "amplitude", "noise")
LOWEST_HURST, LOWEST_ALIASED_HURST, HIGHEST_HURST = -0.5, 0.02, 4.0
# Normal priors on H and on ln(amplitude / scale). They matter only when noise hides the field.
PRIOR_MEAN, PRIOR_SD = (0.5, 0.0), (2.0, 5.0)


class Statistics(NamedTuple):
    """The mean of `power` is `mixing` times the field's density, plus the noise, in units of `scale`².

    A learnt instrument's gain is part of `mixing`, and its errors have been taken off `counts`. So has its noise,
    which is then known apart from H: its square is normal about `floor`.
    """

    power: Values  # (ring,)
    counts: Values  # (ring,): the shape of each power's gamma law; 0 where a ring is not to be used
    mixing: Values  # (ring, source)
    floor: Values
    floor_sd: Values  # 0 if the rings are to tell the noise
    highest_noise: Values  # it ends the noise's flat prior
    scale: Values
    status: Values


@jax.jit
def log_likelihood(
    hurst: ArrayLike, amplitude: ArrayLike, noise: ArrayLike, stats: Statistics, *, aliased: ArrayLike = False
) -> Array:
    """The log-likelihood of one set of parameters, less that of a perfect fit:

        ln L = −Σ_b n_b [P_b / μ_b − 1 − ln(P_b / μ_b)]

    P_b is the power in a ring, and μ_b its mean under the density amplitude² |k|^−(2H+2) + noise², seen through the
    instrument. The counts n_b allow for what is not known of that instrument. `aliased` adds the aliases of point
    samples, unless a learnt instrument holds them already. The value is −inf unless −0.5 ≤ H ≤ 4 (0.02 ≤ H if
    aliased), and NaN for an unusable image.

    >>> from jaxtex import fbm
    >>> stats = fbm.statistics(fbm.simulate((64, 64), 0.5, amplitude=1))
    >>> bool(fbm.log_likelihood(0.5, 1.0, 0.0, stats) > fbm.log_likelihood(0.8, 1.0, 0.0, stats))
    True
    """
    inside, learnt = jnp.clip(hurst, lowest_hurst(aliased), HIGHEST_HURST), stats.floor_sd > 0
    mean = expected_power(inside, amplitude / stats.scale, noise / stats.scale, stats, aliased)
    apart = jnp.where(learnt, jnp.square(noise / stats.scale) - stats.floor, 0) / jnp.where(learnt, stats.floor_sd, 1)
    value = -((stats.counts * misfits(mean, stats.power)).sum() + apart * apart) / 2
    return jnp.where(stats.status & UNUSABLE.value, jnp.nan, jnp.where(inside == hurst, value, -jnp.inf))


def numpyro_model(
    stats: Statistics,
    hurst: ArrayLike | None = None,
    amplitude: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    *,
    aliased: ArrayLike = False,
) -> None:
    """A NumPyro model of the image behind `stats`. It carries the errors of the instrument under any prior.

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
        signed = numpyro.sample("signed_noise", Uniform(-stats.highest_noise, stats.highest_noise))
        noise = numpyro.deterministic("noise", abs(signed) * stats.scale)
    numpyro.factor("whittle", log_likelihood(hurst, amplitude, noise, stats, aliased=aliased))


def expected_power(
    hurst: ArrayLike, amplitude: ArrayLike, noise: ArrayLike, stats: Statistics, aliased: ArrayLike
) -> Array:
    """The mean of `stats.power`. `amplitude` and `noise` are in units of `stats.scale`."""
    stated, hurst = stats.floor_sd == 0, jnp.asarray(hurst, stats.power.dtype)
    field = mixed(stats.mixing, sources(hurst, 0, 0, stated & aliased))
    return field * jnp.square(amplitude) + jnp.where(stated, jnp.square(noise), 0)


def mixed(mixing: Array, field: Any) -> Array:
    return (mixing * field).sum(-1)


def density(hurst: Array, log_amplitude: Any, blur: Any = 0, aliased: Any = False) -> Array:
    """A² k^−(2H+2) exp(−blur k²) at `WAVENUMBERS`, with any aliases. `blur` is a variance."""
    law = jnp.exp(2 * log_amplitude - (2 * hurst + 2) * np.log(WAVENUMBERS) - blur * WAVENUMBERS**2)
    if aliased is False:
        return law
    positive = jnp.maximum(hurst, LOWEST_ALIASED_HURST / 2)
    exponent = sum(term * row for term, row in zip(_alias_terms(positive, jnp.log), _aliases(), strict=True))
    return law * (1 + jnp.where(aliased, jnp.exp(exponent) / positive, 0))


def sources(hurst: Array, log_amplitude: Any, blur: Any = 0, aliased: Any = False) -> Array:
    """What `mixing` acts on. It joins the sources by straight lines, which would lie above a steep density."""
    rise = jnp.square((2 * hurst + 2 - USUAL_EXPONENT + 2 * blur * WAVENUMBERS**2) * STEPS)
    return density(hurst, log_amplitude - rise / (24 + rise / 5), blur, aliased)


def misfits(mean: Array, power: Array) -> Array:
    """The deviance of each ring, for a count of 1. While small, it is the square of the relative error."""
    ratio = power / mean
    return 2 * (ratio - 1 - jnp.log(ratio))


def lowest_hurst(aliased: ArrayLike) -> Array:
    return jnp.where(aliased, LOWEST_ALIASED_HURST, LOWEST_HURST)


def _alias_terms(hurst: Any, log: Any) -> list[Any]:
    """Their weighted sum follows ln(H × aliases / law) to about 1%, and is far cheaper."""
    return [1, hurst, log(hurst + 0.2), log(hurst + 1.0)]


@cache
def _aliases() -> np.ndarray:
    """The weights (term, source), from the sum of |k + 2πm|^−(2H+2) within a circle and its integral beyond."""
    nodes, k = np.array([0.05, 0.4, 1.2, 3.2]), WAVENUMBERS.astype(float)[:, None]
    outside = np.arccos(np.minimum(np.pi / k, 1))  # the angle from an axis at which a ring enters the grid's square
    waves = k * np.exp(1j * (outside + (np.pi / 4 - outside) * (np.arange(6) + 0.5) / 6))
    shifts = 2 * np.pi * (np.arange(-6, 7)[:, None] + 1j * np.arange(-6, 7)).ravel()
    shifts = shifts[(shifts != 0) & (abs(shifts) < 12.2 * np.pi)]
    near = (abs(waves[..., None] + shifts) ** (-2 * nodes[:, None, None, None] - 2)).sum(-1).mean(-1)
    far = (4 * np.pi * (len(shifts) + 1)) ** -nodes / (4 * np.pi)
    logs = np.log(nodes[:, None] * near + far[:, None]) + (2 * nodes[:, None] + 2) * np.log(k.T)
    return np.linalg.solve(np.stack(np.broadcast_arrays(*_alias_terms(nodes, np.log)), 1), logs).astype(np.float32)
