"""Estimates in their places: maps over patches, and regions in the colours of their estimates."""

from collections.abc import Callable, Mapping

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxtex.data.results import item_label
from jaxtex.plot import panels

_MOST_LAYERS = 4


def draw_maps(
    result: xr.Dataset,
    pixels: xr.DataArray | None,
    styles: Mapping[str, tuple[str, str]],
    note: Callable[[xr.Dataset], str] = lambda _: "",
) -> tuple[Figure, str]:
    """The figure, and a note if it leaves layers out.

    `styles` gives each variable its colours and title. What `note` says of a layer goes under the first title.
    """
    dims, shape = result.status.dims[:-2], result.status.shape[:-2]
    panels.check_leading_shape(pixels, shape)
    indices, (rows, columns) = list(np.ndindex(shape)), np.array(result.status.shape[-2:]) * result.attrs["stride"]
    figure, grid = panels.grid(min(len(indices), _MOST_LAYERS), len(styles) + (pixels is not None), rows / columns)
    limits, first = {name: panels.colour_limits(result, name) for name in styles}, next(iter(styles))
    for axes, index in zip(grid, indices, strict=False):
        layer, image = result.isel(dict(zip(dims, index, strict=True))), None if pixels is None else pixels[index]
        if image is not None:
            panels.draw_image(axes[0], image)
        for panel, (name, (colours, title)) in zip(axes[-len(styles) :], styles.items(), strict=True):
            panels.draw_layer(panel, layer, name, colours, limits[name], image)
            panel.set_title(title + note(layer) * (name == first))
        if index:
            axes[0].set_title(item_label(result, dims, index), loc="left", fontsize="small", parse_math=False)
    for column, name in zip(grid.T[-len(styles) :], styles, strict=True):
        bar = figure.colorbar(column[0].images[-1], ax=list(column), extend="both", shrink=0.85 / len(column) ** 0.5)
        if f"{name}_sd" in result and result[f"{name}_sd"].notnull().any():
            bar.set_label(f"typical sd {float(result[f'{name}_sd'].median()):.2g}")
    panels.add_flag_legend(figure, result.status.values, over_image=pixels is not None)
    return figure, f"(first {_MOST_LAYERS} of {len(indices)} maps)" * (len(indices) > _MOST_LAYERS)


_REGION_OPACITY = 0.75


def draw_regions(
    summary: xr.Dataset, pixels: xr.DataArray | None, name: str, symbol: str, colours: str = "viridis"
) -> Figure:
    """The regions beside the intervals from `name`_low to `name`_high. A loaded result has no outlines."""
    with_outlines = "preview" in summary.region.encoding
    figure, (axes,) = panels.grid(1, 1 + with_outlines)
    if with_outlines:
        _draw_outlines(axes[0], summary, pixels, name, symbol, colours)
    panels.draw_intervals(axes[-1], summary, name, symbol)
    if axes[-1].get_ylabel():
        axes[-1].set_ylabel("region, in the order of the result")
    return figure


def _draw_outlines(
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
    fill = axes.imshow(values, colours, norm, extent=extent, interpolation="nearest", alpha=_REGION_OPACITY)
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
