"""The spectrum of an image, under the log-scale diagrams that it rests on."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxtex.data.results import item_label
from jaxtex.plot import panels

_MOST_SPECTRA = 6
_ORDERS = (-2, -1, 1, 2)  # the structure functions that are drawn, or the nearest that there are
_CUMULANTS = ("mean", "variance", "third cumulant")


def draw_spectra(result: xr.Dataset) -> tuple[Figure, str]:
    """The figure, and a note for its heading."""
    figure, grid = panels.grid(2, 3)
    dims, indices = result.status.dims, list(np.ndindex(result.status.shape))
    for number, index in enumerate(indices[:_MOST_SPECTRA]):
        item, colour = result.isel(dict(zip(dims, index, strict=True))), f"C{number}"
        for axes, order in zip(grid[0], item.order.values, strict=True):
            _draw_diagram(axes, item.sel(order=order), "cumulant", float(item[f"c{order}"]) * np.log(2), colour)
        for q in np.unique(item.q.sel(q=list(_ORDERS), method="nearest")):
            at_q = item.sel(q=q)
            _draw_diagram(grid[1, 0], at_q, "log2_structure", float(at_q.zeta), colour)
            if number == 0:
                end = float(item.scale[-1]), float(at_q.log2_structure[-1])
                grid[1, 0].annotate(f"q = {q:g}", end, (-4, 6), textcoords="offset points", ha="right", size="small")
        grid[1, 1].fill_between(item.q, item.zeta_low, item.zeta_high, color=colour, alpha=0.25, linewidth=0)
        grid[1, 1].plot(item.q, item.zeta, ".-", color=colour, label=item_label(result, dims, index))
        grid[1, 2].hlines(item.D, item.h_low, item.h_high, color=colour, alpha=0.3)
        grid[1, 2].vlines(item.h, item.D_low, item.D_high, color=colour, alpha=0.3)
        grid[1, 2].plot(item.h, item.D, ".-", color=colour)
    _label(grid, result)
    return figure, f" (first {_MOST_SPECTRA} of {len(indices)})" if len(indices) > _MOST_SPECTRA else ""


def _draw_diagram(axes: Axes, item: xr.Dataset, name: str, slope: float, colour: str) -> None:
    """Values by scale with their intervals, and the fitted line over the scales in use."""
    axes.vlines(item.scale, item[f"{name}_low"], item[f"{name}_high"], color=colour)
    axes.plot(item.scale, item[name], "o", color=colour, markersize=4)
    first, last = item.attrs.get("scales", (1, 1))
    used = item[name].sel(scale=slice(first, last))
    rise = slope * (used.scale - first)
    # Each scale has about a quarter of the leaders of the one before, and counts as much in the fit.
    axes.plot(used.scale, rise + (used - rise).weighted(0.25**used.scale).mean(), color=colour, linewidth=1)


def _label(grid: np.ndarray, result: xr.Dataset) -> None:
    for order, (axes, name) in enumerate(zip(grid[0], _CUMULANTS, strict=True), start=1):
        axes.set_ylabel(f"{name} of ln leaders")
        if result.status.size == 1:
            value, low, high = (result[f"c{order}{ending}"].item() for ending in ("", "_low", "_high"))
            axes.set_title(f"$c_{order}$ = {value:.3f}  [{low:.3f}, {high:.3f}]")
    first, last = result.attrs.get("scales", (1, 1))
    for axes in (*grid[0], grid[1, 0]):
        axes.axvspan(first - 0.3, last + 0.3, color="0.94", zorder=0)
        axes.set(xlabel="scale $j$ (shaded: fitted)", xticks=result.scale.values)
    grid[1, 0].set_ylabel(r"$\log_2$ mean of leaders$^q$")
    grid[1, 1].set(xlabel="$q$", ylabel=r"$\zeta(q)$")
    grid[1, 2].set(xlabel="$h$", ylabel="$D(h)$")
    if result.status.ndim:
        for text in grid[1, 1].legend(frameon=False, fontsize="small").texts:
            text.set_parse_math(False)
