"""Pixels that the caller, and not the file, declares missing."""

from functools import partial

import numpy as np
import xarray as xr

from jaxtex.data.images import with_missing
from jaxtex.io.readers import windows
from jaxtex.io.readers.request import Request

# No measurement is this large, so -3.4e38 may stand for -3.4028235e38, and 9.97e36 for 9.969209968386869e36.
_HUGE, _TYPED_PRECISION = 1e30, 1e-3


def equal_to(values: np.ndarray, nodata: float | None) -> np.ndarray:
    """Where `values` hold `nodata`, allowing for its rounding to their type."""
    if nodata is None or values.dtype.kind not in "biuf":
        return np.zeros(values.shape, bool)
    if values.dtype.kind != "f":
        return values == np.float64(nodata)
    nodata = float(nodata)
    precision = _TYPED_PRECISION if abs(nodata) > _HUGE else 2 * float(np.finfo(np.result_type(values, "f4")).eps)
    with np.errstate(over="ignore"):
        # A fraction may have passed through 32 bits on its way into a wider array.
        rounded = (values == values.dtype.type(nodata)) | (values == np.float32(nodata)) & (not nodata.is_integer())
    return rounded | np.isclose(values, np.float64(nodata), rtol=precision, atol=0)


def without_nodata(image: xr.DataArray, request: Request) -> xr.DataArray:
    if request.nodata is None:
        return image
    read = partial(_window, image.variable, request.nodata)
    return image.copy(deep=False, data=windows.pixels(request, image.shape, read))


def _window(pixels: xr.Variable, nodata: float, key: tuple[slice, ...]) -> np.ndarray:
    values = pixels[key].values
    return with_missing(values, equal_to(values, nodata))
