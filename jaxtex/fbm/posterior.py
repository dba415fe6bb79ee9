"""The posterior of a power law behind a plain camera, for one spectrum.

Rivals explain the short waves: a band-limited field, point samples with their aliases, and a Gaussian blur. Each has
white noise.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtex.fbm.likelihood import (
    HIGHEST_HURST,
    LOWEST_ALIASED_HURST,
    LOWEST_HURST,
    PRIOR_MEAN,
    PRIOR_SD,
    density,
    misfits,
    mixed,
    sources,
)
from jaxtex.fbm.rings import RINGS, USUAL_EXPONENT, WAVENUMBERS, Spectrum

K = WAVENUMBERS[:RINGS]
TINY = 1e-30  # keeps the slope of a root finite

_SMOOTH, _ALIASED, _BLURRED = range(3)
# In deviance: what each rival must gain. Noise resembles aliases, and is the commoner of the two.
_EVIDENCE = np.array([0, 7, 9], np.float32)
_DOUBT = np.array([0, 2.5, 2], np.float32)  # in log-odds, for the error bars: a rival that loses may yet be true
_FIELD_EVIDENCE = 14.0  # over white noise alone
_TOLERANCE = 0.05  # rms, as a share of the power. A large image would otherwise be rejected for a trifle
_MISFIT_DEVIATIONS = 3.1  # a chance of 0.001
_CHANCE_DIP, _MODEL_DIP = 4.3, 1.2  # how far a ring may lie under the noise: in standard deviations, and as a factor
_WIDEST_BLUR = 0.4  # over the band's lowest wavenumber. It leaves two octaves damped by less than e^2.6
_MOST_COUNTS = 1e5  # the model is good to 0.3%


class Law(NamedTuple):
    """Amplitude and noise are in units of the spectrum's scale."""

    mean: Array  # H, amplitude, noise and the blur that a learnt instrument shows
    sd: Array
    peak: Array  # H, ln amplitude, noise² and blur²
    covariance: Array  # of the first two
    floor: Array  # the mean and the standard deviation of noise², if it had no bounds
    aliased: Array
    weights: Array  # (ring,): the counts that the fit relied on; 0 outside the band
    misfit: Array  # (ring,)
    accepted: Array  # whether one power law fits the band


class Weighed(NamedTuple):
    """Over rivals, but for the last four."""

    peak: Array
    covariance: Array
    mean: Array  # of the power
    costs: Array  # the deviance, with what the rival must gain
    weights: Array
    misfit: Array
    fits: Array
    best: Array


def usable_counts(spectrum: Spectrum) -> Array:
    """Power that lies in few directions varies more by chance, and the outermost rings lack some directions."""
    say = spectrum.sector_counts / (1 + spectrum.sector_counts / 100) * (np.pi > K)[:, None]
    totals = say.sum(0) + TINY
    pattern = (say * spectrum.sectors).sum(0) / totals
    spread = jnp.maximum(jnp.square(pattern - 1).mean() - (1 / (1 + totals)).mean(), 0)
    counts = spectrum.counts / (1 + spread)
    return counts / (1 + counts * (1 / _MOST_COUNTS + spread * (0.9 * np.pi < K)))


def highest_floor(spectrum: Spectrum) -> Array:
    """The most noise variance that the weakest ring and the differences allow."""
    least = _gamma_quantile(spectrum.counts, -_CHANCE_DIP)
    return _MODEL_DIP * jnp.minimum(spectrum.power / jnp.maximum(least, 1e-6), 1.25 * spectrum.ceiling).min()


@partial(jax.jit, static_argnames=("blurs", "even"))
def fit_law(spectrum: Spectrum, counts: Array, given: Array, *, blurs: bool, even: bool = True) -> Law:
    """`given` holds H, ln amplitude and noise², with NaN for each that is to be estimated."""
    rivals, dtype, ceiling = np.arange(2 + blurs), counts.dtype, highest_floor(spectrum)
    free = jnp.append(jnp.isnan(given), blurs)
    fixed = jnp.append(jnp.where(free[:3], 0, given), 0)
    units = jnp.ones(4, dtype).at[2].set(ceiling)  # so that no bound depends on the pixels
    widest = (_WIDEST_BLUR / jnp.where(counts > 0, K, np.pi).min()) ** 2 * (rivals == _BLURRED)
    lowest = [[LOWEST_ALIASED_HURST if rival == _ALIASED else LOWEST_HURST, -30, 0, 0] for rival in rivals]
    lower = jnp.asarray(np.array(lowest), dtype)
    upper = jnp.stack(jnp.broadcast_arrays(HIGHEST_HURST, 30, 1, widest), 1)
    upper = jnp.where(free, upper, lower).astype(dtype)

    def resolved(parameters: Array) -> Array:
        return jnp.where(free, parameters * units, fixed)

    def expected(parameters: Array, rival: Array) -> Array:
        hurst, log_amplitude, floor, blur = resolved(parameters)
        return mixed(spectrum.mixing, sources(hurst, log_amplitude, blur, rival == _ALIASED)) + floor

    barred = (rivals == _ALIASED) & ~free[0] & (fixed[0] < LOWEST_ALIASED_HURST)
    start = jax.vmap(partial(_start, spectrum, counts))(rivals == _BLURRED) / units
    found = weigh(
        expected, spectrum.power, counts, start, (lower, upper), jnp.where(barred, 1e9, _EVIDENCE[rivals]), even
    )
    peaks, covariances, best = resolved(found.peak), found.covariance * units * units[:, None], found.best

    score = (found.weights * (spectrum.power / found.mean - 1) / found.mean).sum(1)
    means, sds, floors = jax.vmap(_moments, (0, 0, 0, None))(peaks, covariances, score, ceiling)
    chance = jax.nn.softmax(_DOUBT[rivals] - found.costs / 2)[:, None]
    # Aliases that cannot be told from noise count as noise.
    apart = jnp.where((chance > 1e-9) & ((np.arange(3) < 2) | (rivals != _ALIASED)[:, None]), means - means[best], 0)
    sd = jnp.sqrt(sds[best] ** 2 + added(chance * apart * apart) + TINY) * free[:3]

    noise_alone = (found.weights * spectrum.power).sum() / (found.weights.sum() + TINY)
    gain = (
        found.weights * (misfits(noise_alone + TINY, spectrum.power) - misfits(found.mean[best], spectrum.power))
    ).sum()
    too_flat = free[0] & (peaks[best, 0] - sd[0] / 2 <= LOWEST_HURST)
    return Law(
        mean=jnp.append(means[best], 0),
        sd=jnp.append(sd, 0),
        peak=peaks[best],
        covariance=covariances[best, :2, :2],
        floor=floors[best],
        aliased=best == _ALIASED,
        weights=found.weights,
        misfit=found.misfit,
        accepted=found.fits & (gain > _FIELD_EVIDENCE) & ~too_flat,
    )


def widest_band(spectrum: Spectrum, counts: Array, given: Array) -> Array:
    """Cut half an octave from the end that is nearer to the worst ring, until one law fits. All rings if none does."""
    spectrum, counts, given = jax.lax.stop_gradient((spectrum, counts, given))
    octaves = np.log2(np.minimum(K, np.pi))

    def ends(inside: Array) -> tuple[Array, Array]:
        return jnp.where(inside, octaves, np.inf).min(), jnp.where(inside, octaves, -np.inf).max()

    def attempt(state: Any) -> Any:
        inside = state[0]
        law, (low, high) = fit_law(spectrum, counts * inside, given, blurs=False), ends(inside)
        is_long = jnp.asarray(octaves)[law.misfit.argmax()] < (low + high) / 2
        narrower = inside & jnp.where(is_long, octaves > low + 0.3, octaves < high - 0.3)
        low, high = ends(narrower)
        return jnp.where(law.accepted, inside, narrower), law.accepted, ~law.accepted & (high - low > 1.6)

    inside, accepted, _ = jax.lax.while_loop(lambda state: state[2], attempt, (counts > 0, False, spectrum.status == 0))
    return inside | ~accepted


def unmixed(spectrum: Spectrum, field: Array, weighted: Array, floor: Any, known: Any) -> tuple[Array, Array]:
    """The density in each ring without the window's leaks, and the share of the ring's power that it makes up.

    `field` and `weighted` are a rough model's `density` and `sources`. A `known` floor is taken off like a leak.
    """
    parts, kept = spectrum.mixing * weighted, jnp.where(known, 0, floor)
    near = abs(np.arange(RINGS)[:, None] - np.arange(len(WAVENUMBERS))) <= 2
    mean = parts.sum(1) + floor
    share, ratio = ((parts * near).sum(1) + kept) / mean, spectrum.power / mean
    return (field[:RINGS] + kept + TINY) * jnp.maximum(1 + (ratio - 1) / jnp.maximum(share, 0.3), ratio / 5), share


def unmixed_by(law: Law, spectrum: Spectrum, noise_is_known: Any) -> tuple[Array, Array]:
    hurst, log_amplitude, floor, blur = law.peak
    field, weighted = (form(hurst, log_amplitude, blur, law.aliased) for form in (density, sources))
    return unmixed(spectrum, field, weighted, floor, noise_is_known)


def added(terms: Any) -> Array:
    """Along a short first axis. In a large batch, jaxlib 0.10 miscompiles such sums of products."""
    return sum(terms[1:], terms[0])


def line(terms: Any, heights: Array, weights: Array, ridge: Any = 1e-3) -> tuple[Array, Array]:
    """Weighted least squares on `terms` (term, ring): the coefficients and their covariance."""
    covariance = inverse((terms[:, None] * terms * weights).sum(-1) + np.eye(len(terms), dtype=np.float32) * ridge)
    return added(covariance * (terms * weights * heights).sum(-1)[:, None]), covariance


def inverse(matrix: Array) -> Array:
    """Gauss-Jordan sweeps, which a positive matrix allows without pivoting. LAPACK would take one matrix at a time."""
    least, indices = 10 * jnp.finfo(matrix.dtype).eps * abs(jnp.diagonal(matrix)) + 1e-12, np.arange(len(matrix))

    def sweep(index: Any, matrix: Array) -> Array:
        here, row = indices == index, matrix[index]
        edge = jnp.where(here, -1, row)
        return jnp.where(here[:, None] | here, 0, matrix) - edge[:, None] * (
            edge / jnp.maximum(row[index], least[index])
        )

    return -jax.lax.fori_loop(0, len(matrix), sweep, matrix, unroll=len(matrix) < 3)


def weigh(
    expected: Callable[[Array, Array], Array],
    power: Array,
    counts: Array,
    start: Array,
    bounds: tuple[Any, Any],
    evidence: Any,
    even: bool = True,
    steps: int = 10,
) -> Weighed:
    """Fit each rival, from its row of `start`, and allow for rings that scatter by more than chance.

    That widens the error bars. With `even` it also gives the rings a more equal say in a second fit, so that H is the
    slope over the whole band. Otherwise the short waves, which are the most numerous, set it.
    """
    rivals, inside = np.arange(len(start)), counts > 0
    freedom = jnp.maximum(inside.sum() - (bounds[0] < bounds[1]).sum(1), 1).astype(counts.dtype)
    say, chance = counts / (1 + counts * _TOLERANCE**2), 1 / jnp.maximum(counts, 1e-3)

    def one_round(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Weighed]:
        start, scatter = state
        weights = counts / (1 + counts * scatter)

        def fit(rival: Array, start: Array, lower: Array, upper: Array) -> tuple[Array, ...]:
            return _maximise(lambda at: expected(at, rival), power, weights, start, lower, upper, steps)

        peak, covariance, mean, deviance = jax.vmap(fit)(jnp.asarray(rivals), start, *map(jnp.asarray, bounds))
        dispersion = jnp.maximum((deviance / freedom - jnp.sqrt(1 / freedom)).min(), 1)
        costs = deviance / dispersion + evidence
        best = jnp.argmin(costs)
        misfit, total = misfits(mean[best], power), (say * say).sum() + 1e-9
        # The variance that the rings have beyond chance, by the method of moments.
        excess = (say * say * (misfit - chance)).sum() - jnp.sqrt(2 * jnp.square(say * say * chance).sum() + TINY)
        fits = (say * misfit).sum() < freedom[best] * _gamma_quantile(freedom[best] / 2, _MISFIT_DEVIATIONS)
        found = Weighed(peak, covariance * dispersion, mean, costs, weights / dispersion, say * misfit, fits, best)
        return (peak, even * jnp.maximum(excess / total, 0)), found

    rounds = jax.lax.scan(one_round, (start.astype(counts.dtype), jnp.zeros((), counts.dtype)), length=2)[1]
    return jax.tree.map(lambda values: values[1], rounds)


def _maximise(
    expected: Callable[[Array], Array],
    power: Array,
    weights: Array,
    start: Array,
    lower: Array,
    upper: Array,
    steps: int,
) -> tuple[Array, Array, Array, Array]:
    """The mode of the posterior by damped Fisher scoring, with its covariance, mean power and deviance.

    Equal bounds hold a parameter fixed. Derivatives come from the condition that the score is 0, not from the steps.
    """
    identity = np.eye(len(start), dtype=np.float32)
    centre, precision = (np.pad(row, (0, len(start) - 2)).astype("f4") for row in (PRIOR_MEAN, np.power(PRIOR_SD, -2)))
    precision *= lower < upper

    def linearise(parameters: Array) -> tuple[Array, Array, Array, Array]:
        mean, along = jax.linearize(expected, parameters)
        slopes, offsets = jax.vmap(along)(identity.astype(start.dtype)) / mean, parameters - centre
        ratios = jnp.where(weights > 0, power / mean, 1)
        deviance = (weights * misfits(jnp.ones_like(mean), ratios)).sum() + added(precision * offsets**2)
        score = (slopes * (weights * (ratios - 1))).sum(1) - precision * offsets
        return deviance, score, (slopes[:, None] * (slopes * weights)).sum(2) + identity * (precision + 1e-4), mean

    def inverse_over(free: Array, information: Array) -> Array:
        both = free[:, None] & free
        return jnp.where(both, inverse(jnp.where(both, information, identity)), 0)

    def improve(_: int, state: tuple) -> tuple:
        best, trial, damping = state
        found = (trial, *linearise(trial)[:3])
        better = found[1] <= best[1] + 1e-6 * weights.sum()  # near the peak, rounding would decide
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), found, best)
        parameters, _deviance, score, information = best
        damping = jnp.where(better, damping / 8, jnp.maximum(10 * damping, 1e-2))
        free = jnp.where(score > 0, parameters < upper, parameters > lower)
        step = added(inverse_over(free, information * (1 + identity * damping)) * score[:, None])
        return best, jnp.clip(parameters + step, lower, upper), damping

    def solve(_: Any, start: Array) -> Array:
        untried = start, jnp.full((), np.inf, start.dtype), 0 * start, identity.astype(start.dtype)
        return jax.lax.fori_loop(0, steps, improve, (untried, start, jnp.full((), 0.05, start.dtype)))[0][0]

    def condition(parameters: Array) -> Array:
        return jnp.where((parameters > lower) & (parameters < upper), linearise(parameters)[1], 0)

    def solve_linear(change: Callable[[Any], Array], wanted: Array) -> Array:
        curvature = -jax.vmap(change)(identity.astype(start.dtype))
        return -added(inverse_over(jnp.diagonal(curvature) > 0, curvature) * wanted[:, None])

    peak = jax.lax.custom_root(condition, jnp.clip(jax.lax.stop_gradient(start), lower, upper), solve, solve_linear)
    deviance, _, information, mean = linearise(peak)
    return peak, inverse_over(lower < upper, information), mean, deviance


def _start(spectrum: Spectrum, counts: Array, blurred: Array) -> Array:
    """A regression of the logarithms, over the rings that stand above the weakest, which is taken for noise."""
    power = spectrum.power
    floor = 0.8 * (power * (1 + 3 / jnp.sqrt(spectrum.counts + 1e-24))).min()
    field = jnp.maximum(power - floor, 0.1 * power)
    # Measured against H = 0.5 as the window shows it, so that leaks do not bend the line.
    heights = jnp.log(field / mixed(spectrum.mixing, WAVENUMBERS**-USUAL_EXPONENT))
    terms = jnp.stack([-2 * np.log(K), 2 + 0 * K, -K * K * blurred])
    hurst, log_amplitude, blur = line(terms, heights, jnp.minimum(counts, 10) * (field / power) ** 2, 0.1)[0]
    return jnp.stack([0.5 + hurst, log_amplitude, floor, blur])


def _moments(peak: Array, covariance: Array, floor_score: Array, ceiling: Array) -> tuple[Array, Array, Array]:
    """The posterior means and standard deviations of H, amplitude and noise, and `Law.floor`.

    The noise often lies near 0, where its posterior is far from normal. The likelihood is nearly normal in its square,
    so that is integrated on a grid, and H and the amplitude follow it along their regression lines.
    """
    free = covariance[2, 2] > 0
    spread = jnp.sqrt(jnp.where(free, covariance[2, 2], 1))
    at, top = peak[2] / spread, ceiling / spread  # from here on, noise² is in units of its spread
    summit = at + jnp.where(free, spread * floor_score, 0)  # if it had no bounds
    reach = jnp.sqrt((summit - at) ** 2 + 4.5**2)
    low, high = (jnp.sqrt(jnp.where(free, jnp.clip(summit + side, 0, top), at) + TINY) for side in (-reach, reach))
    noises = low + (high - low) * (np.arange(24, dtype=np.float32) + 0.5) / 24
    weights, values = jax.nn.softmax(-((noises * noises - summit) ** 2) / 2), jnp.stack([noises, noises * noises])
    noise, floor = means = (weights * values).sum(1)
    noise_variance, floor_variance = (weights * (values - means[:, None]) ** 2).sum(1) * free

    slopes = covariance[:2, 2] / spread
    hurst, log_amplitude = peak[:2] + slopes * (floor - at)
    own = jnp.maximum(jnp.diagonal(covariance)[:2] - slopes * slopes, 0)
    hurst_sd, relative_sd = jnp.sqrt(own + slopes * slopes * floor_variance + TINY)
    amplitude = jnp.exp(log_amplitude)
    return (
        jnp.stack([jnp.clip(hurst, LOWEST_HURST, HIGHEST_HURST), amplitude, noise * jnp.sqrt(spread)]),
        jnp.stack([hurst_sd, amplitude * relative_sd, jnp.sqrt(noise_variance * spread + TINY)]),
        jnp.stack([summit * spread, spread]),
    )


def _gamma_quantile(shape: Array, deviations: float) -> Array:
    """Over the mean, after Wilson and Hilferty (1931)."""
    variance = 1 / (9 * shape + 1e-6)
    return (1 - variance + deviations * jnp.sqrt(variance)) ** 3
