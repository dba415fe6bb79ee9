"""Simulation-based calibration: the truth's rank among the draws should be uniform.

The samplers' priors are flat or nearly so. Truths come from a box, and draws outside it are dropped, which gives the
posterior under the prior that the truths came from.
"""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.stats import chisquare

from benchmarks.fbm.fields import crop
from benchmarks.reporting import many, print_header, print_row, run, save_picture
from jaxtex import carma, fbm, multifractal
from jaxtex.inference import SamplerSettings, sample_one
from jaxtex.multifractal.paper.spectral_density import spectral_density

FBM_BOX = {"H": (0.2, 0.8), "ln amplitude": (-0.5, 0.5), "noise": (0.3, 0.8)}
KEPT, BINS = 19, 10  # draws that rank a truth, and bins of the 20 ranks
ONE_CHAIN = {"chains": 1, "draws": 1000, "sampler": "lockstep"}


def whittle_model(truth, seed):
    """A periodogram drawn from the likelihood itself, so that only the sampler is on trial."""
    with jax.enable_x64(True):
        stats = multifractal.statistics(multifractal.simulate(128, -0.04))
        periodogram = np.random.default_rng(seed).exponential(truth @ spectral_density(stats.layout).basis)
    data, settings = replace(stats, periodogram=periodogram), SamplerSettings(1, 1000, 300, 0.9, "lockstep")
    sites = sample_one(multifractal.numpyro_model, data, seed, settings).sites
    return [sites["c2"], sites["c20"]]


def random_walks(method):
    def draws(truth, seed):
        image = multifractal.simulate(128, truth[0], seed=seed)
        return [multifractal.sample(image, method=method, seed=seed, **ONE_CHAIN).c2]

    return draws


def noisy_fbm(truth, seed, **camera):
    rng = np.random.default_rng(seed)
    image = np.exp(truth[1]) * crop(128, truth[0], rng) + rng.normal(0, truth[2], (128, 128))
    found = fbm.sample(image, seed=seed, **camera, **ONE_CHAIN)
    return [found.hurst, np.log(found.amplitude), found.noise]


def carma_texture(truth, seed):
    """For each axis: ln u and ln of v's share of its range, in s² + us + v, and ln of the zero. Then ln σ²."""
    axes = [
        carma.Axis(np.roots([1, u, share * (u**2 / 4 + np.pi**2)]), [-zero])
        for u, share, zero in np.exp(truth[:6]).reshape(2, 3)
    ]
    image = carma.simulate(carma.Model(*axes, np.exp(truth[6])), 96, seed=seed)
    found = carma.sample(image, sampler="lockstep", chains=1, draws=300, seed=seed)
    poles = found.pole_real + 1j * found.pole_imag
    u, v = -poles.sum("pole").real, poles.prod("pole").real
    each = u, v / (u**2 / 4 + np.pi**2), -found.zero_real.sum("zero")
    return np.log([*(values.sel(axis=axis) for axis in "yx" for values in each), found.intensity])


AXIS_BOX = {"ln u": np.log([0.3, 0.9]), "ln v": np.log([0.05, 0.2]), "ln zero": np.log([0.5, 1.5])}
STUDIES = {
    "multifractal, on its own likelihood": (whittle_model, 200, {"c2": (-0.06, -0.01), "c20": (0.3, 0.6)}),
    "multifractal hankel, on random walks": (random_walks("hankel"), 200, {"c2": (-0.1, -0.005)}),
    "multifractal auto, on random walks": (random_walks("auto"), 200, {"c2": (-0.1, -0.005)}),
    "fbm, stated camera": (partial(noisy_fbm, blur=0), 200, FBM_BOX),
    "fbm, unknown instrument": (noisy_fbm, 200, FBM_BOX),
    "carma": (
        carma_texture,
        300,
        {f"{name}, {axis}": ends for axis in "yx" for name, ends in AXIS_BOX.items()} | {"ln σ²": (-1, 1)},
    ),
}


def ranks_of(sample, count, box):
    """Over (run, parameter). A run with too few draws in the box is left out."""
    (low, high), rng, ranks = np.transpose(list(box.values())), np.random.default_rng(0), []
    for seed in range(count):
        truth = rng.uniform(low, high)
        draws = np.reshape(sample(truth, seed), (len(box), -1)).T
        inside = draws[((low < draws) & (draws < high)).all(1)]
        if len(inside) >= KEPT:
            ranks.append((inside[np.linspace(0, len(inside) - 1, KEPT).astype(int)] < truth).sum(0))
    return np.array(ranks)


def ranks():
    figure = Figure((3 * len(STUDIES), 3), layout="constrained")
    print_header("sampler", "runs", "parameter", "within the middle 50%", "within 90%", "p of uniform ranks")
    for axes, (name, (sample, count, box)) in zip(figure.subplots(1, len(STUDIES)), STUDIES.items(), strict=True):
        found = ranks_of(sample, many(count), box)
        for parameter, each in zip(box, found.T, strict=True):
            counts = np.bincount(each * BINS // (KEPT + 1), minlength=BINS)
            shares = (f"{np.mean(abs(each - KEPT / 2) < share * (KEPT + 1) / 2):.0%}" for share in (0.5, 0.9))
            print_row(name, f"{len(found)} of {many(count)}", parameter, *shares, f"{chisquare(counts).pvalue:.2g}")
        axes.hist(found.ravel(), np.linspace(-0.5, KEPT + 0.5, BINS + 1), density=True)
        axes.axhline(1 / (KEPT + 1), color="black")
        axes.set(xlabel="rank of the truth", yticks=[])
        axes.set_title(name, fontsize="medium")
    save_picture(figure, "calibration")


if __name__ == "__main__":
    run(ranks)
