"""Maps over patches: a row for each layer, and a panel with one colour scale for each variable."""

from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxtex.data.results import item_label
from jaxtex.plot import panels

_MOST_LAYERS = 4


def draw(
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
