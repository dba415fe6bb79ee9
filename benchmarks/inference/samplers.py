"""NUTS beside Metropolis-within-Gibbs, emcee and the quadrature, in effective samples a second and in error."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.carma.models import EXPERIMENTS
from benchmarks.fbm.fields import crop
from benchmarks.inference.reference_samplers import Target, ensemble, metropolis_within_gibbs
from benchmarks.reporting import cases, many, print_header, print_row, run, timed
from jaxtex import carma, fbm, multifractal
from jaxtex.fbm.likelihood import PRIOR_MEAN, PRIOR_SD
from jaxtex.inference import diagnose
from jaxtex.multifractal.paper.spectral_density import spectral_density

TRUTHS = (0, -0.02, -0.04, -0.08)
TITLES = "posterior", "`estimate`", "NUTS", "Metropolis", "emcee", "NUTS / Metropolis", "NUTS / emcee"


def race(name, images, sample, estimate, target_of, watched):
    """Medians over the images. `watched` takes a result to the parameter that comes first in the target."""
    rng, rows = np.random.default_rng(0), []
    sample(images[0])
    for image in images:
        estimate(image)
        exact, exact_seconds = timed(partial(estimate, image))
        mean, sd = float(watched(exact, "")), float(watched(exact, "_sd"))
        draws, seconds = timed(partial(sample, image))
        rates, means = [float(draws.ess_bulk) / seconds], [float(watched(draws, "").mean())]
        target = target_of(image, exact)
        target.log_density(target.centre), target.log_densities(np.tile(target.centre, (8, 1)))
        for sampler in (metropolis_within_gibbs, ensemble):
            chains, seconds = timed(partial(sampler, target, rng))
            rates.append(diagnose(np.moveaxis(chains, -1, 0), np.zeros(chains.shape[:2]))["ess_bulk"] / seconds)
            means.append(chains[..., 0].mean())
        rows.append([exact_seconds, *rates, *((np.array(means) - mean) / sd)])
    rows = np.array(rows)
    rates, errors = rows[:, 1:4], np.sqrt(np.mean(rows[:, 4:] ** 2, 0))
    print_row(
        name,
        f"{1000 * np.median(rows[:, 0]):.0f} ms",
        *(f"{rate:.0f} ({error:.2f})" for rate, error in zip(np.median(rates, 0), errors, strict=True)),
        *(f"{np.median(x):.1f} ({x.min():.1f}–{x.max():.1f})" for x in (rates[:, :1] / rates[:, 1:]).T),
    )


def compiled(log_density, data, centre, widths):
    one, each = _jitted(log_density)
    return Target(
        lambda x: float(one(x, data)), lambda x: np.asarray(each(x, data)), np.array(centre), np.array(widths)
    )


@cache
def _jitted(log_density):
    return jax.jit(log_density), jax.jit(lambda points, data: jax.lax.map(lambda x: log_density(x, data), points))


def multifractal_target(image, exact):
    """In NumPy, which is quicker than a call of JAX for so little arithmetic."""
    stats = multifractal.statistics(image)
    periodogram, density = np.asarray(stats.periodogram), spectral_density(stats.layout)
    least, most = np.sort(density.edges[:, 1] / density.edges[:, 0])

    def log_density(point):
        c2, c20 = point
        if c20 <= least * c2 or c20 <= most * c2:
            return -np.inf
        spectrum = point @ density.basis
        return -(np.log(spectrum) + periodogram / spectrum).sum()

    centre, widths = np.array([exact.c2, exact.c20]), float(exact.c2_sd) * np.array([1, 3])
    return Target(log_density, lambda points: [log_density(point) for point in points], centre, widths)


def multifractals():
    jax.config.update("jax_enable_x64", True)
    verbs = [partial(verb, method="hankel") for verb in (multifractal.sample, multifractal.estimate)]
    print_header(*TITLES)
    for side in cases((64, 128, 512)):
        for c2 in cases((-0.04, 0)):
            images = multifractal.simulate((many(7), side, side), c2, seed=9)
            race(f"{side}², c2 = {c2}", images, *verbs, multifractal_target, lambda result, end: result[f"c2{end}"])


def fbm_density(point, stats):
    hurst, log_amplitude, noise = point
    prior = (
        -(
            ((jnp.array([hurst, log_amplitude - jnp.log(stats.scale)]) - np.array(PRIOR_MEAN)) / np.array(PRIOR_SD))
            ** 2
        ).sum()
        / 2
    )
    return jnp.where(noise > 0, prior + fbm.log_likelihood(hurst, jnp.exp(log_amplitude), noise, stats), -jnp.inf)


def fbm_target(image, exact):
    centre = exact.hurst, np.log(exact.amplitude), exact.noise
    widths = exact.hurst_sd, exact.amplitude_sd / exact.amplitude, exact.noise_sd
    return compiled(fbm_density, fbm.statistics(image), centre, widths)


def carma_density(point, stats):
    """The frequency and damping of each axis, its zero, and ln σ², under a flat prior. The data outweigh any prior."""
    y, x = (
        carma.Axis(jnp.array([-damping + 1j * frequency, -damping - 1j * frequency]), -zero[None])
        for frequency, damping, zero in point[:6].reshape(2, 3)
    )
    return carma.log_likelihood(carma.Model(y, x, jnp.exp(point[6])), stats)


def carma_target(image, exact):
    centre, widths = (
        abs(np.stack([exact[name + end][:, 0] for name in ("pole_imag", "pole_real", "zero_real")], 1)).ravel()
        for end in ("", "_sd")
    )
    centre, widths = [*centre, np.log(exact.intensity)], [*widths, exact.intensity_sd / exact.intensity]
    return compiled(carma_density, carma.statistics(image), centre, widths)


def other_families():
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(9)
    print_header(*TITLES)
    images = [crop(128, 0.5, rng) + rng.normal(0, 0.4, (128, 128)) for _ in range(many(4))]
    race("fbm, 128²", images, fbm.sample, fbm.estimate, fbm_target, lambda result, end: result[f"hurst{end}"])
    images = carma.simulate(EXPERIMENTS[1], (many(3), 256, 256), seed=9)
    verbs = carma.sample, carma.estimate
    race("carma, 256²", images, *verbs, carma_target, lambda result, end: result[f"pole_imag{end}"][..., 0, 0])


def agreement():
    print_header("N", "method", "images", "largest gap (sd)", "divergences", "largest R-hat", "flagged")
    for side, count in cases(((64, 25), (128, 10), (512, 2))):
        shape = many(count), side, side
        images = np.stack([multifractal.simulate(shape, c2, seed=seed) for seed, c2 in enumerate(TRUTHS)])
        for method in ("hankel", "auto"):
            exact, draws = multifractal.estimate(images, method=method), multifractal.sample(images, method=method)
            gaps = abs(draws.c2.mean(("chain", "draw")) - exact.c2) / exact.c2_sd
            faults = int(draws.divergences.sum()), f"{draws.r_hat.max():.3f}", int((draws.status != 0).sum())
            print_row(side, method, gaps.size, f"{gaps.max():.3f}", *faults)


if __name__ == "__main__":
    run(multifractals, other_families, agreement)
