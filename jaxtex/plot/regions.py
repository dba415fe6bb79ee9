"""Regions, each in the colour of its estimate."""

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxtex.data.results import item_label
from jaxtex.plot import panels

_OPACITY = 0.75


def draw(summary: xr.Dataset, pixels: xr.DataArray | None, name: str, symbol: str, colours: str = "viridis") -> Figure:
    """The regions beside the intervals from `name`_low to `name`_high. A loaded result has no outlines."""
    with_outlines = "preview" in summary.region.encoding
    figure, (axes,) = panels.grid(1, 1 + with_outlines)
    if with_outlines:
        draw_regions(axes[0], summary, pixels, name, symbol, colours)
    panels.draw_intervals(axes[-1], summary, name, symbol)
    if axes[-1].get_ylabel():
        axes[-1].set_ylabel("region, in the order of the result")
    return figure


def draw_regions(
    axes: Axes, summary: xr.Dataset, pixels: xr.DataArray | None, name: str, symbol: str, colours: str
) -> None:
    """Of a volume, the slice with the most labelled pixels; of other leading dimensions, the first image."""
    labels = summary.region.encoding["preview"]
    step, others = labels.attrs["step"], [dim for dim in summary.status.dims if dim != "region"]
    first = summary.isel(dict.fromkeys(others, 0))
    position = first.indexes["region"].get_indexer(labels.values.ravel()).reshape(labels.shape)
    values = np.append(first[name].values, np.nan)[position]  # -1 is no region
    if pixels is None:
        backdrop = np.where(position < 0, 1, np.nan)
    else:
        plane = pixels.isel({dim: labels.attrs["slice"].get(dim, 0) for dim in pixels.dims[:-2]})
        backdrop = plane[::step, ::step].values
    panels.draw_raster(axes, labels.copy(data=backdrop), "gray" if pixels is not None else "binary", [step, step])
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    left, right, bottom, top = extent = axes.images[0].get_extent()
    # The scale spans the intervals, so that differences within them do not look large.
    ends = np.array([first[f"{name}_{end}"].values for end in ("low", "high")])
    measured = ends[np.isfinite(ends)]
    norm = mpl.colors.Normalize(*(np.percentile(measured, [2, 98]) if measured.size else (0, 1)))
    fill = axes.imshow(values, colours, norm, extent=extent, interpolation="nearest", alpha=_OPACITY)
    axes.figure.colorbar(fill, ax=axes, extend="both", shrink=0.85, label=symbol)
    if first.sizes["region"] <= panels.MOST_LABELS:
        for number, label in enumerate(first.region.values):
            if (inside := position == number).any():
                axes.contour(inside, [0.5], colors="white", linewidths=0.8, extent=extent, origin="upper")
                rows, columns = np.nonzero(inside)
                middle = np.argmin(np.hypot(rows - rows.mean(), columns - columns.mean()))  # inside, also of a ring
                x = left + (right - left) * (columns[middle] + 0.5) / inside.shape[1]
                y = top + (bottom - top) * (rows[middle] + 0.5) / inside.shape[0]
                box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
                axes.text(x, y, str(label), ha="center", va="center", fontsize="small", bbox=box)
    where = [item_label(summary, others, [0] * len(others))]
    where += [f"{dim} {index}" for dim, index in labels.attrs["slice"].items()]
    axes.set(**limits)
    axes.set_title(", ".join(["regions", *filter(None, where)]), parse_math=False)
