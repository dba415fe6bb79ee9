"""Single panels: an image, a map, intervals, chains."""

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxtex.results import item_label
from jaxtex.status import UNUSABLE, flag_names

_NO_VALUE = "#b8c4cc"
_DOUBTFUL = "#00c8ff"
_LONGEST_SIDE = 1500  # pixels of an image that are drawn
_MOST_LABELS = 20
_TITLES = {"c2": "$c_2$ (more negative: more intermittent)", "c2_sd": "standard deviation of $c_2$"}


def draw_image(axes: Axes, image: xr.DataArray) -> None:
    step = -(-max(image.shape) // _LONGEST_SIDE)
    _draw_raster(axes, image[::step, ::step], "gray", [step, step])
    axes.set_title("image")


def draw_map(axes: Axes, result: xr.Dataset, name: str, colours: str) -> None:
    values = result[name]
    _draw_raster(axes, values, colours, result.attrs["stride"])
    axes.figure.colorbar(axes.images[0], ax=axes, extend="both", shrink=0.85)
    axes.set_title(_TITLES[name])
    rows, columns = np.nonzero(_doubtful(result.status.values))
    size = np.clip((80 / max(values.shape)) ** 2, 0.3, 9)
    axes.scatter(_positions(values, 1)[columns], _positions(values, 0)[rows], s=size, c=_DOUBTFUL, linewidths=0)


def add_flag_legend(figure: Figure, status: np.ndarray) -> None:
    handles: list[Patch | Line2D] = []
    if (status & UNUSABLE.value).any():
        handles.append(Patch(color=_NO_VALUE, label="no estimate"))
    if _doubtful(status).any():
        handles.append(Line2D([], [], color=_DOUBTFUL, marker=".", linestyle="", label="flagged as doubtful"))
    if handles:
        figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False)


def draw_intervals(axes: Axes, result: xr.Dataset) -> None:
    c2, low, high, status = (result[name].values.ravel() for name in ("c2", "c2_low", "c2_high", "status"))
    rows, colours = np.arange(c2.size), np.where(status == 0, "C0", "C1").tolist()
    axes.axvline(0, color="grey", linestyle=":", label="$c_2$ = 0")
    axes.hlines(rows, low, high, colors=colours, linewidth=2 if c2.size <= _MOST_LABELS else 0.5)
    axes.scatter(c2, rows, c=colours, s=30 if c2.size <= _MOST_LABELS else 3, zorder=3)
    axes.set(
        xlabel="$c_2$ with its 95% interval", ylim=(c2.size - 0.5, -0.5), ylabel="image" * (c2.size > _MOST_LABELS)
    )
    axes.xaxis.set_major_locator(MaxNLocator(5))
    if c2.size <= _MOST_LABELS:
        labels = [item_label(result, result.status.dims, index) for index in np.ndindex(result.status.shape)]
        lines = [
            "\n".join(filter(None, [label, *flag_names(bits)])) for label, bits in zip(labels, status, strict=True)
        ]
        axes.set_yticks(rows, lines, parse_math=False)
    if c2.size == 1:
        axes.set_title(_interval_text(result))
    if status.any():
        axes.plot([], [], "o-", color="C1", label="flagged")
    axes.legend(frameon=False, fontsize="small")


def draw_chains(density_axes: Axes, trace_axes: Axes, draws: xr.DataArray, summary: xr.Dataset) -> None:
    bins = np.histogram_bin_edges(draws.values, 40).tolist()
    density_axes.axvspan(float(summary.c2_low), float(summary.c2_high), color="0.92")
    for chain in draws.transpose("chain", "draw").values:
        density_axes.hist(chain, bins, density=True, histtype="step")
        trace_axes.plot(chain, linewidth=0.4, alpha=0.7)
    density_axes.set(xlabel="$c_2$", ylabel="posterior density, by chain", title=_interval_text(summary))
    density_axes.xaxis.set_major_locator(MaxNLocator(5))
    diagnostics = f"R-hat {float(summary.r_hat):.3f}, ESS {float(summary.ess_bulk):.0f}"
    trace_axes.set(xlabel="draw", ylabel="$c_2$", title=f"{diagnostics}, {int(summary.divergences)} divergences")


def _interval_text(result: xr.Dataset) -> str:
    return f"$c_2$ = {result.c2.item():.4f}  [{result.c2_low.item():.4f}, {result.c2_high.item():.4f}]"


def _doubtful(status: np.ndarray) -> np.ndarray:
    return (status != 0) & (status & UNUSABLE.value == 0)


def _positions(values: xr.DataArray, axis: int, step: int = 1) -> np.ndarray:
    dim = values.dims[axis]
    if dim in values.coords and values[dim].dtype.kind in "iuf":
        return values[dim].values.astype(float)
    return np.arange(values.shape[axis], dtype=float) * step


def _draw_raster(axes: Axes, values: xr.DataArray, colours: str, steps: list[int]) -> None:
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
