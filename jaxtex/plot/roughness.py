"""Pictures of H: the spectrum of one image, the intervals of several, a map, or regions."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from jaxtex.data.results import is_map, summarise_draws
from jaxtex.data.status import flag_names
from jaxtex.plot import maps, panels, regions

_MAPS = {"hurst": ("magma", "H (lower: rougher)"), "hurst_sd": ("viridis", "standard deviation of H")}
_PANEL = (4.8, 4.8)  # inches
_BAND = "#fdf1d6"
_DEVIATIONS = 1.96  # of a 95% interval


def draw_roughness(result: xr.Dataset, image: xr.DataArray | None) -> tuple[Figure, str]:
    """The figure, and a note if it leaves something out."""
    summary = summarise_draws(result)
    if "hurst_low" not in summary:
        reach = _DEVIATIONS * summary.hurst_sd
        summary = summary.assign(hurst_low=summary.hurst - reach, hurst_high=summary.hurst + reach)
    if is_map(summary):
        return maps.draw(summary, image, _MAPS)
    image = None if image is None else image.squeeze([dim for dim in image.dims[:-2] if image.sizes[dim] == 1])
    if "spectrum_wavelength" in summary.attrs and summary.status.size == 1:
        return _draw_one(result.squeeze(result.status.dims), summary.squeeze(), image), ""
    if "region" in summary.dims:
        return regions.draw(summary, image, "hurst", "H"), ""
    figure, grid = panels.grid(1, 1)
    panels.draw_intervals(grid[0, 0], summary, "hurst", "H")
    return figure, ""


def _draw_one(result: xr.Dataset, summary: xr.Dataset, image: xr.DataArray | None) -> Figure:
    names = ["image"] * (image is not None) + ["density", "trace"] * ("draw" in result.dims)
    size = (_PANEL[0] * (len(names) + 1.2), _PANEL[1])
    mosaic = [[*names, "spectrum"], [*names, "residuals"]]
    figure, axes = plt.subplot_mosaic(mosaic, figsize=size, height_ratios=[3, 1], layout="constrained")  # type: ignore[arg-type]
    if image is not None:
        panels.draw_image(axes["image"], image[(0,) * (image.ndim - 2)])
    if "density" in axes:
        panels.draw_chains(axes["density"], axes["trace"], result.hurst, summary, "H")
    _draw_spectrum(axes["spectrum"], axes["residuals"], summary)
    return figure


def _draw_spectrum(top: Axes, bottom: Axes, summary: xr.Dataset) -> None:
    wavelength, density, error, fit, law = (
        np.atleast_1d(summary.attrs[f"spectrum_{name}"]) for name in ("wavelength", "density", "error", "fit", "law")
    )
    short, long = float(summary.wavelength_short), float(summary.wavelength_long)
    # A band from 2 pixels may hold the oblique waves that are shorter still.
    inside = np.atleast_1d(summary.attrs["spectrum_in_band"]).astype(bool)
    bottom.sharex(top)
    for axes, values in ((top, density), (bottom, density / fit)):
        axes.axvspan(min(short, wavelength[inside].min()), long, color=_BAND, label="fitted band")
        bars = values * np.array([1 - np.exp(-_DEVIATIONS * error), np.exp(_DEVIATIONS * error) - 1])
        for chosen, colour, label in ((inside, "C0", "image, with 95% bars"), (~inside, "0.6", None)):
            axes.errorbar(
                wavelength[chosen], values[chosen], bars[:, chosen], fmt="o", ms=3, lw=1, c=colour, label=label
            )
    top.set(xscale="log", yscale="log")
    limits = top.get_ylim()
    causes = ["noise", *["blur"] * bool(summary.blur > 0), *["aliases"] * bool(summary.aliased)]
    top.plot(wavelength, law, "k--", linewidth=1, label="power law")
    top.plot(wavelength, fit, "C3", linewidth=1.2, label=f"with {' and '.join(causes)}", zorder=3)
    top.legend(frameon=False, fontsize="small", loc="upper left")

    length, height = summary.wavelength_short.attrs["units"], summary.amplitude.attrs["units"]
    units = " ".join(f"{name}²" for name in (height, length) if name != "1")
    title = f"H = {float(summary.hurst):.3f} ± {float(summary.hurst_sd):.3f}"
    top.set(ylim=limits, title=", ".join([title, *flag_names(int(summary.status))]))
    top.set_ylabel(f"spectral density ({units})", parse_math=False)
    top.tick_params(which="both", labelbottom=False)
    bottom.axhline(1, color="C3", linewidth=1)
    reach = np.clip(np.exp(1.3 * abs(np.log(density / fit))[inside].max()), 1.5, 100)
    bottom.set(yscale="log", ylim=(1 / reach, reach), ylabel="image / fit")
    step = float(f"{reach**0.75:.2g}")
    bottom.set_yticks([1 / step, 1, step], [f"{1 / step:.2g}", "1", f"{step:g}"])
    bottom.set_yticks([], minor=True)
    bottom.xaxis.set_minor_formatter(NullFormatter())
    bottom.set_xlabel(f"wavelength ({length})", parse_math=False)
