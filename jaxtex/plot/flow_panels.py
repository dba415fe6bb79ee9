"""The panels that the pictures of a flow and of its statistics share."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jaxtex.plot import panels

_LETTERS_AN_INCH = 8  # of a title, even in capitals and digits
_FLATTEST = 0.6  # the height of a spectrum over its width
_LINE = 0.2  # inches
_SUPERSCRIPTS = str.maketrans("-123", "⁻¹²³")


def typeset(units: str | None) -> str:
    """CF's "m2 s-2" as "m² s⁻²"."""
    return (units or "").translate(_SUPERSCRIPTS)


def grid(rows: int, columns: int, shape: tuple[int, ...]) -> tuple[Figure, np.ndarray]:
    """Panels for fields of this shape."""
    figure, axes = panels.grid(rows, columns, max(shape[0] / shape[1], _FLATTEST))
    figure.set_layout_engine("constrained")  # the compressed layout can push a title off the page
    return figure, axes


def draw_field(axes: Axes, values: Any, title: str, units: str | None, *, signed: bool = False) -> None:
    """The colours are even about 0 if `signed`, and otherwise start there."""
    panels.draw_raster(axes, xr.DataArray(values), "RdBu_r" if signed else "viridis", [1, 1])
    picture, sizes = axes.images[0], abs(values.values[np.isfinite(values.values)])
    limit = (np.percentile(sizes, 99.5) if sizes.size else 0) or 1
    picture.set_clim(-limit * signed, limit)
    axes.figure.colorbar(picture, ax=axes, extend="both" if signed else "max", shrink=0.85, label=typeset(units))
    axes.set_title(title)


def draw_spectra(axes: Axes, k: np.ndarray, spectra: Mapping[str, np.ndarray], result: xr.Dataset) -> None:
    """In the units of `result`."""
    size, (rows, columns) = result.attrs.get("pixel_size"), result.u.shape
    cut_off = 1 / (float(result.smoothing) * (size or 1))
    axes.set(title="energy spectrum", xlabel=f"k (radians a {'metre' if size else 'pixel'})", ylabel="E(k)")
    axes.set_box_aspect(np.clip(rows / columns, _FLATTEST, 1 / _FLATTEST))
    if not (spectra := {label: energy for label, energy in spectra.items() if (energy > 0).any()}):
        explain([axes], "No spectrum: the valid vectors\nare all alike, or too scattered.")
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


def explain(unused: Sequence[Axes], text: str) -> None:
    """Say why there is nothing to draw, in place of empty axes."""
    for axes in unused:
        axes.set_axis_off()
    unused[0].text(0.5, 0.5, text, ha="center", va="center", transform=unused[0].transAxes)


def add_legend(figure: Figure, axes: Axes, label: str) -> None:
    gap = Patch(color=tuple(axes.images[0].cmap.get_bad()), label=label)
    figure.legend(handles=[gap], loc="outside lower center", frameon=False)


def add_title(figure: Figure, title: str) -> None:
    """Long paths go over several lines, and the figure grows to hold them."""
    lines = textwrap.wrap(title, int(_LETTERS_AN_INCH * figure.get_figwidth()), break_on_hyphens=False)
    for axes in figure.axes:
        if axes.get_subplotspec() is not None:  # colour bars pull their own panels aside
            axes.set_anchor("E")
    figure.set_figheight(figure.get_figheight() + _LINE * (len(lines) + 1))
    figure.suptitle("\n".join(lines), parse_math=False)
