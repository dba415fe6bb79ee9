"""What the verbs share: how their variables are described, their settings recorded and their flags explained."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data import arguments
from jaxtex.data.images import Items, working_dtype
from jaxtex.data.results import describe, item_variables
from jaxtex.data.status import Status, report
from jaxtex.engine.subjects import BAND_ENDS, Subject
from jaxtex.errors import InputError
from jaxtex.multifractal.layout import Layout, Options, check_options, smallest_side

_TOO_LITTLE = "Too little of it is left. Crop it to a textured part, or choose shorter wavelengths"
_AUTO_ADVICE = {
    Status.MISSING: _TOO_LITTLE,
    Status.FLAT: _TOO_LITTLE,
    Status.LITTLE_DATA: "Use larger patches or regions, or shorter wavelengths",
    Status.NEARLY_FLAT: "Leave that area out with mask (--mask)",
    Status.OUTLIER: "Leave it out with mask (--mask) or nodata (--nodata)",
    Status.SATURATED: "Clipped areas are left out, so c2 describes the rest",
    Status.POOR_FIT: (
        "It is unlike any texture that was simulated. Leave objects out with mask (--mask), or fix a band with "
        "wavelengths (--wavelengths) and quote it with c2"
    ),
}
_ELSEWHERE = "use the method auto, which leaves such pixels out"
_PAPER_ADVICE = {
    Status.MISSING: f"Crop it to a complete rectangle, or {_ELSEWHERE}",
    Status.FLAT: f"Crop that area away, start from a coarser scale, or {_ELSEWHERE}",
    Status.TOO_ROUGH: "Raise integrate (--integrate), or use the method auto, which needs no leaders",
    Status.SATURATED: f"To measure the rest, {_ELSEWHERE}",
    Status.NEARLY_FLAT: "Crop that area away, or mask it and use the method auto",
    Status.OUTLIER: "Crop it away, or mask it and use the method auto",
}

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


# These follow `status`, so that the bands of a GeoTIFF keep their numbers.
_LATER = {
    "c1_sd": describe("standard deviation of c1"),
    "noise": describe("standard deviation of the camera's noise"),
    "blur": describe("standard deviation of the camera's blur", "pixel"),
}


def subject_of(images: Any, options: Options, mask: Any, regions: Any = None, **cut: Any) -> Subject:
    check_options(*options[:4])
    if regions is not None and options.method != "auto":
        raise InputError(f"regions needs the method auto; {options.method} measures whole rectangles.")
    return Subject.of(images, mask, regions, **cut)


def variables(subject: Subject, items: Items, values: Mapping[str, Any], **dims: Any) -> dict[Hashable, xr.Variable]:
    ends = [end for end in BAND_ENDS if f"{end}_pixels" in values]
    lengths = {end: values[f"{end}_pixels"] * subject.grid.mean_length for end in ends}
    noise = _LATER["noise"] | {"units": str(items.source.attrs.get("units", "1"))}
    later = item_variables(
        items, {**values, **lengths}, _LATER | {"noise": noise} | subject.band_descriptions(), **dims
    )
    return item_variables(items, values, DESCRIPTIONS, **dims) | later


def layout_for(subject: Subject, options: Options, first: int = 1) -> Layout | None:
    """The layout of the items, or None when they are too small for any."""
    if not options.fits(shape := subject.items.image_shape):
        return None
    band = subject.band(options.wavelengths, subject.grid.mean_length)
    return options._replace(wavelengths=band).layout(shape, first)


def check_pool(pool: object, items: Items, options: Options) -> None:
    arguments.switch("pool", pool)
    if pool and "patch" not in items.attrs:
        raise InputError("pool needs patch: it joins the patches of a map.")
    if pool and options.method != "auto":
        raise InputError(f"pool needs the method auto; {options.method} stays as it was published.")


def too_small(items: Items) -> dict[str, np.ndarray]:
    values: dict[str, np.ndarray] = {name: np.full(items.batch_shape, np.nan) for name in DESCRIPTIONS}
    return {**values, "status": np.full(items.batch_shape, Status.TOO_SMALL.value, np.int32)}


def settings(subject: Subject, layout: Layout | None, options: Options, values: Mapping[str, Any]) -> dict[str, Any]:
    items = subject.items
    return {
        "family": "multifractal",
        "method": options.method,
        **(_band_settings(subject, layout, options, values) if layout else {}),
        "wavelet": options.wavelet,
        "integrate": float(options.integrate),
        "image_shape": list(items.image_shape),
        "precision": working_dtype(items.dtype).name,
    }


def _band_settings(subject: Subject, layout: Layout, options: Options, values: Mapping[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {"scales": [layout.first_scale, layout.last_scale]}
    if "wavelength_short_pixels" not in values:  # the scales alone set them, so they are no variables
        for end, pixels in zip(BAND_ENDS, (2.0**layout.first_scale, 2.0 ** (layout.last_scale + 1)), strict=True):
            found |= {end: pixels * subject.grid.mean_length, f"{end}_pixels": pixels}
        return found | {"wavelength_units": subject.grid.units}
    if options.wavelengths is not None:
        found["wavelengths"] = list(layout.band)
    if "by_band_c2" in values and (measured := np.isfinite(values["by_band_c2"])).any():
        found |= {name: row[measured].tolist() for name, row in values.items() if name.startswith("by_band_")}
    return found


def report_status(status: np.ndarray, items: Items, options: Options, advice: dict[Status, str] | None = None) -> None:
    height, width = items.image_shape
    needed = smallest_side(options.wavelet)
    small = {Status.TOO_SMALL: f"It has {height} × {width} pixels; {options.wavelet} needs {needed} along each side"}
    usual = _AUTO_ADVICE if options.method == "auto" else _PAPER_ADVICE
    report(status, items=items.noun, advice=small | usual | (advice or {}))
