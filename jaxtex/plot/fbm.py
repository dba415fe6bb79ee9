"""Pictures of an fBm estimate, of its draws and of a restoration."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from jaxtex.plot import panels
from jaxtex.results import item_label, summarise_draws
from jaxtex.status import UNUSABLE, flag_names

_MOST_ROWS = 3
_RINGS = 32
_LONGEST_SIDE = 2048  # pixels that go into a spectrum


def draw(result: xr.Dataset, image: xr.DataArray | None, title: str | None) -> Figure:
    if "restored" in result:
        figure, note = _draw_restorations(result)
        title = " ".join(filter(None, [title, note]))
    else:
        figure = _draw_estimates(result, image)
    if title:
        figure.suptitle(title, parse_math=False)
    return figure


def _draw_estimates(result: xr.Dataset, image: xr.DataArray | None) -> Figure:
    summary = summarise_draws(result)
    with_chains = "draw" in result.dims and result.status.ndim == 0
    with_image = image is not None and image.ndim == 2
    figure, (row,) = panels.grid(1, with_image + 1 + with_chains)
    if image is not None and with_image:
        panels.draw_image(row[0], image)
    if with_chains:
        panels.draw_chains(row[-2], row[-1], result.hurst, summary, "H")
    else:
        if "hurst_low" not in summary:
            reach = 1.96 * summary.hurst_sd
            summary = summary.assign(hurst_low=summary.hurst - reach, hurst_high=summary.hurst + reach)
        panels.draw_intervals(row[-1], summary, "hurst", "H")
    return figure


def _draw_restorations(result: xr.Dataset) -> tuple[Figure, str]:
    """A row for each of the first usable images, and a note if that leaves some out."""
    dims, status = result.status.dims, result.status.values
    indices = sorted(np.ndindex(status.shape), key=lambda index: bool(status[index] & UNUSABLE.value))[:_MOST_ROWS]
    height, width = result.restored.shape[-2:]
    figure, grid = panels.grid(len(indices), 3 + ("restored_sd" in result), max(height / width, 0.8))
    for index, row in zip(indices, grid, strict=True):
        item = result.isel(dict(zip(dims, index, strict=True)))
        for axes, name in zip(row[:-1], ("observed", "restored", "restored_sd"), strict=False):
            panels.draw_image(axes, item[name])
        row[0].set_title(", ".join(filter(None, ["before", item_label(result, dims, index)])), parse_math=False)
        row[1].set_title(", ".join(["after", *flag_names(int(item.status))]))
        row[1].images[0].set_clim(row[0].images[0].get_clim())
        if "restored_sd" in item:
            row[2].set_title("standard deviation")
            row[2].images[0].set(cmap="magma", clim=(0, np.nan_to_num(item.restored_sd.values.max(), nan=1)))
            figure.colorbar(row[2].images[0], ax=row[2], shrink=0.85)
        if not int(item.status) & UNUSABLE:
            _draw_spectra(row[-1], item)
    return figure, f"({len(indices)} of {status.size} images)" * (len(indices) < status.size)


def _draw_spectra(axes: Axes, item: xr.Dataset) -> None:
    restored, observed = item.restored.values, item.observed.values
    known = np.isfinite(observed)
    before = "before" if known.all() else "before, with the holes filled"
    for label, pixels in ((before, np.where(known, observed, restored)), ("after", restored)):
        frequency, power = _ring_spectrum(pixels)
        axes.loglog(frequency, power, ".-", label=label, linewidth=1)
    hurst, noise = float(item.hurst), float(item.noise)
    limits = axes.get_ylim()
    law = float(item.amplitude) ** 2 * frequency ** (-2 * hurst - 2)
    axes.loglog(frequency, law, "k--", linewidth=1, label=f"H = {hurst:.3f} ± {float(item.hurst_sd):.3f}")
    if noise > 0:
        axes.axhline(noise**2, color="grey", linestyle=":", label=f"noise {noise:.3g}")
    axes.set(xlabel="|k| (radians a pixel)", ylabel="spectral density", title="spectra", ylim=limits)
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.legend(frameon=False, fontsize="small")


def _ring_spectrum(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The density in rings, by a Hann window on the middle of the image."""
    starts = [max(side - _LONGEST_SIDE, 0) // 2 for side in image.shape]
    pixels = image[starts[0] : starts[0] + _LONGEST_SIDE, starts[1] : starts[1] + _LONGEST_SIDE].astype(float)
    window = np.outer(*map(np.hanning, pixels.shape))
    power = abs(np.fft.rfft2((pixels - np.average(pixels, weights=window)) * window)) ** 2 / (window**2).sum()
    radius = 2 * np.pi * np.hypot(np.fft.fftfreq(pixels.shape[0])[:, None], np.fft.rfftfreq(pixels.shape[1]))
    edges = np.geomspace(4 * np.pi / min(pixels.shape), np.pi, _RINGS + 1)
    counts, radii, powers = (np.histogram(radius, edges, weights=weights)[0] for weights in (None, radius, power))
    filled = counts > 0
    return radii[filled] / counts[filled], powers[filled] / counts[filled]
