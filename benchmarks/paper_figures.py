"""The plots of the three papers. `flow.paper` has the flow figures, and `carma.accuracy` has Table 1."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from benchmarks.carma.models import EXPERIMENTS
from benchmarks.reporting import cases, many, print_header, print_row, run, save_picture, timed
from jaxtex import carma, fbm, multifractal, plot
from jaxtex.multifractal.layout import kept_frequencies
from jaxtex.multifractal.paper.spectral_density import spectral_density

METHODS = ("regression", "dft", "hankel", "auto")


def multifractal_spectra():
    """Figure 1 of Combrexelle et al. (2015): both spectral models over the mean periodogram of scale 2."""
    images = multifractal.simulate((many(100), 256, 256), -0.04)
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    for method, style in (("dft", "-"), ("hankel", "--")):
        stats = multifractal.statistics(images, method=method, scales=(2, 2))
        fit = multifractal.estimate(images, method=method, scales=(2, 2)).mean()
        shape = stats.layout.leader_shape(2)
        radius = 2 * np.pi * np.hypot(*kept_frequencies(shape)) / shape[0]
        model = np.array([fit.c2, fit.c20]) @ spectral_density(stats.layout).basis
        axes.loglog(np.sort(radius), model[np.argsort(radius)], style, label=method)
    axes.loglog(radius, stats.periodogram.mean(0), "k.", markersize=3, label="mean periodogram")
    axes.set(xlabel="|ω|", ylabel="spectral density of the log-leaders")
    axes.legend()
    save_picture(figure, "multifractal_spectra")


def multifractal_times():
    """Their figure 2: the time for one image."""
    print_header("N", *(f"{method}, ms" for method in METHODS))
    for side in cases((256, 512, 1024, 2048)):
        image = multifractal.simulate(side, -0.04).astype("f4")
        calls = [partial(multifractal.estimate, image, method=method) for method in METHODS]
        print_row(side, *(f"{1000 * np.median([timed(call)[1] for _ in range(6)][1:]):.0f}" for call in calls))


def multifractal_errors():
    """Their figure 3: mean, standard deviation and RMSE against c2, on random walks."""
    truths, figure = np.linspace(-0.1, -0.01, 10), Figure((11, 6), layout="constrained")
    for side, row in cases(zip((128, 256), figure.subplots(2, 3), strict=True)):
        images = [multifractal.simulate((many(100), side, side), c2, seed=seed) for seed, c2 in enumerate(truths)]
        row[0].plot(truths, truths, "k:")
        for method in METHODS:
            found = multifractal.estimate(np.float32(images), method=method).c2.values
            curves = found.mean(1), found.std(1), np.sqrt(np.mean((found - truths[:, None]) ** 2, 1))
            for axes, curve, title in zip(row, curves, ("mean", "standard deviation", "RMSE"), strict=True):
                axes.plot(truths, curve, ".-", label=method)
                axes.set(xlabel="c2", title=f"{title}, N = {side}")
        row[0].legend()
    save_picture(figure, "multifractal_errors")


def carma_textures():
    """Figure 1 of Bourquard et al. (2011)."""
    figure = Figure((9, 6.4), layout="constrained")
    for row, (number, model) in zip(figure.subplots(2, 3), EXPERIMENTS.items(), strict=True):
        for step, axes in enumerate(row, 1):
            axes.imshow(carma.simulate(model, 128, step=step), "gray")
            axes.set(title=f"experiment {number}, step {step}", xticks=[], yticks=[])
    save_picture(figure, "carma_textures")


def fbm_denoising():
    """Figures 5.1 and 5.2 of Héas et al. (2011): H = 0 at 23.4 dB. `fbm.restoration` has the other methods."""
    clean = fbm.simulate(128, 0)
    noisy = np.random.default_rng(1).normal(clean, np.ptp(clean) * 10 ** (-23.4 / 20))
    save_picture(plot.show(fbm.restore(noisy)), "fbm_denoising")


if __name__ == "__main__":
    run(multifractal_spectra, multifractal_times, multifractal_errors, carma_textures, fbm_denoising)
