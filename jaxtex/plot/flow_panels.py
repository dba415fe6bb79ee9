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
_LINE = 0.2  # inches


def draw_field(axes: Axes, values: Any, title: str, units: str | None, *, signed: bool = False) -> None:
    """The colours are even about 0 if `signed`, and otherwise start there."""
    panels.draw_raster(axes, xr.DataArray(values), "RdBu_r" if signed else "viridis", [1, 1])
    picture, sizes = axes.images[0], abs(values.values[np.isfinite(values.values)])
    limit = (np.percentile(sizes, 99.5) if sizes.size else 0) or 1
    picture.set_clim(-limit * signed, limit)
    axes.figure.colorbar(picture, ax=axes, extend="both" if signed else "max", shrink=0.85, label=units)
    axes.set_title(title)


def draw_spectra(axes: Axes, k: np.ndarray, spectra: Mapping[str, np.ndarray], cut_off: float, units: str) -> None:
    axes.set(title="energy spectrum", xlabel=f"k ({units})", ylabel="E(k)")
    if not (spectra := {label: energy for label, energy in spectra.items() if (energy > 0).any()}):
        explain([axes], "No spectrum: the valid vectors\nare all alike, or too scattered.")
        return
    for label, energy in spectra.items():
        axes.loglog(k, energy, label=label)
    if cut_off < k[-1]:
        axes.axvspan(cut_off, k[-1], color="0.92", label="damped by the prior")
    resolved = ~(k > max(cut_off, k[0]))
    axes.loglog(k, 2 * np.max((energy * k ** (5 / 3))[resolved]) * k ** (-5 / 3), ":", color="grey", label="$k^{-5/3}$")
    axes.set_ylim(bottom=max(energy.min(), 1e-9 * energy.max()))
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
    figure.set_layout_engine("constrained")  # the compressed layout can push a title off the page
    figure.set_figheight(figure.get_figheight() + _LINE * (len(lines) + 1))
    figure.suptitle("\n".join(lines), parse_math=False)
