"""Weather radar in HDF5. ODIM and KNMI describe an array in groups beside it, and not in its own attributes."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.io.gdal import local_gdal
from jaxtex.io.readers.bands import text_of
from jaxtex.io.readers.rasters import placed

_ODIM_ARRAY = re.compile(r"(.*/)?dataset\d+/(data\d+/)?(quality\d+/)?data")
_REFLECTIVITY = ("DBZ", "DBZH", "DBZV", "TH", "TV")
_UNITS = {"RATE": "mm/h", "ACRR": "mm", "VIL": "kg/m2", "VRAD": "m/s", "VRADH": "m/s", "HGHT": "km"}
_UNITS |= dict.fromkeys(_REFLECTIVITY, "dBZ")
_NO_ECHO = -32.0  # dBZ, the foot of the usual 8-bit scale
_NUMBER = r"[-+]?[\d.]+(?:e[-+]?\d+)?"


def is_quality(name: str, array: Any) -> bool:
    return bool(_ODIM_ARRAY.fullmatch(name)) and ("/quality" in name or quantity(name, array) == "QIND")


def quantity(name: str, array: Any) -> str:
    return text_of(_inherited(array, "what").get("quantity", "")) if _ODIM_ARRAY.fullmatch(name) else ""


def radar_attributes(name: str, array: Any) -> dict[str, Any]:
    """What the groups say, in the words of CF."""
    if not _ODIM_ARRAY.fullmatch(name):
        return _knmi_attributes(array)
    what, measured = _inherited(array, "what"), quantity(name, array)
    gain, offset = _number(what.get("gain", 1)), _number(what.get("offset", 0))
    attrs: dict[str, Any] = {"scale_factor": gain, "add_offset": offset}
    attrs |= {"missing_value": _number(what["nodata"])} if "nodata" in what else {}
    attrs |= {"units": _UNITS[measured]} if measured in _UNITS else {}
    if "undetect" in what:  # the radar looked, and saw nothing
        code = _number(what["undetect"])
        if measured in _REFLECTIVITY:
            meaning = code * gain + offset if -100 <= code * gain + offset < 0 else _NO_ECHO
        else:
            meaning = 0 if measured in ("", "RATE", "ACRR", "VIL") else np.nan  # no echo has no velocity
        attrs["_undetected"] = (code, meaning)
    return attrs


def with_radar_grid(image: xr.DataArray, name: str, array: Any) -> xr.DataArray:
    """Place an ODIM composite. A polar scan, over rays and ranges, has no such grid."""
    where = _inherited(array, "where") if _ODIM_ARRAY.fullmatch(name) else {}
    if not {"xscale", "yscale"} <= set(where):
        return image
    steps = _number(where["xscale"]), -_number(where["yscale"])
    if {"projdef", "UL_lon", "UL_lat"} <= set(where):
        import rasterio.warp

        with local_gdal(), suppress(rasterio.errors.CRSError):
            crs = rasterio.CRS.from_user_input(text_of(where["projdef"]))
            (left,), (top,) = rasterio.warp.transform(
                "EPSG:4326", crs, [_number(where["UL_lon"])], [_number(where["UL_lat"])]
            )
            metres = crs.linear_units_factor[1] if crs.is_projected else 1
            return placed(image, (left, top), (steps[0] / metres, steps[1] / metres), crs)
    return placed(image, (0, 0), steps, None, "m")


def _inherited(array: Any, kind: str) -> dict[str, Any]:
    """The nearest group wins. A field of quality is packed in its own way, and not as the data above it."""
    found: dict[str, Any] = {}
    group = array.parent
    while True:
        found = {**(group[kind].attrs if kind in group else {}), **found}
        if group.name == "/" or (kind == "what" and "/quality" in group.name):
            return found
        group = group.parent


def _knmi_attributes(array: Any) -> dict[str, Any]:
    calibration: Mapping[str, Any] = getattr(array.parent.get("calibration"), "attrs", {})
    formula = text_of(calibration.get("calibration_formulas", "")).replace(" ", "").replace("+-", "-")
    if not (terms := re.fullmatch(rf"GEO=({_NUMBER})\*PV({_NUMBER})?", formula, re.IGNORECASE)):
        return {}
    gaps = [key for key in ("calibration_missing_data", "calibration_out_of_image") if key in calibration]
    return {
        "scale_factor": float(terms[1]),
        "add_offset": float(terms[2] or 0),
        "missing_value": [_number(calibration[key]) for key in gaps],
    }


def _number(value: Any) -> float:
    return float(np.ravel(value)[0])
