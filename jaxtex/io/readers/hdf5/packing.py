"""Turn stored numbers into physical values. xarray does not apply a valid range, and h5py applies nothing."""

import re
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from jaxtex.data.images import real_values, with_missing
from jaxtex.io.readers import windows
from jaxtex.io.readers.bands import physical_values
from jaxtex.io.readers.hdf5.files import text_of
from jaxtex.io.readers.missing import equal_to
from jaxtex.io.readers.request import Request

# What NetCDF leaves in cells that were never written. Bytes have too few values to spare one.
_DEFAULT_FILL = {
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
    **{"i2": -(2**15) + 1, "i4": -(2**31) + 1, "i8": -(2**63) + 2, "u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2},
}
# CF's two names, and the spellings of producers that do not follow it, such as MissingValue and "No Data".
_NAMES_MISSING = re.compile(r"_?(code)?(fill|missing|no[ _]?data)[ _]?(value|data)?", re.IGNORECASE)
_PACKING = ("_Unsigned", "scale_factor", "add_offset", "valid_range", "valid_min", "valid_max", "_undetected")


def default_fill(dtype: np.dtype) -> dict[str, Any]:
    fill = _DEFAULT_FILL.get(dtype.str[1:])
    return {} if fill is None else {"_FillValue": dtype.type(fill)}


def unpacked(request: Request, shape: tuple[int, ...], read: windows.WindowReader, attrs: Mapping[str, Any]) -> Any:
    """Beside CF's attributes, `_undetected` may hold a stored number and the physical value that it stands for."""
    packing = {key: value for key, value in attrs.items() if key in _PACKING or _NAMES_MISSING.fullmatch(key)}
    return windows.pixels(request, shape, partial(_window, read, packing, request.nodata))


def _window(
    read: windows.WindowReader, attrs: Mapping[str, Any], nodata: float | None, window: tuple[slice, ...]
) -> np.ndarray:
    stored = real_values(read(window))
    signed = stored.dtype
    if text_of(attrs.get("_Unsigned", "")).lower() == "true" and signed.kind == "i":
        stored = stored.view(f"u{signed.itemsize}")

    def numbers(key: str) -> np.ndarray:
        given = np.ravel(attrs.get(key, ()))
        given = np.array([text_of(word) for word in given], float) if given.dtype.kind in "SUO" else given
        return given.astype(signed).view(stored.dtype) if given.dtype.kind == "i" and signed != stored.dtype else given

    missing = equal_to(stored, nodata)
    for key in filter(_NAMES_MISSING.fullmatch, attrs):
        with suppress(ValueError), np.errstate(over="ignore"):  # a remark in words, such as "none"
            missing |= np.isin(stored, numbers(key).astype(stored.dtype) if stored.dtype.kind == "f" else numbers(key))
    scale, offset = (
        float(numbers(key)[0]) if key in attrs else unset for key, unset in (("scale_factor", 1), ("add_offset", 0))
    )
    values = physical_values(stored, missing, scale, offset)
    ends = numbers("valid_range")
    for limits, beyond in (
        (ends[:1], np.less),
        (ends[1:], np.greater),
        (numbers("valid_min"), np.less),
        (numbers("valid_max"), np.greater),
    ):
        for limit in limits:  # given in the type of the packed or of the unpacked values
            judged = values if limit.dtype.kind == "f" and stored.dtype.kind != "f" else stored
            values = with_missing(values, beyond(judged, limit))
    if "_undetected" in attrs:
        code, meaning = attrs["_undetected"]
        values = np.where(equal_to(stored, code) & ~missing, np.float32(meaning), values)
    return values
