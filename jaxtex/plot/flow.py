"""Pictures of a flow (vorticity with arrows, speed and energy spectrum) and of the statistics of a run."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from jaxtex.data.results import item_label, pixel_dims
from jaxtex.data.status import Status, flag_names
from jaxtex.errors import InputError
from jaxtex.flow.calibration import GRID_ROW
from jaxtex.flow.runs.spectrum import SMALLEST_SIDE, energy_spectrum
from jaxtex.plot import panels

_ARROWS = 26  # along the longer side
_WHY_EMPTY = {
    Status.MISSING: "nearly all pixels are masked or missing",
    Status.FLAT: "a frame is blank",
    Status.UNMATCHED: "the frames do not match.\nThey are unrelated, wrongly paired,\nor too far apart",
    Status.STILL_PATTERN: "a still pattern hides the motion.\nSubtract the background",
}


def draw(result: xr.Dataset, image: xr.DataArray | None, title: str | None) -> Figure:
    """Of several pairs, the first is drawn."""
    dims, batch = pixel_dims(result), result.status.dims
    if len(dims) != 2 or min(result.sizes[dim] for dim in dims) < SMALLEST_SIDE:
        raise InputError(f"A picture of a flow needs at least {SMALLEST_SIDE} vectors along y and along x.")
    pair = result.isel(dict.fromkeys(batch, 0)).transpose(..., *dims)
    if "uu" in pair:
        return _draw_statistics(pair, title)
    figure, grid = _grid(*((1, 3) if image is None else (2, 2)), pair.u.shape)
    *_, vorticity, speed, spectrum = grid.ravel()
    if image is not None:
        panels.draw_image(grid[0, 0], image[(0,) * (image.ndim - 2)])
        if "crop" in pair.attrs and list(image.shape[-2:]) == list(pair.attrs["image_shape"]):
            _mark_crop(grid[0, 0], pair.attrs["crop"], image.shape[-2:])
    valid = pair.valid.astype(bool)
    if valid.any():
        _draw_vorticity(vorticity, pair, valid)
        _draw_field(speed, np.hypot(pair.u, pair.v).where(valid), "speed", pair.u.attrs.get("units"))
        (k, energy), size = energy_spectrum(pair), pair.attrs.get("pixel_size", 1)
        _draw_spectra(spectrum, k / size, {"measured": energy * size}, pair)
        if not valid.all():
            _add_legend(figure, speed, "not valid")
    else:
        causes = (text for flag, text in _WHY_EMPTY.items() if flag & int(pair.status))
        _explain([vorticity, speed, spectrum], f"No vector is valid:\n{next(causes, 'no tracer shows the motion')}.")
    notes = flag_names(int(pair.status))
    if result.status.size > 1:
        notes.insert(0, f"{item_label(result, batch, (0,) * len(batch))}, the first of {result.status.size}")
    _add_title(figure, (title or "Flow") + f" ({', '.join(notes)})" * bool(notes))
    return figure


def _mark_crop(axes: Axes, crop: Sequence[int], shape: tuple[int, ...]) -> None:
    left, right, bottom, top = axes.images[0].get_extent()
    x, y, width, height = np.multiply(crop, [(right - left) / shape[1], (bottom - top) / shape[0]] * 2)
    axes.add_patch(Rectangle((left + x, top + y), width, height, fill=False, edgecolor="gold", linewidth=1.5))
    axes.set_title("image, and the part that is measured")


def _draw_vorticity(axes: Axes, pair: xr.Dataset, valid: xr.DataArray) -> None:
    _draw_field(axes, pair.vorticity.where(valid), "", pair.vorticity.attrs.get("units"), signed=True)
    left, right, bottom, top = axes.images[0].get_extent()
    axes.set_title(f"vorticity (red: {'clockwise' if axes.get_ylim()[1] == top else 'anticlockwise'})")
    step = -(-max(valid.shape) // _ARROWS)
    rows, columns = (np.arange(min(step, side) // 2, side, step) for side in valid.shape)
    u, v = (pair[name].where(valid).values[np.ix_(rows, columns)] for name in "uv")
    if not np.nan_to_num(np.hypot(u, v)).any():
        return
    along_x, along_y = (right - left) / valid.shape[1], (bottom - top) / valid.shape[0]
    unit = np.nanpercentile(np.hypot(u, v), 85) or np.nanmax(np.hypot(u, v))  # an arrow that reaches the next one
    x, y = left + (columns + 0.5) * along_x, top + (rows + 0.5) * along_y
    axes.quiver(x, y, u * along_x, v * along_y, angles="xy", scale_units="xy", scale=unit / step, pivot="middle")
    key = f"arrows that touch: {unit:.2g} {_typeset(pair.u.attrs.get('units'))}"
    axes.set_xlabel(f"{axes.get_xlabel()}\n{key}", parse_math=False)


# The statistics of a run: mean speed with streamlines, stresses, the count of vectors, and spectra


_STREAMLINE_GRID = 200  # vectors a side


def _draw_statistics(statistics: xr.Dataset, title: str | None) -> Figure:
    figure, grid = _grid(2, 3, statistics.u.shape)
    (mean, count, spectrum), stresses = grid
    if statistics.uu.notnull().any():
        speed = np.hypot(statistics.u, statistics.v)
        _draw_field(mean, speed, "mean speed and streamlines", statistics.u.attrs.get("units"))
        _draw_streamlines(mean, statistics)
        _draw_field(count, statistics["count"], "valid vectors", None)
        for axes, name in zip(stresses, ("uu", "vv", "uv"), strict=True):
            label = f"stress {name}" + " (v along the rows)" * (name == "uv" and "calibration" not in statistics.attrs)
            _draw_field(axes, statistics[name], label, statistics[name].attrs.get("units"), signed=name == "uv")
        spectra = {
            "whole flow": statistics.energy_spectrum.values,
            "fluctuations": statistics.fluctuation_spectrum.values,
        }
        _draw_spectra(spectrum, statistics.k.values, spectra, statistics)
        if statistics.uu.isnull().any():
            _add_legend(figure, mean, "too few valid vectors")
    else:
        _explain(list(grid.ravel()), "No place has two valid vectors.\nSee the status of the pairs.")
    notes = [f"statistics of {statistics.pairs.item()} pairs", *flag_names(int(statistics.status))]
    _add_title(figure, f"{title or 'Flow'} ({', '.join(notes)})")
    return figure


def _draw_streamlines(axes: Axes, statistics: xr.Dataset) -> None:
    (left, right, bottom, top), (rows, columns) = axes.images[0].get_extent(), statistics.u.shape
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    along_x, along_y = (right - left) / columns, (bottom - top) / rows
    # matplotlib wants both coordinates to rise.
    down, across = (
        np.arange(0, size, -(-size // _STREAMLINE_GRID))[:: 1 if step > 0 else -1]
        for size, step in ((rows, along_y), (columns, along_x))
    )
    u, v = (np.ma.masked_invalid(statistics[name].values[np.ix_(down, across)]) for name in "uv")
    x, y = left + (across + 0.5) * along_x, top + (down + 0.5) * along_y
    axes.streamplot(x, y, u * along_x, v * along_y, color="white", linewidth=0.6, arrowsize=0.7, density=0.9)
    axes.set(**limits)


# The panels that both share


_LETTERS_AN_INCH = 8  # of a title, even in capitals and digits
_FLATTEST = 0.6  # the height of a spectrum over its width
_LINE = 0.2  # inches
_SUPERSCRIPTS = str.maketrans("-123", "⁻¹²³")


def _typeset(units: str | None) -> str:
    """CF's "m2 s-2" as "m² s⁻²"."""
    return (units or "").translate(_SUPERSCRIPTS)


def _grid(rows: int, columns: int, shape: tuple[int, ...]) -> tuple[Figure, np.ndarray]:
    """Panels for fields of this shape."""
    figure, axes = panels.grid(rows, columns, max(shape[0] / shape[1], _FLATTEST))
    figure.set_layout_engine("constrained")  # the compressed layout can push a title off the page
    return figure, axes


def _draw_field(axes: Axes, values: Any, title: str, units: str | None, *, signed: bool = False) -> None:
    """The colours are even about 0 if `signed`, and otherwise start there."""
    panels.draw_raster(axes, xr.DataArray(values), "RdBu_r" if signed else "viridis", [1, 1])
    if "pixel_row" in values.coords and values.pixel_row.attrs.get("long_name") == GRID_ROW:
        axes.invert_yaxis()  # a calibration's y points up
    picture, sizes = axes.images[0], abs(values.values[np.isfinite(values.values)])
    limit = (np.percentile(sizes, 99.5) if sizes.size else 0) or 1
    picture.set_clim(-limit * signed, limit)
    axes.figure.colorbar(picture, ax=axes, extend="both" if signed else "max", shrink=0.85, label=_typeset(units))
    axes.set_title(title)


def _draw_spectra(axes: Axes, k: np.ndarray, spectra: Mapping[str, np.ndarray], result: xr.Dataset) -> None:
    """In the units of `result`."""
    size, (rows, columns) = result.attrs.get("pixel_size"), result.u.shape
    cut_off = 2 * np.pi / (float(result.get("resolved_wavelength", 2 * np.pi * result.smoothing)) * (size or 1))
    axes.set(title="energy spectrum", xlabel=f"k (radians a {'metre' if size else 'pixel'})", ylabel="E(k)")
    axes.set_box_aspect(np.clip(rows / columns, _FLATTEST, 1 / _FLATTEST))
    if not (spectra := {label: energy for label, energy in spectra.items() if (energy > 0).any()}):
        _explain([axes], "No spectrum: the valid vectors\nare all alike, or too scattered.")
        return
    for label, energy in spectra.items():
        axes.loglog(k, energy, label=label)
    if cut_off < k[-1]:
        axes.axvspan(cut_off, k[-1], color="0.92", label="damped by the prior")
    resolved = ~(k > max(cut_off, k[0]))
    axes.loglog(k, 2 * np.max((energy * k ** (5 / 3))[resolved]) * k ** (-5 / 3), ":", color="grey", label="$k^{-5/3}$")
    every = np.array(list(spectra.values()))
    axes.set_ylim(bottom=max(every.min(), 1e-9 * every.max()))
    axes.legend(frameon=False, fontsize="small", loc="lower left")


def _explain(unused: Sequence[Axes], text: str) -> None:
    """Say why there is nothing to draw, in place of empty axes."""
    for axes in unused:
        axes.set_axis_off()
    unused[0].text(0.5, 0.5, text, ha="center", va="center", transform=unused[0].transAxes)


def _add_legend(figure: Figure, axes: Axes, label: str) -> None:
    gap = Patch(color=tuple(axes.images[0].cmap.get_bad()), label=label)
    figure.legend(handles=[gap], loc="outside lower center", frameon=False)


def _add_title(figure: Figure, title: str) -> None:
    """Long paths go over several lines, and the figure grows to hold them."""
    lines = textwrap.wrap(title, int(_LETTERS_AN_INCH * figure.get_figwidth()), break_on_hyphens=False)
    for axes in figure.axes:
        if axes.get_subplotspec() is not None:  # colour bars pull their own panels aside
            axes.set_anchor("E")
    figure.set_figheight(figure.get_figheight() + _LINE * (len(lines) + 1))
    figure.suptitle("\n".join(lines), parse_math=False)
