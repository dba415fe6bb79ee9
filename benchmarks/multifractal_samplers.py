"""NUTS against the quadrature, and against the paper's sampler."""

import warnings

import jax
import numpy as np

import jaxtex
from benchmarks.metropolis import metropolis_within_gibbs
from benchmarks.reporting import print_header, print_row, timed
from jaxtex import multifractal
from jaxtex.inference import diagnose
from jaxtex.multifractal.spectral_density import spectral_density

TRUTHS = (0, -0.02, -0.04, -0.08)


def agreement(side, method, count):
    images = np.stack([multifractal.simulate((count, side, side), c2, seed=seed) for seed, c2 in enumerate(TRUTHS)])
    exact, draws = multifractal.estimate(images, method=method), multifractal.sample(images, method=method)
    gaps = abs(draws.c2.mean(("chain", "draw")) - exact.c2) / exact.c2_sd
    print_row(
        side,
        method,
        gaps.size,
        f"{gaps.max():.3f}",
        int(draws.divergences.sum()),
        f"{draws.r_hat.max():.3f}",
        int((draws.status != 0).sum()),
    )


def effective_rates(image, rng):
    """Bulk ESS a second of each sampler, from four chains of 1,000 draws. NUTS is timed from pixels to Dataset."""
    draws, nuts_seconds = timed(lambda: multifractal.sample(image, method="hankel"))
    with jax.enable_x64(True):
        stats = multifractal.statistics(image)
    periodogram, density = np.asarray(stats.periodogram), spectral_density(stats.layout)
    chains, seconds = timed(lambda: np.array([metropolis_within_gibbs(periodogram, density, rng) for _ in range(4)]))
    effective = diagnose(np.moveaxis(chains, -1, 0), np.zeros(chains.shape[:2], bool))["ess_bulk"]
    return float(draws.ess_bulk) / nuts_seconds, effective / seconds


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxtex.StatusWarning)
    print_header("N", "method", "images", "largest gap (sd)", "divergences", "largest R-hat", "flagged")
    for side, count in ((64, 25), (128, 10), (512, 2)):
        for method in ("hankel", "auto"):
            agreement(side, method, count)
    print_header("N", "c2", "NUTS (ESS/s)", "Metropolis (ESS/s)", "ratio (range)")
    rng = np.random.default_rng(0)
    for side in (64, 128, 512):
        for c2 in TRUTHS:
            images = multifractal.simulate((7, side, side), c2, seed=9)
            rates = np.array([effective_rates(image, rng) for image in images])
            ratios = rates[:, 0] / rates[:, 1]
            spread = f"{np.median(ratios):.0f} ({ratios.min():.0f}–{ratios.max():.0f})"
            print_row(side, c2, *(f"{rate:.0f}" for rate in np.median(rates, axis=0)), spread)
