"""The pieces that the guides' pictures share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage


def row(count: int, height: float = 2.8) -> tuple[Figure, list[Axes]]:
    figure = Figure((10, height), layout="constrained")
    return figure, list(figure.subplots(1, count))


def show(axes: Axes, values: Any, title: str, colours: str = "gray", bar: bool = False, **options: Any) -> AxesImage:
    """An image with no ticks. Its colours span the 1st to 99th percentile, unless `vmin` and `vmax` are given."""
    values = np.asarray(values, float)
    limits = dict(zip(("vmin", "vmax"), np.nanpercentile(values, [1, 99]), strict=True))
    image = axes.imshow(values, colours, **limits | options)
    axes.set_title(title, fontsize="medium")
    axes.set(xticks=[], yticks=[])
    if bar:
        axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.05, 1)))
    return image
