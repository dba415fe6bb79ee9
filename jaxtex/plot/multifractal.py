"""Pictures of multifractal results."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxtex.data.results import is_map, summarise_draws
from jaxtex.data.status import flag_names
from jaxtex.plot import maps, panels, regions
from jaxtex.plot.multifractal_spectrum import draw_spectra

_MAPS = {
    "c2": ("magma_r", "$c_2$ (more negative: more intermittent)"),
    "c1": ("viridis", "$c_1$ (larger: smoother)"),
    "c2_sd": ("cividis", "standard deviation of $c_2$"),
}


def draw(result: xr.Dataset, pixels: xr.DataArray | None, title: str | None) -> Figure:
    """A map shows c2 and c1, one image c2 from band to band, several their intervals, and draws their chains."""
    summary, note = summarise_draws(result), ""
    if "zeta" in result:
        figure, note = draw_spectra(result)
    elif is_map(summary):
        names = ["c2", "c1", *["c2_sd"] * (pixels is None)]
        figure, note = maps.draw(summary, pixels, {name: _MAPS[name] for name in names}, _band_note)
    elif "region" in summary.dims:
        figure = regions.draw(summary, pixels, "c2", "$c_2$", _MAPS["c2"][0])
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
    centre, used = np.sqrt(short * long), np.isclose(short, float(summary.wavelength_short_pixels))
    axes.axhline(0, color="grey", linestyle=":")
    for chosen, colour, label in ((used, "C1", "the band in use, ± 2 sd"), (~used, "C0", "other bands")):
        reach = np.array([centre - short, long - centre])[:, chosen]
        axes.errorbar(
            centre[chosen], c2[chosen], 2 * sd[chosen], reach, fmt="o", color=colour, label=label, elinewidth=1
        )
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    flags = "".join(f"\n{name}" for name in [", ".join(flag_names(int(summary.status)))] if name)
    axes.set(xlabel="wavelength (pixels)", ylabel="$c_2$", title=panels.interval_text(summary, "c2", "$c_2$") + flags)
    axes.legend(frameon=False, fontsize="small")
