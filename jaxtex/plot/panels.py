"""Single panels: an image, a map, intervals, chains."""

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxtex.data.georeference import unwrapped
from jaxtex.data.results import item_label
from jaxtex.data.status import UNUSABLE, count_flags, flag_names
from jaxtex.errors import InputError

_NO_VALUE = "#b8c4cc"
_DOUBTFUL, _HATCH = "#00a0d8", "////"
_OPACITY = 0.7
_LONGEST_SIDE = 1500  # pixels of an image that are drawn
MOST_LABELS = 20
_PANEL = (4.6, 4.0)  # inches


def grid(rows: int, columns: int, aspect: float = 1.0) -> tuple[Figure, np.ndarray]:
    size = (_PANEL[0] * columns + 0.6, (_PANEL[1] - 1) * np.clip(aspect, 0.4, 1.8) * rows + 1.2)
    return plt.subplots(rows, columns, figsize=size, layout="compressed", squeeze=False)


def check_leading_shape(pixels: xr.DataArray | None, shape: tuple[int, ...]) -> None:
    if pixels is not None and pixels.shape[:-2] != shape:
        raise InputError(
            f"The image has leading shape {pixels.shape[:-2]}, but the result has {shape}. "
            "Give the image that was measured."
        )


def draw_image(axes: Axes, image: xr.DataArray) -> None:
    step = -(-max(image.shape) // _LONGEST_SIDE)
    draw_raster(axes, image[::step, ::step], "gray", [step, step])
    axes.set_title("image")


def draw_map(axes: Axes, result: xr.Dataset, name: str, colours: str, title: str) -> None:
    draw_layer(axes, result, name, colours, colour_limits(result, name))
    axes.figure.colorbar(axes.images[-1], ax=axes, extend="both", shrink=0.85)
    axes.set_title(title)


def draw_layer(
    axes: Axes,
    layer: xr.Dataset,
    name: str,
    colours: str,
    limits: tuple[float, float],
    image: xr.DataArray | None = None,
) -> None:
    """One map, over its `image` if that is given. Flagged areas are hatched."""
    values = layer[name]
    if image is not None:
        draw_image(axes, image)
    view = axes.get_xlim(), axes.get_ylim()
    draw_raster(axes, values, colours, layer.attrs["stride"])
    axes.images[-1].set_clim(*limits)
    if image is not None:
        axes.images[-1].set(alpha=_OPACITY, cmap=colours)
    else:
        view = axes.get_xlim(), axes.get_ylim()
    if (doubtful := _doubtful(layer.status.values)).any():
        # Twice as fine as the map and with a margin, so that the outline follows the patches.
        marks = np.pad(doubtful.repeat(2, 0).repeat(2, 1), 1).astype(float)
        left, right, bottom, top = axes.images[-1].get_extent()
        rows, columns = ((np.arange(count) - 0.5) / (count - 2) for count in marks.shape)
        places = left + columns * (right - left), top + rows * (bottom - top)
        with mpl.rc_context({"hatch.linewidth": 0.5, "hatch.color": _DOUBTFUL}):
            hatched = axes.contourf(*places, marks, [0.5, 1.5], colors="none", hatches=[_HATCH])
        hatched.set(edgecolor=_DOUBTFUL, linewidth=0.6)
    axes.set(xlim=view[0], ylim=view[1])


def colour_limits(result: xr.Dataset, name: str) -> tuple[float, float]:
    """Neither doubtful patches nor differences far below the error bars, as in a pooled map, may fill the scale."""
    values, sound = result[name].values, result.status.values == 0
    values = values[sound] if 2 * sound.sum() > np.isfinite(values).sum() else values
    errors = result.get(f"{name.removesuffix('_sd')}_sd", result[name] * np.nan).values
    lowest, highest = np.percentile(values[np.isfinite(values)], [5, 95]) if np.isfinite(values).any() else (0, 1)
    lack = max(np.median(errors[np.isfinite(errors)]) - (highest - lowest), 0) if np.isfinite(errors).any() else 0
    return lowest - lack / 2, highest + lack / 2


def add_flag_legend(figure: Figure, status: np.ndarray, *, over_image: bool = False) -> None:
    handles = []
    if (status & UNUSABLE.value).any():
        handles.append(Patch(color=_NO_VALUE, label="no estimate" + " (grey)" * over_image))
    if (doubtful := _doubtful(status)).any():
        counts = count_flags(status[doubtful])
        commonest = ", ".join(flag_names(flag)[0] for flag in sorted(counts, key=counts.__getitem__, reverse=True)[:3])
        label = f"flagged as doubtful ({doubtful.sum():,} of {doubtful.size:,}): {commonest}"
        handles.append(Patch(facecolor="none", edgecolor=_DOUBTFUL, hatch=_HATCH, label=label))
    if handles:
        figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False)


def draw_intervals(axes: Axes, result: xr.Dataset, name: str, symbol: str, reference: float | None = None) -> None:
    """Each item's `name` between its `_low` and `_high`."""
    centre, low, high, status = (result[key].values.ravel() for key in (name, f"{name}_low", f"{name}_high", "status"))
    rows, colours = np.arange(centre.size), np.where(status == 0, "C0", "C1").tolist()
    if reference is not None:
        axes.axvline(reference, color="grey", linestyle=":", label=f"{symbol} = {reference:g}")
    axes.hlines(rows, low, high, colors=colours, linewidth=2 if centre.size <= MOST_LABELS else 0.5)
    axes.scatter(centre, rows, c=colours, s=30 if centre.size <= MOST_LABELS else 3, zorder=3)
    axes.set(
        xlabel=f"{symbol} with its 95% interval",
        ylim=(centre.size - 0.5, -0.5),
        ylabel="image" * (centre.size > MOST_LABELS),
    )
    axes.xaxis.set_major_locator(MaxNLocator(5))
    if centre.size <= MOST_LABELS:
        labels = [item_label(result, result.status.dims, index) for index in np.ndindex(result.status.shape)]
        lines = [
            "\n".join(filter(None, [label, *flag_names(bits)])) for label, bits in zip(labels, status, strict=True)
        ]
        axes.set_yticks(rows, lines, parse_math=False)
    if centre.size == 1:
        axes.set_title(interval_text(result, name, symbol))
    if status.any():
        axes.plot([], [], "o-", color="C1", label="flagged")
    if status.any() or reference is not None:
        axes.legend(frameon=False, fontsize="small")


def draw_chains(density_axes: Axes, trace_axes: Axes, draws: xr.DataArray, summary: xr.Dataset, symbol: str) -> None:
    name = str(draws.name)
    bins = np.histogram_bin_edges(draws.values, 40).tolist()
    density_axes.axvspan(float(summary[f"{name}_low"]), float(summary[f"{name}_high"]), color="0.92")
    for chain in draws.transpose("chain", "draw").values:
        density_axes.hist(chain, bins, density=True, histtype="step")
        trace_axes.plot(chain, linewidth=0.4, alpha=0.7)
    density_axes.set(xlabel=symbol, ylabel="posterior density, by chain", title=interval_text(summary, name, symbol))
    density_axes.xaxis.set_major_locator(MaxNLocator(5))
    diagnostics = f"R-hat {float(summary.r_hat):.3f}, ESS {float(summary.ess_bulk):.0f}"
    trace_axes.set(xlabel="draw", ylabel=symbol, title=f"{diagnostics}, {int(summary.divergences)} divergences")


def interval_text(result: xr.Dataset, name: str, symbol: str) -> str:
    centre, low, high = (result[name + ending].item() for ending in ("", "_low", "_high"))
    return f"{symbol} = {centre:.4f}  [{low:.4f}, {high:.4f}]"


def _doubtful(status: np.ndarray) -> np.ndarray:
    return (status != 0) & (status & UNUSABLE.value == 0)


def _positions(values: xr.DataArray, axis: int, step: int = 1) -> np.ndarray:
    dim = values.dims[axis]
    if dim in values.coords and values[dim].dtype.kind in "iuf":
        return unwrapped(values[dim])
    return np.arange(values.shape[axis], dtype=float) * step


def draw_raster(axes: Axes, values: xr.DataArray, colours: str, steps: list[int]) -> None:
    ends = []
    for axis, step in enumerate(steps):
        centres = _positions(values, axis, step)
        spacing = (centres[-1] - centres[0]) / (len(centres) - 1) if len(centres) > 1 else step
        ends.append((centres[0] - spacing / 2, centres[-1] + spacing / 2))
    data = values.values.astype(float)
    finite = data[np.isfinite(data)]
    lowest, highest = np.percentile(finite, [2, 98]) if finite.size else (0, 1)
    colour_map = mpl.colormaps[colours].with_extremes(bad=_NO_VALUE)
    axes.imshow(data, colour_map, vmin=lowest, vmax=highest, extent=(*ends[1], ends[0][1], ends[0][0]))
    for dim, axis_line in zip(values.dims, (axes.yaxis, axes.xaxis), strict=True):
        units = values[dim].attrs.get("units") if dim in values.coords else "pixel"
        axis_line.set_label_text(f"{dim} ({units})" if units else str(dim), parse_math=False)
        axis_line.set_major_locator(MaxNLocator(3, steps=[1, 2, 2.5, 5, 10]))
    axes.ticklabel_format(style="plain", useOffset=False)
    if str(values.dims[0]).lower().startswith("lat") and ends[0][0] < ends[0][1]:
        axes.invert_yaxis()  # north up
