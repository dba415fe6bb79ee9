"""Hand a result to the module that draws its family."""

from importlib import import_module
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxtex.data.images import as_data_array
from jaxtex.errors import InputError
from jaxtex.plot import panels

_FAMILIES = ("multifractal", "carma", "fbm", "flow")


def show(result: xr.Dataset, *, image: Any = None, title: str | None = None) -> Figure:
    """Draw the result of any verb, beside the `image` it came from if that is given.

    Display the figure with `matplotlib.pyplot.show()`, or write it with its `savefig`.
    """
    # xarray's arithmetic can drop the attributes.
    family = result.attrs.get("family", "multifractal" * ("c2" in result)) if isinstance(result, xr.Dataset) else None
    if family not in _FAMILIES or "status" not in result:
        raise InputError("show needs a Dataset that jaxtex returned, with its attributes and its status.")
    pixels = None if image is None else as_data_array(image)
    return import_module(f"jaxtex.plot.{family}").draw(result, pixels, title)


def show_image(image: np.ndarray, title: str) -> Figure:
    figure, grid = panels.grid(1, 1)
    panels.draw_image(grid[0, 0], as_data_array(image[(0,) * (image.ndim - 2)]))  # of a stack, the first
    grid[0, 0].set_title(title, fontsize="small", parse_math=False)
    return figure
