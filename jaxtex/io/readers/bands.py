"""Colours, bands, packed values and pixel sizes, treated alike for every format."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data.images import (
    as_data_array,
    default_dims,
    has_bands_last,
    has_channels_last,
    real_values,
    with_missing,
    working_dtype,
)
from jaxtex.errors import InputError
from jaxtex.io.readers.planes import STORED_DIMS

BANDS_LAST = "bands_last"  # in `encoding`: the shape of a cube that seems to be cut along its rows
ORIENTATION_TAG = 274  # in TIFF and in EXIF
_REC_601 = (0.299, 0.587, 0.114)


def check_band(band: int, count: int) -> None:
    if band > count:
        raise InputError(f"there is no band {band}: the file has {count}. Bands count from 1.")


def to_grey(samples: np.ndarray, band: int | None) -> np.ndarray:
    """Reduce a last axis of grey, grey and alpha, RGB or RGBA to one value. Alpha 0 is missing."""
    colours = 3 if samples.shape[-1] >= 3 else 1
    if band is not None:
        check_band(band, colours)
        grey = samples[..., band - 1]
    elif colours == 1 or (samples[..., 1:3] == samples[..., :1]).all():
        grey = samples[..., 0]
    else:
        dtype = working_dtype(samples.dtype)
        grey = np.zeros(samples.shape[:-1], dtype)
        for colour, weight in enumerate(_REC_601):
            grey += weight * samples[..., colour].astype(dtype)
    return with_missing(grey, samples[..., colours] == 0) if samples.shape[-1] > colours else grey


def physical_values(stored: np.ndarray, missing: np.ndarray, scale: float = 1, offset: float = 0) -> np.ndarray:
    values = with_missing(real_values(stored), missing)
    if offset != 0:
        return values.astype(np.float64) * float(scale) + float(offset)  # float32 could lose small steps
    return values if scale == 1 else values.astype(working_dtype(values.dtype)) * float(scale)


def with_bands(values: Any, band: int | None) -> xr.DataArray:
    """Label an array's bands from 1, and pick `band` among them or else along the only leading dimension."""
    if values.ndim == 3 and has_channels_last(values.shape):
        values = values if isinstance(values, xr.DataArray) else xr.DataArray(values, dims=("y", "x", "band"))
        stored, values = values.dims, values.transpose(values.dims[-1], ...)
        values.encoding[STORED_DIMS] = stored
    elif values.ndim >= 2 and not isinstance(values, xr.DataArray):
        values = xr.DataArray(values, dims=default_dims(values.ndim))
    image = as_data_array(values)
    if image.ndim == 3 and image.dims[0] == "image" and "x" not in image.coords:  # nothing says what its axes are
        rows, columns, last = image.shape
        is_short = last < 16 <= min(rows, columns) // 2 or rows == columns > max(last, 31)
        image.encoding |= {BANDS_LAST: image.shape} if is_short or has_bands_last(image.variable) else {}
    if "band" in image.dims and "band" not in image.coords:
        image = image.assign_coords(band=np.arange(1, image.sizes["band"] + 1))
    if band is None:
        return image
    dims = ["band"] if "band" in image.dims else [dim for dim in image.dims[:-2] if image.sizes[dim] > 1]
    if len(dims) > 1:
        raise InputError(
            f"it has no bands, and a band could mean any of {', '.join(map(str, dims))}. Leave the band out."
        )
    check_band(band, image.sizes[dims[0]] if dims else 1)
    return image.isel({dims[0]: band - 1}) if dims else image


def with_pixel_size(image: xr.DataArray, steps: Sequence[float], units: str) -> xr.DataArray:
    """Add coordinates that start at 0 on the first pixel's centre. `steps` runs (y, x)."""
    if len(steps) != 2 or not all(math.isfinite(step) and step > 0 for step in steps):
        return image
    attrs = {"units": units} if units else {}
    axes = zip(image.dims[-2:], image.shape[-2:], steps, strict=True)
    return image.assign_coords({dim: (dim, np.arange(size) * float(step), attrs) for dim, size, step in axes})


def upright(pixels: np.ndarray, orientation: object) -> np.ndarray:
    """Undo the eight orientations of TIFF and EXIF."""
    if orientation in (5, 6, 7, 8):
        pixels = np.swapaxes(pixels, -1, -2)
    return pixels[..., :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def turned(image: xr.DataArray, orientation: object) -> xr.DataArray:
    """The same for an image with no coordinates along y and x. One that is upright may stay on disk."""
    if orientation == 1:
        return image
    return xr.DataArray(upright(image.values, orientation), image.coords, image.dims, attrs=image.attrs)


def text_of(value: Any) -> str:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
