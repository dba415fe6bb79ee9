"""What the verbs share: how their variables are described, their settings recorded and their flags explained."""

from typing import Any, NamedTuple

import numpy as np

from jaxtex.images import Items, working_dtype
from jaxtex.multifractal.layout import Layout, check_options, choose_layout, smallest_side
from jaxtex.results import describe
from jaxtex.status import Status, report

DESCRIPTIONS = {
    "c1": describe("first log-cumulant c1 (typical regularity)"),
    "c2": describe("multifractality c2"),
    "c2_sd": describe("standard deviation of c2"),
    "c2_low": describe("lower end of the 95% interval of c2"),
    "c2_high": describe("upper end of the 95% interval of c2"),
    "c2_mode": describe("c2 at the posterior mode"),
    "c20": describe("intercept c20 of the log-leader variance"),
    "p_value": describe("p-value of the hypothesis c2 = 0"),
}


class Options(NamedTuple):
    """As the caller gave them."""

    method: str
    scales: object
    wavelet: str
    integrate: float


def layout_for(items: Items, options: Options) -> Layout | None:
    """The layout of the items, or None when they are too small for any."""
    check_options(*options)
    if min(items.image_shape) < smallest_side(options.wavelet):
        return None
    return choose_layout(items.image_shape, *options)


def too_small(items: Items) -> dict[str, np.ndarray]:
    values: dict[str, np.ndarray] = {name: np.full(items.batch_shape, np.nan) for name in DESCRIPTIONS}
    return {**values, "status": np.full(items.batch_shape, Status.TOO_SMALL.value, np.int32)}


def settings(items: Items, layout: Layout | None, options: Options) -> dict[str, Any]:
    return {
        "family": "multifractal",
        "method": options.method,
        **({"scales": [layout.first_scale, layout.last_scale]} if layout else {}),
        "wavelet": options.wavelet,
        "integrate": float(options.integrate),
        "image_shape": list(items.image_shape),
        "precision": working_dtype(items.dtype).name,
    }


def report_status(status: np.ndarray, items: Items, options: Options) -> None:
    height, width = items.image_shape
    needed = smallest_side(options.wavelet)
    if options.method == "auto":
        missing = flat = "Too little of it is left. Crop it to a textured part, or start from a finer scale"
    else:
        elsewhere = "use the method auto, which leaves such pixels out"
        missing = f"Crop it to a complete rectangle, or {elsewhere}"
        flat = f"Crop that area away, start from a coarser scale, or {elsewhere}"
    advice = {
        Status.TOO_SMALL: f"It has {height} × {width} pixels; {options.wavelet} needs {needed} along each side",
        Status.MISSING: missing,
        Status.FLAT: flat,
        Status.LITTLE_DATA: "Unless scales were given, it starts from scale 1",
        Status.POOR_FIT: "Its scales disagree. Choose them from the plot of its spectrum",
        Status.TOO_ROUGH: "Raise integrate (--integrate), or start from a coarser scale if noise is the cause",
    }
    report(status, items=items.noun, advice=advice)
