"""The statistics of a run: mean speed with streamlines, the stresses, the count of vectors, and the spectra."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxtex.data.status import flag_names
from jaxtex.plot import flow_panels

_STREAMLINE_GRID = 200  # vectors a side


def draw(statistics: xr.Dataset, title: str | None) -> Figure:
    figure, grid = flow_panels.grid(2, 3, statistics.u.shape)
    (mean, count, spectrum), stresses = grid
    if statistics.uu.notnull().any():
        speed = np.hypot(statistics.u, statistics.v)
        flow_panels.draw_field(mean, speed, "mean speed and streamlines", statistics.u.attrs.get("units"))
        _draw_streamlines(mean, statistics)
        flow_panels.draw_field(count, statistics["count"], "valid vectors", None)
        for axes, name in zip(stresses, ("uu", "vv", "uv"), strict=True):
            label = f"stress {name}" + " (v along the rows)" * (name == "uv")
            flow_panels.draw_field(
                axes, statistics[name], label, statistics[name].attrs.get("units"), signed=name == "uv"
            )
        _draw_spectra(spectrum, statistics)
        if statistics.uu.isnull().any():
            flow_panels.add_legend(figure, mean, "too few valid vectors")
    else:
        flow_panels.explain(list(grid.ravel()), "No place has two valid vectors.\nSee the status of the pairs.")
    notes = [f"statistics of {statistics.pairs.item()} pairs", *flag_names(int(statistics.status))]
    flow_panels.add_title(figure, f"{title or 'Flow'} ({', '.join(notes)})")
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


def _draw_spectra(axes: Axes, statistics: xr.Dataset) -> None:
    spectra = {"whole flow": statistics.energy_spectrum.values, "fluctuations": statistics.fluctuation_spectrum.values}
    flow_panels.draw_spectra(axes, statistics.k.values, spectra, statistics)
