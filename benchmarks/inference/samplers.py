"""The samplers beside each other, by the second and by the evaluation, and beside the quadrature or a long run."""

import time
from functools import partial

import numpy as np
import pywt
import xarray as xr

from benchmarks.carma.models import EXPERIMENTS
from benchmarks.fbm.fields import crop
from benchmarks.reporting import cases, many, print_header, print_row, run
from jaxtex import carma, fbm, multifractal
from jaxtex.inference import diagnose
from jaxtex.inference.draws import SAMPLERS

TRUTHS = (0, -0.02, -0.04, -0.08)
RUNS, REFERENCE_RUNS = 4, 8


def cpu_timed(function):
    start = time.process_time()
    value = function()
    return value, time.process_time() - start


def noisy_fbm(count, side):
    rng = np.random.default_rng(9)
    return np.array([crop(side, 0.5, rng) + rng.normal(0, 0.4, (side, side)) for _ in range(count)])


def moments(runs):
    """The mean and the sd of draws over (chain, draw), and the Monte Carlo error of each."""
    draws = xr.concat(runs, "chain", coords="minimal", compat="override").values
    squares = (draws - draws.mean()) ** 2
    sizes = [diagnose([values], np.zeros(draws.shape))["ess_bulk"] for values in (draws, squares)]
    return np.array([draws.mean(), draws.std()]), [draws.std(), squares.std() / draws.std() / 2] / np.sqrt(sizes)


def one_posterior():
    walk, exact = multifractal.simulate(128, -0.04, seed=9), {}
    posteriors = {
        "c2": (partial(multifractal.sample, walk), lambda draws: draws.c2),
        'c2, `"hankel"`': (partial(multifractal.sample, walk, method="hankel"), lambda draws: draws.c2),
        "H": (partial(fbm.sample, noisy_fbm(1, 128)[0]), lambda draws: draws.hurst),
        "CARMA's zero": (
            partial(carma.sample, carma.simulate(EXPERIMENTS[1], 64, seed=9)),
            lambda draws: draws.zero_real[..., 0, 0],
        ),
    }
    for name, method in zip(posteriors, ("auto", "hankel"), strict=False):
        found = multifractal.estimate(walk, method=method)
        exact[name] = np.array([found.c2, found.c2_sd]), 0
    errors = "error of the mean", "of the sd"
    print_header("posterior", "sampler", "ESS a CPU second", "for 1,000 evaluations", *errors, "not converged")
    for name, (sample, watched) in cases(posteriors.items()):
        longer = (watched(sample(sampler="nuts", seed=100 + seed)) for seed in range(many(REFERENCE_RUNS)))
        reference, its_error = exact.get(name) or moments(list(longer))
        for sampler in SAMPLERS:
            runs, seconds = zip(
                *(cpu_timed(partial(sample, sampler=sampler, seed=seed)) for seed in range(many(RUNS))), strict=True
            )
            sizes, costs = np.array([(each.ess_bulk, each.evaluations) for each in runs]).T
            found, error = moments([watched(each) for each in runs])
            gaps = (f"{gap:+.1f}" for gap in (found - reference) / np.hypot(error, its_error))
            rates = sizes[1:].sum() / sum(seconds[1:]), 1000 * sizes.sum() / costs.sum()  # the first call compiles
            failed = sum(bool(each.r_hat > 1.01 or min(each.ess_bulk, each.ess_tail) < 400) for each in runs)
            print_row(name, sampler, *(f"{rate:.0f}" for rate in rates), *gaps, f"{failed} of {len(runs)}")


def batches():
    """NumPyro's rate does not depend on the batch, so it gets an eighth of the patches."""
    each = {
        multifractal: multifractal.simulate((many(128), 64, 64), -0.04, seed=3),
        fbm: noisy_fbm(many(16), 64),
        carma: carma.simulate(EXPERIMENTS[1], (many(16), 64, 64), seed=3),
    }
    print_header("family", "patches", "lockstep, over `wavedec2`", "its ESS a CPU second", "over NumPyro's NUTS")
    for family, patches in cases(each.items()):
        rates = []
        for sampler, some in (("nuts", patches[: max(len(patches) // 8, 2)]), ("lockstep", patches)):
            family.sample(patches[:1], sampler=sampler)
            draws, seconds = cpu_timed(partial(family.sample, some, sampler=sampler))
            rates.append(draws.ess_bulk.sum().item() / seconds)
        transform = np.median([cpu_timed(partial(pywt.wavedec2, patches, "db2", level=2))[1] for _ in range(5)])
        cells = f"{seconds / transform:.0f}", f"{rates[1]:.0f}", f"{rates[1] / rates[0]:.1f}"
        print_row(family.__name__.removeprefix("jaxtex."), len(patches), *cells)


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
    run(one_posterior, batches, agreement)
