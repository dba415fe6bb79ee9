"""What the verbs share: how their variables are described, their settings recorded and their flags explained."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxtex.data import arguments
from jaxtex.data.images import Items, working_dtype
from jaxtex.data.results import describe, item_variables
from jaxtex.data.status import Status, report
from jaxtex.engine.subjects import BAND_ENDS, Subject
from jaxtex.errors import InputError
from jaxtex.multifractal.amplitude.estimator import AUTO
from jaxtex.multifractal.amplitude.filtering.plan import check_band
from jaxtex.multifractal.estimator import Estimator
from jaxtex.multifractal.fields.layout import Layout, check_options, choose_layout, smallest_side
from jaxtex.multifractal.paper.estimators import REGRESSION, WHITTLE

_ESTIMATORS = {"auto": AUTO, "hankel": WHITTLE, "dft": WHITTLE, "regression": REGRESSION}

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


class Options(NamedTuple):
    """As the caller gave them."""

    method: str
    scales: object
    wavelet: str
    integrate: float
    wavelengths: object = None

    @property
    def estimator(self) -> Estimator:
        check_options(*self[:4])
        return _ESTIMATORS[self.method]

    def layout(self, shape: tuple[int, int], first: int = 1) -> Layout:
        band = arguments.wavelength_band(self.wavelengths)
        layout = choose_layout(shape, self.method, self.scales, self.wavelet, self.integrate, first)
        if band is None:
            return layout
        if not self.estimator.models_camera:
            raise InputError(f"wavelengths needs the method auto; {self.method} takes scales, as it was published.")
        if self.scales is not None:
            raise InputError("scales and wavelengths both set the band. Give one of them.")
        check_band(shape, self.wavelet, band)
        return replace(layout, wavelengths=band)


def subject_of(
    images: Any, options: Options, mask: Any, regions: Any = None, patch: Any = None, stride: Any = None
) -> Subject:
    if regions is not None and not options.estimator.models_camera:
        raise InputError(f"regions needs the method auto; {options.method} measures whole rectangles.")
    return Subject.of(images, mask, regions, patch, stride)


def variables(subject: Subject, items: Items, values: Mapping[str, Any], **dims: Any) -> dict[Hashable, xr.Variable]:
    ends = [end for end in BAND_ENDS if f"{end}_pixels" in values]
    lengths = {end: values[f"{end}_pixels"] * subject.grid.mean_length for end in ends}
    noise = _LATER["noise"] | {"units": str(items.source.attrs.get("units", "1"))}
    later = item_variables(
        items, {**values, **lengths}, _LATER | {"noise": noise} | subject.band_descriptions(), **dims
    )
    return item_variables(items, values, DESCRIPTIONS, **dims) | later


def layout_for(items: Items, options: Options, first: int = 1) -> Layout | None:
    """The layout of the items, or None when they are too small for any."""
    check_options(*options[:4])
    if min(items.image_shape) < smallest_side(options.wavelet):
        return None
    return options.layout(items.image_shape, first)


def check_pool(pool: object, items: Items, options: Options) -> None:
    arguments.switch("pool", pool)
    if pool and "patch" not in items.attrs:
        raise InputError("pool needs patch: it joins the patches of a map.")
    if pool and not options.estimator.models_camera:
        raise InputError(f"pool needs the method auto; {options.method} stays as it was published.")


def too_small(items: Items) -> dict[str, np.ndarray]:
    values: dict[str, np.ndarray] = {name: np.full(items.batch_shape, np.nan) for name in DESCRIPTIONS}
    return {**values, "status": np.full(items.batch_shape, Status.TOO_SMALL.value, np.int32)}


def settings(subject: Subject, layout: Layout | None, options: Options, values: Mapping[str, Any]) -> dict[str, Any]:
    items = subject.items
    return {
        "family": "multifractal",
        "method": options.method,
        **(_band_settings(subject, layout, values) if layout else {}),
        "wavelet": options.wavelet,
        "integrate": float(options.integrate),
        "image_shape": list(items.image_shape),
        "precision": working_dtype(items.dtype).name,
    }


def _band_settings(subject: Subject, layout: Layout, values: Mapping[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {"scales": [layout.first_scale, layout.last_scale]}
    if "wavelength_short_pixels" not in values:  # the scales alone set them, so they are no variables
        for end, pixels in zip(BAND_ENDS, (2.0**layout.first_scale, 2.0 ** (layout.last_scale + 1)), strict=True):
            found |= {end: pixels * subject.grid.mean_length, f"{end}_pixels": pixels}
        return found | {"wavelength_units": subject.grid.units}
    if layout.wavelengths is not None:
        found["wavelengths"] = list(layout.wavelengths)
    is_single = subject.items.source.size == math.prod(layout.shape) and not hasattr(values["c2"], "dask")
    if is_single and "by_band_c2" in values and (measured := np.isfinite(values["by_band_c2"].ravel())).any():
        short, long = values["by_band_wavelengths"].reshape(-1, 2).T
        rows = {"short": short, "long": long, "c2": values["by_band_c2"], "c2_sd": values["by_band_c2_sd"]}
        found |= {f"by_band_{name}": row.ravel()[measured].tolist() for name, row in rows.items()}
    return found


def report_status(status: np.ndarray, items: Items, options: Options, advice: dict[Status, str] | None = None) -> None:
    height, width = items.image_shape
    needed = smallest_side(options.wavelet)
    small = {Status.TOO_SMALL: f"It has {height} × {width} pixels; {options.wavelet} needs {needed} along each side"}
    report(status, items=items.noun, advice=small | options.estimator.advice | (advice or {}))
