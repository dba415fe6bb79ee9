"""Pictures of an fBm estimate, of its draws and of a restoration."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import NullFormatter
from scipy.ndimage import distance_transform_cdt

from jaxtex.data.results import is_map, item_label, summarise_draws
from jaxtex.data.status import UNUSABLE, flag_names
from jaxtex.plot import maps, panels


def draw(result: xr.Dataset, image: xr.DataArray | None, title: str | None) -> Figure:
    figure, note = _draw_restorations(result) if "restored" in result else _draw_roughness(result, image)
    if title or note:
        figure.suptitle(" ".join(filter(None, [title, note])), parse_math=False)
    return figure


# H: the spectrum of one image, the intervals of several, a map, or regions


_MAPS = {"hurst": ("magma", "H (lower: rougher)"), "hurst_sd": ("viridis", "standard deviation of H")}
_PANEL = (4.8, 4.8)  # inches
_BAND = "#fdf1d6"
_DEVIATIONS = 1.96  # of a 95% interval


def _draw_roughness(result: xr.Dataset, image: xr.DataArray | None) -> tuple[Figure, str]:
    """The figure, and a note if it leaves something out."""
    summary = summarise_draws(result)
    if "hurst_low" not in summary:
        reach = _DEVIATIONS * summary.hurst_sd
        summary = summary.assign(hurst_low=summary.hurst - reach, hurst_high=summary.hurst + reach)
    if is_map(summary):
        return maps.draw_maps(summary, image, _MAPS)
    image = None if image is None else image.squeeze([dim for dim in image.dims[:-2] if image.sizes[dim] == 1])
    if "spectrum_wavelength" in summary.attrs and summary.status.size == 1:
        return _draw_one(result.squeeze(result.status.dims), summary.squeeze(), image), ""
    if "region" in summary.dims:
        return maps.draw_regions(summary, image, "hurst", "H"), ""
    figure, grid = panels.grid(1, 1)
    panels.draw_intervals(grid[0, 0], summary, "hurst", "H")
    return figure, ""


def _draw_one(result: xr.Dataset, summary: xr.Dataset, image: xr.DataArray | None) -> Figure:
    names = ["image"] * (image is not None) + ["density", "trace"] * ("draw" in result.dims)
    size = (_PANEL[0] * (len(names) + 1.2), _PANEL[1])
    mosaic = [[*names, "spectrum"], [*names, "residuals"]]
    figure, axes = plt.subplot_mosaic(mosaic, figsize=size, height_ratios=[3, 1], layout="constrained")  # type: ignore[arg-type]
    if image is not None:
        panels.draw_image(axes["image"], image[(0,) * (image.ndim - 2)])
    if "density" in axes:
        panels.draw_chains(axes["density"], axes["trace"], result.hurst, summary, "H")
    _draw_spectrum(axes["spectrum"], axes["residuals"], summary)
    return figure


def _draw_spectrum(top: Axes, bottom: Axes, summary: xr.Dataset) -> None:
    wavelength, density, error, fit, law = (
        np.atleast_1d(summary.attrs[f"spectrum_{name}"]) for name in ("wavelength", "density", "error", "fit", "law")
    )
    short, long = float(summary.wavelength_short), float(summary.wavelength_long)
    # A band from 2 pixels may hold the oblique waves that are shorter still.
    inside = np.atleast_1d(summary.attrs["spectrum_in_band"]).astype(bool)
    bottom.sharex(top)
    for axes, values in ((top, density), (bottom, density / fit)):
        axes.axvspan(min(short, wavelength[inside].min()), long, color=_BAND, label="fitted band")
        bars = values * np.array([1 - np.exp(-_DEVIATIONS * error), np.exp(_DEVIATIONS * error) - 1])
        for chosen, colour, label in ((inside, "C0", "image, with 95% bars"), (~inside, "0.6", "given little weight")):
            if chosen.any():
                axes.errorbar(
                    wavelength[chosen], values[chosen], bars[:, chosen], fmt="o", ms=3, lw=1, c=colour, label=label
                )
    top.set(xscale="log", yscale="log")
    limits = top.get_ylim()
    causes = ["noise", *["blur"] * bool(summary.blur > 0), *["aliases"] * bool(summary.aliased)]
    top.plot(wavelength, law, "k--", linewidth=1, label="power law")
    top.plot(wavelength, fit, "C3", linewidth=1.2, label=f"with {' and '.join(causes)}", zorder=3)
    top.legend(frameon=False, fontsize="small", loc="upper left")

    length, height = summary.wavelength_short.attrs["units"], summary.amplitude.attrs["units"]
    units = " ".join(f"{name}²" for name in (height, length) if name != "1")
    title = f"H = {float(summary.hurst):.3f} ± {float(summary.hurst_sd):.3f}"
    top.set(ylim=limits, title=", ".join([title, *flag_names(int(summary.status))]))
    top.set_ylabel(f"spectral density ({units})", parse_math=False)
    top.tick_params(which="both", labelbottom=False)
    bottom.axhline(1, color="C3", linewidth=1)
    reach = np.clip(np.exp(1.3 * abs(np.log(density / fit))[inside].max()), 1.5, 100)
    bottom.set(yscale="log", ylim=(1 / reach, reach), ylabel="image / fit")
    step = float(f"{reach**0.75:.2g}")
    bottom.set_yticks([1 / step, 1, step], [f"{1 / step:.2g}", "1", f"{step:g}"])
    bottom.set_yticks([], minor=True)
    bottom.xaxis.set_minor_formatter(NullFormatter())
    bottom.set_xlabel(f"wavelength ({length})", parse_math=False)


# A restoration


_MOST_ROWS = 3
_MISSING = "#3aa6e0"  # in neither the greys of the data nor the colours of their error bars
_GREYS, _SD_COLOURS = (colormaps[name].with_extremes(bad=_MISSING) for name in ("gray", "magma"))
_RINGS = 32
_SMALLEST_SIDE, _LONGEST_SIDE = 8, 2048  # pixels that go into a spectrum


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
            axes.images[0].set_cmap(_GREYS)
        row[0].set_title(", ".join(filter(None, ["before", item_label(result, dims, index)])), parse_math=False)
        row[1].set_title(", ".join(["after", *flag_names(int(item.status))]))
        row[1].images[0].set_clim(row[0].images[0].get_clim())
        if "restored_sd" in item:
            row[2].set_title("standard deviation")
            drawn = np.ma.filled(row[2].images[0].get_array(), 0)
            row[2].images[0].set(cmap=_SD_COLOURS, clim=(0, drawn.max() or 1))
            figure.colorbar(row[2].images[0], ax=row[2], shrink=0.85)
        if not int(item.status) & UNUSABLE:
            _draw_spectra(row[-1], item)
    if any(np.ma.is_masked(axes.images[0].get_array()) for axes in grid[:, 0]):
        figure.legend(handles=[Patch(color=_MISSING, label="missing")], loc="outside lower left", frameon=False)
    return figure, f"({len(indices)} of {status.size} images)" * (len(indices) < status.size)


def _draw_spectra(axes: Axes, item: xr.Dataset) -> None:
    middle = tuple(
        slice(start := max(side - _LONGEST_SIDE, 0) // 2, start + _LONGEST_SIDE) for side in item.restored.shape
    )
    restored, observed = item.restored[middle].values, item.observed[middle].values
    known = np.isfinite(observed)
    curves = {"before" if known.all() else "before, with the holes filled": np.where(known, observed, restored)}
    curves = {"after": restored} if "fill" in item.attrs else curves | {"after": restored}
    box = _complete_square(np.isfinite(restored))
    for label, pixels in curves.items() if min(restored[box].shape) >= _SMALLEST_SIDE else ():
        axes.loglog(*_ring_spectrum(pixels[box]), ".-", label=label, linewidth=1)
    frequency = np.array([4 * np.pi / max(min(restored[box].shape), _SMALLEST_SIDE), np.pi])
    hurst, noise = float(item.hurst), float(item.noise)
    height, width = restored[box].shape
    # A small part may be unlike the whole, as a lake is, and must not push the law out of view.
    whole = (height, width) == restored.shape
    limits = axes.get_ylim() if axes.lines and whole else None
    law = float(item.amplitude) ** 2 * frequency ** (-2 * hurst - 2)
    axes.loglog(frequency, law, "k--", linewidth=1, label=f"H = {hurst:.3f} ± {float(item.hurst_sd):.3f}")
    if noise > 0:
        axes.axhline(noise**2, color="grey", linestyle=":", label=f"noise {noise:.3g}")
    title = "spectra" if whole else f"spectra of {height} × {width} complete pixels"
    axes.set(xlabel="|k| (radians a pixel)", ylabel="spectral density", title=title, ylim=limits)
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.legend(frameon=False, fontsize="small")


def _complete_square(valid: np.ndarray) -> tuple[slice, ...]:
    """The whole image if all of it is valid, and otherwise the largest valid square."""
    if valid.all():
        return slice(None), slice(None)
    room = distance_transform_cdt(np.pad(valid, 1))[1:-1, 1:-1]
    reach = int(room.max())
    return tuple(slice(at - reach + 1, at + reach) for at in np.unravel_index(room.argmax(), room.shape))


def _ring_spectrum(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The density in rings, by a Hann window."""
    pixels = image.astype(float)
    window = np.outer(*map(np.hanning, pixels.shape))
    power = abs(np.fft.rfft2((pixels - np.average(pixels, weights=window)) * window)) ** 2 / (window**2).sum()
    radius = 2 * np.pi * np.hypot(np.fft.fftfreq(pixels.shape[0])[:, None], np.fft.rfftfreq(pixels.shape[1]))
    edges = np.geomspace(4 * np.pi / min(pixels.shape), np.pi, _RINGS + 1)
    counts, radii, powers = (np.histogram(radius, edges, weights=weights)[0] for weights in (None, radius, power))
    filled = counts > 0
    return radii[filled] / counts[filled], powers[filled] / counts[filled]
