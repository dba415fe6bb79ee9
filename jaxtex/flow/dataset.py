"""Turn fields in pixels into a labelled result in the user's units."""

from typing import Any

import numpy as np
import xarray as xr

from jaxtex import results
from jaxtex.flow.fields import SMALLEST_SIDE
from jaxtex.flow.fitting import Settings
from jaxtex.results import describe
from jaxtex.status import Status, report

_SPEEDS = {
    "u": "motion along the columns",
    "v": "motion along the rows, positive towards higher rows",
    "u_sd": "standard deviation of u",
    "v_sd": "standard deviation of v",
    "rms_speed": "root mean square length of the valid vectors",
}
_RATES = {"vorticity": "dv/dx - du/dy, positive clockwise with row 0 on top", "divergence": "du/dx + dv/dy"}
_OTHERS = {
    "valid": describe("whether the images support the vector"),
    "mask": describe("pixels that were to be ignored"),
    "valid_fraction": describe("share of the pixels with a valid vector"),
    "smoothing": describe("smoothing length", "pixel"),
    "divergence_free": describe("whether the flow was held divergence-free"),
}
_ADVICE = {
    Status.MISSING: f"Fewer than {SMALLEST_SIDE**2} pixels are known and unmasked in both frames",
    Status.FLAT: "One of the two frames is blank",
    Status.UNMATCHED: "The reach is an eighth of the shorter side. Use only the vectors that are `valid`",
    Status.LITTLE_DATA: "Use only the vectors that are `valid`",
    Status.FIT_UNFINISHED: "Try a larger smoothing",
}


def assemble(
    images: xr.DataArray, values: dict[str, np.ndarray], settings: Settings, dt: float | None, pixel_size: float | None
) -> xr.Dataset:
    report(values["status"], items="pairs", advice=_ADVICE)
    length, per_time = "pixel" if pixel_size is None else "m", "frame-1" if dt is None else "s-1"
    descriptions: dict[str, dict[str, Any]] = {}
    for names, factor, units in ((_SPEEDS, pixel_size or 1, f"{length} {per_time}"), (_RATES, 1, per_time)):
        for name in filter(values.__contains__, names):
            values[name] *= factor / (dt or 1)
            descriptions[name] = describe(names[name], units)
    attrs = {
        "family": "flow",
        "anchor": settings.anchor,
        "smoothing_setting": settings.smoothing or "auto",
        "divergence_free_setting": {None: "auto", True: "yes", False: "no"}[settings.divergence_free],
        "hurst": settings.hurst,
        "loss": "cauchy" if settings.robust else "quadratic",
        "solver": settings.solver,
        **{name: value for name, value in {"dt": dt, "pixel_size": pixel_size}.items() if value is not None},
    }
    positions = {
        dim: (dim, np.arange(images.sizes[dim]) * (pixel_size or 1), {"units": length})
        for dim in images.dims[-2:]
        if dim not in images.coords
    }
    return results.pixel_dataset(images.assign_coords(positions), values, descriptions | _OTHERS, attrs)
