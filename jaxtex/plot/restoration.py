"""The picture of a restoration."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from scipy.ndimage import distance_transform_cdt

from jaxtex.data.results import item_label
from jaxtex.data.status import UNUSABLE, flag_names
from jaxtex.plot import panels

_MOST_ROWS = 3
_SD_COLOURS = colormaps["magma"].with_extremes(bad="0.75")
_RINGS = 32
_SMALLEST_SIDE, _LONGEST_SIDE = 8, 2048  # pixels that go into a spectrum


def draw_restorations(result: xr.Dataset) -> tuple[Figure, str]:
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
            drawn = np.ma.filled(row[2].images[0].get_array(), 0)
            row[2].images[0].set(cmap=_SD_COLOURS, clim=(0, drawn.max() or 1))
            figure.colorbar(row[2].images[0], ax=row[2], shrink=0.85)
        if not int(item.status) & UNUSABLE:
            _draw_spectra(row[-1], item)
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
    limits = axes.get_ylim() if axes.lines else None
    law = float(item.amplitude) ** 2 * frequency ** (-2 * hurst - 2)
    axes.loglog(frequency, law, "k--", linewidth=1, label=f"H = {hurst:.3f} ± {float(item.hurst_sd):.3f}")
    if noise > 0:
        axes.axhline(noise**2, color="grey", linestyle=":", label=f"noise {noise:.3g}")
    axes.set(xlabel="|k| (radians a pixel)", ylabel="spectral density", title="spectra", ylim=limits)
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
