"""Fit one band of each image, with the batch in the last axis.

Three rivals explain the short waves: a band-limited field, point samples with their aliases, and a blur.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtex import camera
from jaxtex.camera.fitting import inverse
from jaxtex.fbm.roughness import likelihood
from jaxtex.fbm.roughness.likelihood import HIGHEST_HURST, LOWEST_ALIASED_HURST, LOWEST_HURST, PRIOR_MEAN, PRIOR_SD
from jaxtex.fbm.roughness.reduction import Statistics
from jaxtex.fbm.roughness.rings import UNSEEN_RINGS

SMOOTH, ALIASED, BLURRED = range(3)

_RIVALS = np.arange(3)[:, None]
_PRIOR_MEAN, _PRIOR_PRECISION, _IS_SHAPE = np.array(
    [[*PRIOR_MEAN, 0, 0, 0], [*PRIOR_SD**-2, 0, 0, likelihood.SHAPE_SD**-2], [0, 0, 0, 0, 1]]
)[..., None, None]
_IS_BLUR = np.array([False, False, True])[:, None, None]  # among the terms of the regression that starts the fit
_ALIAS_EVIDENCE = 7.0  # in deviance. Noise resembles aliases, and is the commoner of the two
_BLUR_EVIDENCE = (2.0, 140.0, 16.0)  # the least, its rise with the error of H, and the most
_DAMPED = 0.5  # of the power that an unblurred fit expects
_DOUBT = np.array([0.0, 2.5, 2.0])[:, None]  # in log-odds, for the error bars: a rival that loses may yet be true
_UNKNOWN_TAIL = 0.05  # a blur that damps the power by e^−x is known to this times x², whatever its shape
_FIELD_EVIDENCE = 14.0  # in deviance, over white noise alone
_TOLERANCE = 0.05  # rms, as a share of the power. A large image would otherwise be rejected for a trifle
_MISFIT_DEVIATIONS = 3.1  # a chance of 0.001
_WIDEST_BLUR = 0.4  # over the band's lowest wavenumber. It leaves two octaves damped by less than e^2.6
_NEAR_BOUND = 0.5  # in standard deviations
_STEPS = 8  # of Fisher scoring, in each of two rounds
_FULL_SAY = 10  # a ring's count, in the regression that starts the fit
_NOISE_NODES = (np.arange(24)[:, None, None] + 0.5) / 24
_NOISE_REACH = 4.5  # in standard deviations


class BandFit(NamedTuple):
    mean: Array  # H, amplitude, noise and blur. The second and third are in units of the statistics' scale
    sd: Array
    peak: Array  # H, ln amplitude, noise², blur² and the shape of `field_density`
    blur_spread: Array  # the standard deviation of blur², if it was fitted; otherwise 0
    rival: Array
    weights: Array  # (seen ring,): the counts that the fit relied on; 0 outside the band
    at_bound: Array
    accepted: Array  # whether one power law fits the band


@jax.jit
def fit_band(stats: Statistics, inside: Array, given: Array, even: Array) -> BandFit:
    """`inside` marks the rings of the band, and `given` holds the four parameters, with NaN for each to estimate.

    A misfit widens the error bars. With `even` it also gives the rings a more equal say, so that H is the slope over
    the whole band. Otherwise the short waves, which are the most numerous, set it.
    """
    counts, ceiling = jnp.where(inside, stats.counts, 0), likelihood.highest_floor(stats)
    lower, upper = _bounds(stats, inside, given, ceiling)
    free, by_rival = lower < upper, jax.tree.map(lambda field: field[..., None, :], stats)
    freedom = jnp.maximum(inside.sum(0) - free[:4].sum(0), 1).astype(counts.dtype)
    barred = ((_RIVALS == BLURRED) & ~free[3]) | ((_RIVALS == ALIASED) & (upper[0] < LOWEST_ALIASED_HURST))

    def expected(parameters: Array) -> Array:
        hurst, log_amplitude, floor, blur, shape = parameters
        kinds = _RIVALS == ALIASED, _RIVALS == BLURRED
        field = likelihood.field_density(hurst, log_amplitude, blur, shape, by_rival, *kinds)
        return (by_rival.mixing * field).sum(1) + floor

    def one_round(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple]:
        start, scatter = state
        weights = counts / (1 + counts * scatter)
        centre, unit = likelihood.shape_prior(start[3], free[3])
        units = jnp.where(_IS_SHAPE, unit, 1)
        fit = camera.fit_spectrum(
            expected,
            by_rival.power,
            weights[:, None],
            start,
            prior_mean=_PRIOR_MEAN + _IS_SHAPE * centre,
            prior_precision=_PRIOR_PRECISION / (units * units),
            lower=lower * units,
            upper=upper,
            steps=_STEPS,
        )
        deviance = jnp.where(barred | jnp.isnan(fit.deviance), np.inf, fit.deviance)
        dispersion = jnp.maximum((deviance / freedom - jnp.sqrt(1 / freedom)).min(0), 1)
        mean = expected(fit.parameters)
        costs = deviance / dispersion + _evidence(deviance / dispersion, fit, stats, inside, mean[:, SMOOTH])
        best = jnp.argmin(costs, 0) == _RIVALS
        _, _, floor, blur, _ = _of(best, fit.parameters)
        damping = blur * stats.wavenumbers[:-UNSEEN_RINGS] ** 2 * jnp.isnan(given[3])
        tail = _UNKNOWN_TAIL * damping**2 * (1 - floor / _of(best, mean))
        misfits = _of(best, likelihood.misfits(mean, by_rival.power))
        # The variance that the rings have beyond chance, by the method of moments.
        say = counts / (1 + counts * _TOLERANCE**2)
        excess = (say * say * (misfits - 1 / (counts + ~inside))).sum(0) / ((say * say).sum(0) + 1e-9)
        found = fit._replace(deviance=deviance), costs, dispersion, best, mean, weights, (say * misfits).sum(0)
        chance = jnp.sqrt(2 * ((say * say / (counts + ~inside)) ** 2).sum(0)) / ((say * say).sum(0) + 1e-9)
        return (fit.parameters, even * jnp.maximum(excess - chance, 0) + tail * tail), found

    start = jnp.clip(_start(stats, counts, free[3]), lower, upper)
    _, rounds = jax.lax.scan(one_round, (start, jnp.zeros_like(counts)), length=2)
    fit, costs, dispersion, best, mean, weights, misfit = jax.tree.map(lambda values: values[1], rounds)

    floor_score = (weights[:, None] * (by_rival.power / mean - 1) / mean).sum(0)
    means, sds = _moments(fit, floor_score, dispersion, upper[2])
    chance = jax.nn.softmax(_DOUBT - costs / 2, 0)
    # Aliases that cannot be told from noise count as noise.
    rivals_count = (np.arange(3)[:, None, None] < 2) | (_RIVALS != ALIASED)
    peaks = jnp.stack([fit.parameters[0], jnp.exp(fit.parameters[1]), jnp.sqrt(fit.parameters[2])])
    apart = jnp.where(_RIVALS == BLURRED, peaks - _of(best, peaks)[:, None], means - _of(best, means)[:, None])
    apart = jnp.where(rivals_count & (chance > 0), apart, 0)
    sd = jnp.sqrt(_of(best, sds) ** 2 + (chance * apart * apart).sum(1))

    peak, blurred = _of(best, fit.parameters), best[BLURRED]
    blur, spread = jnp.sqrt(peak[3]), jnp.sqrt(fit.covariance[3, 3, BLURRED] * dispersion)
    # Where none is found, two standard deviations reach the most blur that the image could hide.
    hidden = jnp.sqrt(fit.parameters[3, BLURRED] + 2 * spread) / 2
    blur_sd = jnp.where(blurred, jnp.minimum(spread / (2 * blur), hidden), hidden)

    noise_alone = (weights * stats.power).sum(0) / weights.sum(0)
    gain = (weights * likelihood.misfits(noise_alone, stats.power)).sum(0) - _of(best, fit.deviance)
    freedom, fitted = _of(best, freedom), free[0, SMOOTH]
    fits = (misfit < freedom * likelihood.gamma_quantile(freedom / 2, _MISFIT_DEVIATIONS)) & (gain > _FIELD_EVIDENCE)
    too_flat = fitted & (peak[0] - _NEAR_BOUND * sd[0] <= LOWEST_HURST)
    too_blurred = blurred & (peak[3] >= upper[3, BLURRED])
    return BandFit(
        mean=jnp.concatenate([_of(best, means), blur[None]]),
        sd=jnp.concatenate([sd, blur_sd[None] * free[3, BLURRED]]),
        peak=peak,
        blur_spread=spread * blurred,
        rival=jnp.argmax(best, 0),
        weights=weights / dispersion,
        at_bound=fitted & ((peak[0] <= _of(best, lower[0])) | (peak[0] >= HIGHEST_HURST)),
        accepted=fits & ~too_flat & ~too_blurred,
    )


def _evidence(deviance: Array, fit: camera.SpectrumFit, stats: Statistics, inside: Array, smooth: Array) -> Array:
    """The deviance that each rival must gain over the band-limited field, whose mean power is `smooth`."""
    # A blur that is not there costs more, the less H is then known.
    least, rise, most = _BLUR_EVIDENCE
    for_blur = jnp.minimum(least + rise * jnp.sqrt(fit.covariance[0, 0, BLURRED]), most)
    # Waves too short for the band may show that there is one.
    shorter = jnp.where(np.arange(len(inside))[:, None] < inside.argmax(0), stats.counts, 0)
    for_blur = jnp.where((shorter * (stats.power / smooth - _DAMPED)).sum(0) < 0, 1, for_blur)
    # With more noise it can also mimic aliases, which need no parameter.
    for_blur += jnp.clip(deviance[SMOOTH] - deviance[ALIASED], 0, _ALIAS_EVIDENCE)
    return jnp.where(_RIVALS == BLURRED, for_blur, _ALIAS_EVIDENCE * (_RIVALS == ALIASED))


def _of(best: Array, values: Array) -> Array:
    return jnp.where(best, values, 0).sum(-2)


def _bounds(stats: Statistics, inside: Array, given: Array, ceiling: Array) -> tuple[Array, Array]:
    """Over (parameter, rival, image). Equal bounds hold a parameter fixed."""
    hurst, amplitude, noise, blur = given
    lowest_k = jnp.where(inside, stats.wavenumbers[:-UNSEEN_RINGS], np.pi).min(0)
    fits_blur = (_RIVALS == BLURRED) & jnp.isnan(blur)
    fits_shape = fits_blur | (_RIVALS == SMOOTH)
    ranges = [
        (hurst, np.where(_RIVALS == ALIASED, LOWEST_ALIASED_HURST, LOWEST_HURST), HIGHEST_HURST),
        (jnp.log(amplitude / stats.scale), -50.0, 50.0),
        ((noise / stats.scale) ** 2, 0.0, ceiling),
        (blur * blur, 0.0, fits_blur * (_WIDEST_BLUR / lowest_k) ** 2),
        (np.nan, fits_shape * likelihood.LOWEST_SHAPE, fits_shape * likelihood.HIGHEST_SHAPE),
    ]
    zeros = jnp.zeros((len(_RIVALS), len(ceiling)), ceiling.dtype)
    fixed, lower, upper = (jnp.stack([end + zeros for end in ends]) for ends in zip(*ranges, strict=True))
    return jnp.where(jnp.isnan(fixed), lower, fixed), jnp.where(jnp.isnan(fixed), upper, fixed)


def _start(stats: Statistics, counts: Array, blurred: Array) -> Array:
    """A regression of the logarithms, over the rings that stand above the weakest, which is taken for noise."""
    floor = 0.8 * (stats.power * (1 + 3 / jnp.sqrt(stats.counts + 1e-12))).min(0)
    field = jnp.maximum(stats.power - floor, 0.1 * stats.power)
    weights = jnp.minimum(counts, _FULL_SAY) * (field / stats.power) ** 2
    # Measured against H = 0.5 as the window shows it, so that leaks do not bend the line.
    heights, k = jnp.log(field / (stats.mixing / stats.wavenumbers**3).sum(1)), stats.wavenumbers[:-UNSEEN_RINGS]
    terms = jnp.stack([-2 * jnp.log(k), 2 + 0 * k, -k * k])
    ridge = np.eye(3)[..., None, None] * jnp.where(_IS_BLUR & ~blurred, 1e9, 0.1)
    covariance = inverse((terms[:, None] * terms * weights).sum(2)[:, :, None] + ridge)
    hurst, log_amplitude, blur = (covariance * (terms * weights * heights).sum(1)[:, None]).sum(1)
    return jnp.stack([0.5 + hurst, log_amplitude, floor + 0 * blur, blur, 0 * blur])


def _moments(fit: camera.SpectrumFit, floor_score: Array, dispersion: Array, ceiling: Array) -> tuple[Array, Array]:
    """The posterior means and standard deviations of H, amplitude and noise.

    The noise often lies near 0, where its posterior is far from normal. The likelihood is nearly normal in its square,
    so that is integrated on a grid, and H and the amplitude follow it along their regression lines.
    """
    peak, covariance = fit.parameters[:3], fit.covariance[:3, :3]
    free = covariance[2, 2] > 0
    variance = jnp.where(free, covariance[2, 2], 1)
    summit = peak[2] + variance * floor_score  # if it had no bounds
    reach = jnp.sqrt((summit - peak[2]) ** 2 + _NOISE_REACH**2 * variance * dispersion)
    low, high = (jnp.sqrt(jnp.where(free, jnp.clip(summit + side, 0, ceiling), peak[2])) for side in (-reach, reach))
    noises = low + (high - low) * _NOISE_NODES
    weights = jax.nn.softmax(-((noises * noises - summit) ** 2) / (2 * variance * dispersion), 0)
    values = jnp.stack([noises, noises * noises])
    noise, floor = means = (weights * values).sum(1)
    noise_variance, floor_variance = (weights * (values - means[:, None]) ** 2).sum(1) * free

    slopes = covariance[:2, 2] / variance
    hurst, log_amplitude = peak[:2] + slopes * (floor - peak[2])
    own = jnp.stack([covariance[0, 0], covariance[1, 1]]) - slopes * slopes * variance
    hurst_sd, relative_sd = jnp.sqrt(jnp.maximum(own, 0) * dispersion + slopes * slopes * floor_variance)
    amplitude = jnp.exp(log_amplitude)
    return (
        jnp.stack([jnp.clip(hurst, LOWEST_HURST, HIGHEST_HURST), amplitude, noise]),
        jnp.stack([hurst_sd, amplitude * relative_sd, jnp.sqrt(noise_variance)]),
    )
