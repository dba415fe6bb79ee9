"""The speed of the CARMA fit and sampler."""

import time

import jax
import numpy as np
from scipy import linalg, optimize, signal

from benchmarks.carma.models import EXPERIMENTS
from benchmarks.reporting import QUICK, cases, print_header, print_row, run, timed
from jaxtex import carma
from jaxtex.carma.kriging import covariance

POPULATION = 200


def both_times(function, repeats):
    """Median seconds on the clock and of CPU, once warm."""
    function()
    times = []
    for _ in range(repeats):
        start = time.process_time()
        times.append((timed(function)[1], time.process_time() - start))
    return np.median(times, axis=0)


def axis_from(logs):
    a1, a0, b0 = np.exp(logs)
    return carma.Axis(np.roots([1, a1, a0]), [-b0])


def equation_14(logs, image):
    """−2 ln L for the order (2, 1) in NumPy, with the intensity profiled out."""
    total = 0.0
    for axis in map(axis_from, logs.reshape(2, 3)):
        poles = np.exp(axis.poles)
        alpha, lags = np.poly(poles).real, covariance(axis, np.arange(4.0), None)
        first, second = (alpha @ linalg.toeplitz(lags)[lag : lag + 3, :3] @ alpha for lag in (0, 1))
        if not first > 2 * abs(second):
            return np.inf
        beta = 2 * second / (first + np.sqrt(first**2 - 4 * second**2))
        roots, signs = np.append(poles, -beta), np.array([1, 1, -1])
        kappa = -(signs @ np.log(1 - np.outer(roots, roots) + 0j) @ signs).real
        total += image.shape[1] * kappa
        image = signal.lfilter(alpha, [1, beta], image, axis=0).T
    return total + image.size * (np.log(2 * np.pi * np.mean(image**2)) + 1)


def evolution(number=1, seconds=5 if QUICK else 300):
    """SciPy's differential evolution stands for the paper's genetic algorithm. It stops after `seconds` of CPU."""
    image = carma.simulate(EXPERIMENTS[number], 512)
    image -= image.mean()
    ours = both_times(lambda: carma.estimate(image), 5)[1]
    printed = carma.Model.from_result(carma.estimate(image, likelihood="whitening", margin=0))
    logs = np.log([[*np.poly(axis.poles).real[1:], -axis.zeros[0]] for axis in (printed.y, printed.x)])
    optimum, start, reached = equation_14(logs, image), time.process_time(), {}

    def watch(intermediate_result):
        for gap in (100, 1):
            if intermediate_result.fun < optimum + gap:
                reached.setdefault(gap, time.process_time() - start)
        return 1 in reached or time.process_time() - start > seconds

    bounds = np.log([(1e-2, 10), (1e-4, 10), (1e-1, 10)] * 2)
    population = np.random.default_rng(0).uniform(*bounds.T, (POPULATION, 6))
    found = optimize.differential_evolution(
        equation_14, bounds, (image,), init=population, tol=0, polish=False, callback=watch, seed=0
    )
    spent = time.process_time() - start
    with jax.enable_x64(True):
        model = carma.Model(*map(axis_from, found.x.reshape(2, 3)))
        unit, double = (float(carma.log_likelihood(carma.Model(model.y, model.x, scale), image)) for scale in (1, 2))
    quadratic = 4 * (double - unit) + 2 * image.size * np.log(2)
    exact = unit + (quadratic - image.size - image.size * np.log(quadratic / image.size)) / 2
    print_header(
        "our CPU s",
        "its CPU s",
        "ratio",
        "generations",
        "CPU s to within 100, 1",
        "its excess in (14)",
        "in the exact −2 ln L",
    )
    excess = 2 * (carma.estimate(image).log_likelihood.item() - exact)
    print_row(
        f"{ours:.3f}",
        f"{spent:.0f}",
        f"{spent / ours:.0f}",
        found.nit,
        reached,
        f"{found.fun - optimum:.2f}",
        f"{excess:.2f}",
    )


def sizes():
    print_header("side", "seconds", "ns a pixel")
    for side in cases((128, 512, 1024, 2048, 4096), 3):
        image = carma.simulate(EXPERIMENTS[1], side)
        seconds = both_times(lambda image=image: carma.estimate(image), 3)[0]
        print_row(side, f"{seconds:.2f}", f"{1e9 * seconds / side**2:.0f}")


def nuts():
    print_header(
        "experiment", "fit, s", "sample, s", "in fits", "in fits, by CPU time", "least bulk ESS", "least tail ESS"
    )
    for number, model in cases(EXPERIMENTS.items()):
        image = carma.simulate(model, 512)
        fit = both_times(lambda image=image: carma.estimate(image), 5)
        draws = both_times(lambda image=image: carma.sample(image), 1)
        result = carma.sample(image)
        sizes = (f"{result[name].item():.0f}" for name in ("ess_bulk", "ess_tail"))
        print_row(number, f"{fit[0]:.3f}", f"{draws[0]:.2f}", *(f"{ratio:.0f}" for ratio in draws / fit), *sizes)


def options():
    """Without a compilation cache, the first call shows what compiling costs."""
    jax.config.update("jax_enable_compilation_cache", False)
    image = carma.simulate(EXPERIMENTS[2], 512, nugget=0.01)
    print_header("options", "first call, s", "later calls, s")
    for chosen in cases(({}, {"aperture": True}, {"order": "bic"}, {"nugget": True}), 2):
        seconds = [timed(lambda chosen=chosen: carma.estimate(image, **chosen))[1] for _ in range(2)]
        print_row(chosen or "none", *(f"{value:.2f}" for value in seconds))


if __name__ == "__main__":
    run(options, sizes, nuts, evolution)
