"""Pictures of multifractal results."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxtex.errors import InputError
from jaxtex.plot import panels
from jaxtex.plot.multifractal_spectrum import draw_spectra
from jaxtex.results import is_map, item_label, summarise_draws

_MOST_MAPS = 4
_TITLES = {"c2": "$c_2$ (more negative: more intermittent)", "c2_sd": "standard deviation of $c_2$"}


def draw(result: xr.Dataset, pixels: xr.DataArray | None, title: str | None) -> Figure:
    """A map shows c2 and its standard deviation, whole images their intervals, and draws their chains."""
    summary = summarise_draws(result)
    if "zeta" in result:
        figure, note = draw_spectra(result)
    else:
        figure, note = _maps(summary, pixels) if is_map(summary) else (_whole_images(result, summary, pixels), "")
    heading = title or f"Multifractality, method {result.attrs.get('method', 'unknown')}"
    note += ", pooled" * ("pool_strength" in result.attrs)
    figure.suptitle(heading + note, parse_math=False)
    return figure


def _maps(result: xr.Dataset, pixels: xr.DataArray | None) -> tuple[Figure, str]:
    batch_dims, batch_shape = result.status.dims[:-2], result.status.shape[:-2]
    if pixels is not None and pixels.shape[:-2] != batch_shape:
        raise InputError(f"The image has leading shape {pixels.shape[:-2]}, but the map has {batch_shape}.")
    indices = list(np.ndindex(batch_shape))
    rows, columns = np.array(result.status.shape[-2:]) * result.attrs["stride"]
    figure, grid = panels.grid(min(len(indices), _MOST_MAPS), 2 + (pixels is not None), rows / columns)
    for axes, index in zip(grid, indices, strict=False):
        layer = result.isel(dict(zip(batch_dims, index, strict=True)))
        panels.draw_map(axes[-2], layer, "c2", "magma_r", _TITLES["c2"])
        panels.draw_map(axes[-1], layer, "c2_sd", "viridis", _TITLES["c2_sd"])
        if pixels is not None:
            panels.draw_image(axes[0], pixels[index])
            for beside in axes[1:]:  # a map covers less than its image; the same limits put it in its place
                beside.set(xlim=axes[0].get_xlim(), ylim=axes[0].get_ylim())
        if index:
            axes[0].set_title(item_label(result, batch_dims, index), loc="left", fontsize="small", parse_math=False)
    panels.add_flag_legend(figure, result.status.values)
    return figure, f" (first {_MOST_MAPS} of {len(indices)} maps)" if len(indices) > _MOST_MAPS else ""


def _whole_images(result: xr.Dataset, summary: xr.Dataset, pixels: xr.DataArray | None) -> Figure:
    single = summary.status.ndim == 0
    with_chains = single and summary is not result and bool(np.isfinite(summary.c2))
    with_image = single and pixels is not None and pixels.ndim == 2
    figure, (axes,) = panels.grid(1, 1 + with_chains + with_image)
    if with_image and pixels is not None:
        panels.draw_image(axes[0], pixels)
    if with_chains:
        panels.draw_chains(axes[-2], axes[-1], result.c2, summary, "$c_2$")
    else:
        panels.draw_intervals(axes[-1], summary, "c2", "$c_2$", reference=0)
    return figure
