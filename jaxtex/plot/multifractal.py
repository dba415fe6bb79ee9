"""Pictures of multifractal results."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxtex.data.results import is_map, item_label, summarise_draws
from jaxtex.data.status import flag_names
from jaxtex.plot import maps, panels

_MAPS = {
    "c2": ("magma_r", "$c_2$ (more negative: more intermittent)"),
    "c1": ("viridis", "$c_1$ (larger: smoother)"),
    "c2_sd": ("cividis", "standard deviation of $c_2$"),
}


def draw(result: xr.Dataset, pixels: xr.DataArray | None, title: str | None) -> Figure:
    """A map shows c2 and c1, one image c2 from band to band, several their intervals, and draws their chains."""
    summary, note = summarise_draws(result), ""
    if "zeta" in result:
        figure, note = _draw_spectra(result)
    elif is_map(summary):
        names = ["c2", "c1", *["c2_sd"] * (pixels is None)]
        figure, note = maps.draw_maps(summary, pixels, {name: _MAPS[name] for name in names}, _band_note)
    elif "region" in summary.dims:
        figure = maps.draw_regions(summary, pixels, "c2", "$c_2$", _MAPS["c2"][0])
    else:
        figure = _whole_images(result, summary, pixels)
    heading = title or f"Multifractality, method {result.attrs.get('method', 'unknown')}"
    heading += ", pooled" * ("pool_strength" in result.attrs)
    figure.suptitle(f"{heading} {note.strip()}".strip(), parse_math=False)
    return figure


def _band_note(layer: xr.Dataset) -> str:
    if "wavelength_short_pixels" not in layer or layer.wavelength_short_pixels.isnull().all():
        return ""
    short, long = (float(layer[f"wavelength_{end}_pixels"].max()) for end in ("short", "long"))
    return f"\nat wavelengths of {short:.3g} to {long:.3g} pixels"


def _whole_images(result: xr.Dataset, summary: xr.Dataset, pixels: xr.DataArray | None) -> Figure:
    single = summary.status.ndim == 0
    with_chains = single and summary is not result and bool(np.isfinite(summary.c2))
    with_bands = single and np.size(summary.attrs.get("by_band_c2", ())) > 1
    with_image = single and pixels is not None and pixels.ndim == 2
    figure, (axes,) = panels.grid(1, 1 + with_chains + with_image)
    if with_image and pixels is not None:
        panels.draw_image(axes[0], pixels)
    if with_chains:
        panels.draw_chains(axes[-2], axes[-1], result.c2, summary, "$c_2$")
    elif with_bands:
        _draw_by_band(axes[-1], summary)
    else:
        panels.draw_intervals(axes[-1], summary, "c2", "$c_2$", reference=0)
    return figure


def _draw_by_band(axes: Axes, summary: xr.Dataset) -> None:
    short, long, c2, sd = (np.asarray(summary.attrs[f"by_band_{key}"]) for key in ("short", "long", "c2", "c2_sd"))
    centre = np.sqrt(short * long)
    ends = [float(summary[f"wavelength_{end}_pixels"]) for end in ("short", "long")]
    axes.axhline(0, color="grey", linestyle=":")
    axes.fill_between(ends, summary.c2_low.item(), summary.c2_high.item(), color="C1", alpha=0.2, linewidth=0)
    axes.hlines(summary.c2.item(), ends[0], ends[1], color="C1", label="the estimate, with its 95% interval")
    reach = [centre - short, long - centre]
    axes.errorbar(centre, c2, sd, reach, fmt="o", color="C0", label="one band alone, ± 1 sd", elinewidth=1)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    flags = "".join(f"\n{name}" for name in [", ".join(flag_names(int(summary.status)))] if name)
    axes.set(xlabel="wavelength (pixels)", ylabel="$c_2$", title=panels.interval_text(summary, "c2", "$c_2$") + flags)
    axes.legend(frameon=False, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.16))


# The spectrum of an image, under the log-scale diagrams that it rests on


_MOST_SPECTRA = 6
_ORDERS = (-2, -1, 1, 2)  # the structure functions that are drawn, or the nearest that there are
_CUMULANTS = ("mean", "variance", "third cumulant")


def _draw_spectra(result: xr.Dataset) -> tuple[Figure, str]:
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
