"""Turn fields in pixels into a labelled result in the user's units."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data import results
from jaxtex.data.results import describe
from jaxtex.data.status import Status, report
from jaxtex.flow.fitting import SMALLEST_SIDE
from jaxtex.flow.pair import Settings

_INDICES = ("pixel_row", "pixel_column")  # for frames that bring coordinates of their own
_SPEEDS = {
    "u": "motion along the columns",
    "v": "motion along the rows, positive towards higher rows",
    "u_sd": "standard deviation of u",
    "v_sd": "standard deviation of v",
    "u_realisations": "random fields of u that agree with the frames",
    "v_realisations": "random fields of v that agree with the frames",
    "rms_speed": "root mean square length of the valid vectors",
}
_RATES = {"vorticity": "dv/dx - du/dy, positive clockwise with row 0 on top", "divergence": "du/dx + dv/dy"}
_RATES |= {f"{name}_sd": f"standard deviation of the {name}" for name in _RATES}
_OTHERS = {
    "valid": describe("whether the images support the vector"),
    "mask": describe("pixels that were to be ignored"),
    "valid_fraction": describe("share of the pixels with a valid vector"),
    "smoothing": describe("smoothing length", "pixel"),
    "resolved_wavelength": describe("shortest wave that keeps about half its energy", "pixel"),
    "local_smoothing": describe("smoothing length at each pixel", "pixel"),
    "divergence_free": describe("whether the flow was held divergence-free"),
}
_ADVICE = {
    Status.MISSING: f"Fewer than {SMALLEST_SIDE**2} pixels are known and unmasked in both frames. Check the mask",
    Status.FLAT: "One of the two frames is blank. Check the files, and the band that is read",
    Status.UNMATCHED: "The reach is an eighth of the shorter side. Use only the vectors that are `valid`",
    Status.LITTLE_DATA: "Use only the vectors that are `valid`",
    Status.FIT_UNFINISHED: "Try a larger smoothing",
}


def in_units(fields: dict[str, np.ndarray], settings: Settings) -> dict[str, np.ndarray]:
    rate = 1 / (settings.dt or 1)
    factors = dict.fromkeys(_SPEEDS, rate * (settings.pixel_size or 1)) | dict.fromkeys(_RATES, rate)
    return {name: values * factors[name] if name in factors else values for name, values in fields.items()}


def report_status(status: np.ndarray) -> None:
    report(status, items="pairs", advice=_ADVICE)


def assemble(images: xr.DataArray, values: dict[str, np.ndarray], settings: Settings) -> xr.Dataset:
    report_status(values["status"])
    dt, pixel_size = settings.dt, settings.pixel_size
    length, per_time = "pixel" if pixel_size is None else "m", "frame-1" if dt is None else "s-1"
    descriptions = {name: describe(text, f"{length} {per_time}") for name, text in _SPEEDS.items()}
    descriptions |= {name: describe(text, per_time) for name, text in _RATES.items()}
    attrs = {
        "family": "flow",
        "image_shape": list(images.shape[-2:]),
        "anchor": settings.anchor,
        "smoothing_setting": settings.smoothing or "auto",
        "divergence_free_setting": {None: "auto", True: "yes", False: "no"}[settings.divergence_free],
        "hurst": settings.hurst,
        "loss": "cauchy" if settings.robust else "quadratic",
        "solver": settings.solver,
        **({"seed": settings.seed} if settings.realisations else {}),
        **{name: value for name, value in {"dt": dt, "pixel_size": pixel_size}.items() if value is not None},
    }
    coords: dict[Hashable, Any] = {}
    for dim, name in zip(images.dims[-2:], _INDICES, strict=True):
        index = np.arange(images.sizes[dim])
        if dim in images.coords:
            coords[name] = (dim, index)
        else:
            coords[dim] = (dim, index * (pixel_size or 1), {"units": length})
    return results.pixel_dataset(images.assign_coords(coords), values, descriptions | _OTHERS, attrs)


def pixel_positions(result: xr.Dataset) -> list[np.ndarray]:
    """The rows and the columns of the frames on which the vectors lie, also after the result was thinned or cropped."""
    return [
        result[name].values
        if name in result.coords
        else np.round(result[dim].values / result.attrs.get("pixel_size", 1))
        for dim, name in zip(results.pixel_dims(result) or result.u.dims[-2:], _INDICES, strict=True)
    ]
