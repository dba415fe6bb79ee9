"""The pictures that open the guides to texture."""

import numpy as np
from matplotlib.cbook import get_sample_data
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from docs.pictures.panels import row, show
from jaxtex import carma, fbm, multifractal, plot

RIPPLES = carma.Model(carma.Axis([-0.2 + 1j, -0.2 - 1j], [-1]), carma.Axis([-0.08 + 0.2j, -0.08 - 0.2j], [-1]))
STREAKS = carma.Model(carma.Axis([-0.02, -0.05], [-3]), carma.Axis([-0.2 + 1j, -0.2 - 1j], [-1]))


def intermittency() -> Figure:
    figure = Figure((10, 5.4), layout="constrained")
    for (above, below), c2 in zip(figure.subplots(2, 4).T, (0, -0.02, -0.04, -0.08), strict=True):
        image = multifractal.simulate(256, c2, hurst=0.5, seed=3)
        found, slope = multifractal.estimate(image), np.hypot(*np.gradient(image))
        show(above, image, f"c2 = {c2:g}\nmeasured {found.c2:.4f} ± {found.c2_sd:.4f}".replace("-", "−"))
        show(below, slope, "its local contrast", "magma", vmin=0, vmax=4 * slope.mean())
    return figure


def draws() -> Figure:
    image = multifractal.simulate(128, -0.04)
    return plot.show(multifractal.sample(image), image=image)


def roughness() -> Figure:
    figure = Figure((10, 4), layout="constrained")
    for (above, below), hurst in zip(figure.subplots(2, 4, height_ratios=(3, 1)).T, (0.1, 0.4, 0.7, 1), strict=True):
        surface = fbm.simulate(256, hurst, seed=4)
        found = fbm.estimate(surface)
        show(above, surface, f"H = {hurst:g}\nmeasured {found.hurst:.2f} ± {found.hurst_sd:.2f}", "cividis")
        below.plot(surface[128], "k", linewidth=0.7)
        below.set(xticks=[], yticks=[], xlim=(0, 255), xlabel="heights along the middle row")
    return figure


def restoration() -> Figure:
    terrain = get_sample_data("jacksboro_fault_dem.npz")["elevation"][:128, :128].astype(float)
    rows, columns = np.indices(terrain.shape)
    observed = np.random.default_rng(0).normal(terrain, 25)
    observed[np.hypot(rows - 50, columns - 70) < 9] = np.nan
    result, (figure, axes) = fbm.restore(observed), row(4, 2.6)
    heights = {"terrain": terrain, "with 25 m of noise and a hole": observed, "restored": result.restored}
    for one, (title, values) in zip(axes, heights.items(), strict=False):
        show(one, values, title, "cividis", vmin=terrain.min(), vmax=terrain.max())
    show(axes[3], result.restored_sd, "its error bar, m", "magma", bar=True, vmin=0, vmax=result.restored_sd.max())
    return figure


def poles() -> Figure:
    figure, axes = row(4, 3)
    for one, step in zip(axes, (1, 1.5, 2.5), strict=False):
        image = carma.simulate(RIPPLES, 128, step=step)
        pole = carma.estimate(image, step=step).sel(axis="y").isel(pole=0)
        show(one, image[:64, :64], f"pixels of size {step:g}")
        frequency, errors = abs(pole.pole_imag), {"xerr": 2 * pole.pole_real_sd, "yerr": 2 * pole.pole_imag_sd}
        axes[3].errorbar(-pole.pole_real, frequency, **errors, fmt="o", label=f"size {step:g}")
    axes[3].plot(0.2, 1, "k+", markersize=14, label="truth", zorder=3)
    axes[3].set(xlabel="decay rate", ylabel="frequency", xlim=(0.1, 0.3), ylim=(0.9, 1.1), box_aspect=1)
    axes[3].set_title("the pole along y, ±2 sd", fontsize="medium")
    axes[3].legend(fontsize="x-small", ncols=2, loc="upper center")
    return figure


def segmentation() -> Figure:
    models, (figure, axes) = {"ripples": RIPPLES, "streaks": STREAKS}, row(4)
    examples = {name: carma.simulate(model, 96) for name, model in models.items()}
    rows, columns = np.indices((128, 128))
    disc = np.hypot(rows - 64, columns - 64) < 40
    outside, inside = (carma.simulate(model, 128, step=2, seed=1) for model in models.values())
    mosaic = np.where(disc, inside / inside.std(), outside / outside.std())
    for one, (name, image) in zip(axes, examples.items(), strict=False):
        show(one, image, f"example: {name}")
    show(axes[2], mosaic, "a scene with pixels twice as large")
    labels = carma.segment(mosaic, examples, step=2, example_step=1, aperture=False).label
    show(axes[3], labels, "its labels, and the true outline", "cividis", vmin=0, vmax=1)
    axes[3].contour(disc, [0.5], colors="red", linewidths=1)
    return figure


def regions() -> Figure:
    rows, columns = np.indices((256, 256)) + 250 * gaussian_filter(
        np.random.default_rng(0).normal(size=(2, 256, 256)), (0, 16, 16)
    )
    centres, truths = ((68, 68), (88, 188), (188, 108)), (0.2, 0.5, 0.8)
    labels, image = np.zeros((256, 256), int), fbm.simulate(256, 0.5, amplitude=1)
    for label, ((y, x), hurst) in enumerate(zip(centres, truths, strict=True), 1):
        labels[np.hypot(rows - y, columns - x) < 52] = label
        image = np.where(labels == label, fbm.simulate(256, hurst, amplitude=1, seed=label), image)
    result, (figure, axes) = fbm.estimate(image, regions=labels), row(3, 3.3)
    show(axes[0], image, "an image")
    show(axes[1], np.where(labels, labels, np.nan), "its label image", "tab10", vmin=0.5, vmax=10.5)
    for label, (y, x) in enumerate(centres, 1):
        axes[1].text(x, y, str(label), color="white", size="x-large", ha="center", va="center")
        found = result.sel(region=label)
        axes[2].errorbar(label, found.hurst, 1.96 * found.hurst_sd, fmt="o")
    axes[2].plot(result.region, truths, "k_", markersize=24, label="truth")
    axes[2].set(xticks=result.region, xlim=(0.5, 3.5), xlabel="region", ylabel="H", box_aspect=1)
    axes[2].set_title("an estimate for each, with its 95% interval", fontsize="medium")
    axes[2].legend(loc="upper left")
    return figure
