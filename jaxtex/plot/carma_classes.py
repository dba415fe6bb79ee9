"""Pictures of classification and segmentation."""

from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch, Rectangle

from jaxtex.data.status import UNUSABLE, Status, flag_names
from jaxtex.plot import panels

_MOST_EXAMPLES = 2
_MOST_BARS = 8


def evidence_panels(result: xr.Dataset) -> int:
    """Beside the image. A result that was read from a file has no examples, and one of release 0.1 no scores."""
    return _MOST_EXAMPLES * _has_examples(result) + ("probability" in result)


def draw_evidence(axes: np.ndarray, result: xr.Dataset, image: xr.DataArray | None) -> None:
    label, status = str(result.label.item()), int(result.status)
    if status & UNUSABLE:
        for panel in axes[image is not None :]:
            panel.set_axis_off()
        axes[0].set_title(f"no label: {', '.join(flag_names(status))}")
        return
    if image is not None or "probability" not in result:
        axes[0].set_title("like none of the classes" if status & Status.UNFAMILIAR else label, parse_math=False)
    if "probability" not in result:
        return
    ranked = result.probability.sortby(-result.probability)
    _draw_probabilities(axes[-1], ranked[:_MOST_BARS], float(result.unfamiliarity))
    if _has_examples(result):
        sides = (
            np.multiply(result.attrs["image_shape"], result.attrs["step"])
            if {"image_shape", "step"} <= {*result.attrs}
            else np.inf
        )
        names = ranked.texture.values.tolist()
        shown = [
            _draw_example(panel, name, result.encoding["examples"][name], sides)
            for panel, name in zip(axes[-1 - _MOST_EXAMPLES : -1], names, strict=False)
        ]
        if image is not None and np.isfinite(sides).all() and (share := shown[0] / sides).min() < 0.9:
            corner = (0.5 - share[1] / 2, 0.5 - share[0] / 2)
            outline = Rectangle(corner, share[1], share[0], transform=axes[0].transAxes, fill=False, color="C1")
            axes[0].legend(
                [axes[0].add_patch(outline)],
                ["size of the first example"],
                loc="upper center",
                bbox_to_anchor=(0.5, -0.17),
                frameon=False,
            )


def draw_segments(axes: np.ndarray, result: xr.Dataset, image: xr.DataArray | None) -> None:
    labels, agreement, *rest = axes[image is not None :]
    count = result.sizes["texture"]
    colours = mpl.colormaps["tab10" if count <= 10 else "tab20"]
    panels.draw_raster(labels, result.label.where(result.label >= 0) % colours.N, colours.name, [1, 1])
    labels.images[0].set(clim=(-0.5, colours.N - 0.5), interpolation="nearest")
    handles = [Patch(color=colours(index % colours.N)) for index in range(count)]
    names = [str(name).replace("$", r"\$") for name in result.texture.values]
    labels.legend(
        handles, names, loc="upper left", bbox_to_anchor=(1, 1), ncols=-(-count // 12), frameon=False, fontsize="small"
    )
    labels.set_title("label")
    _draw_scale(agreement, result.agreement, "viridis", (0, 1), "share of the votes")
    for panel in rest:
        _draw_scale(panel, result.unfamiliarity, "RdBu_r", (0, 2), "unfamiliarity: no match above 1")


def _has_examples(result: xr.Dataset) -> bool:
    examples = result.encoding.get("examples", {})
    return bool(examples) and all(picture is not None for picture in examples.values())


def _draw_example(axes: Axes, name: Any, picture: Any, sides: Any) -> np.ndarray:
    """No more of the ground than the image's `sides` cover. Returns the sides that it shows."""
    rows, columns = np.clip(np.round(sides / np.array(picture.steps)), 1, picture.pixels.shape).astype(int)
    axes.imshow(picture.pixels[:rows, :columns], "gray", vmin=0, vmax=255)
    axes.set(xticks=[], yticks=[], xlabel=f"{rows} × {columns} pixels at step {max(picture.steps):.3g}")
    axes.set_title(f"example of {name}", parse_math=False)
    return np.multiply((rows, columns), picture.steps)


def _draw_probabilities(axes: Axes, ranked: xr.DataArray, unfamiliarity: float) -> None:
    rows = np.arange(len(ranked))
    bars = axes.barh(rows, ranked.values, color="0.6" if unfamiliarity > 1 else "C0")
    axes.bar_label(bars, fmt="%.2f", padding=3)
    axes.set_yticks(rows, [str(name) for name in ranked.texture.values], parse_math=False)
    axes.set(xlim=(0, 1.2), xticks=[0, 0.5, 1], ylim=(max(len(rows), 4) - 0.4, -0.6), box_aspect=1)
    axes.set_xlabel("probability, if it is one of the classes")
    axes.set_title(
        f"unfamiliarity {unfamiliarity:.2f}: no match above 1" if np.isfinite(unfamiliarity) else "", fontsize="medium"
    )


def _draw_scale(axes: Axes, values: xr.DataArray, colours: str, limits: tuple[float, float], title: str) -> None:
    panels.draw_raster(axes, values, colours, [1, 1])
    axes.images[0].set_clim(*limits)
    axes.figure.colorbar(axes.images[0], ax=axes, shrink=0.85)
    axes.set_title(title)
