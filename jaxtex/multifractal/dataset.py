"""What the verbs share: how their variables are described, their settings recorded and their flags explained."""

from typing import Any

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
}


def layout_for(items: Items, method: str, scales: object, wavelet: str) -> Layout | None:
    """The layout of the items, or None when they are too small for any."""
    check_options(method, scales, wavelet)
    if min(items.image_shape) < smallest_side(wavelet):
        return None
    return choose_layout(items.image_shape, method, scales, wavelet)


def too_small(items: Items) -> dict[str, np.ndarray]:
    values: dict[str, np.ndarray] = {name: np.full(items.batch_shape, np.nan) for name in DESCRIPTIONS}
    return {**values, "status": np.full(items.batch_shape, Status.TOO_SMALL.value, np.int32)}


def settings(items: Items, layout: Layout | None, method: str, wavelet: str) -> dict[str, Any]:
    chosen = {"scales": [layout.first_scale, layout.last_scale], "tempering": layout.tempering} if layout else {}
    return {
        "family": "multifractal",
        "method": method,
        **chosen,
        "wavelet": wavelet,
        "image_shape": list(items.image_shape),
        "precision": working_dtype(items.pixels.dtype).name,
    }


def report_status(status: np.ndarray, items: Items, wavelet: str) -> None:
    height, width = items.image_shape
    elsewhere = "map it by patches (estimate_map, or --patch) to measure the rest"
    advice = {
        Status.TOO_SMALL: f"It has {height} × {width} pixels; {wavelet} needs {smallest_side(wavelet)} along each side",
        Status.MISSING: f"Crop it to a complete rectangle, or {elsewhere}",
        Status.FLAT: f"Crop that area away, start from a coarser scale, or {elsewhere}",
    }
    report(status, items=items.noun, advice=advice)
