"""Turn what users hold into checked, labelled arrays."""

from collections.abc import Hashable
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.errors import InputError

_ROW_NAMES = ("y", "lat", "latitude", "row", "rows", "northing")
_COLUMN_NAMES = ("x", "lon", "longitude", "col", "cols", "column", "columns", "easting")
_MAX_CHANNELS = 4


@dataclass(frozen=True)
class Items:
    """Images to be measured one by one, with the labels that their results take."""

    pixels: np.ndarray  # (*dims, y, x), often a view of the user's array
    dims: tuple[Hashable, ...]
    coords: dict[Hashable, xr.Variable]
    attrs: dict[str, Any]
    noun: str = "images"

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.pixels.shape[:-2]

    @property
    def image_shape(self) -> tuple[int, int]:
        return self.pixels.shape[-2], self.pixels.shape[-1]


def working_dtype(dtype: np.dtype) -> np.dtype:
    """float32 when it holds every value of `dtype` exactly, otherwise float64."""
    exact_in_float32 = dtype.itemsize <= (4 if dtype.kind == "f" else 2)
    return np.dtype(np.float32 if exact_in_float32 else np.float64)


def with_missing(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """`values` with NaN where `missing`. Without a missing pixel, integers stay integers."""
    return np.where(missing, np.nan, values.astype(working_dtype(values.dtype))) if missing.any() else values


def has_channels_last(shape: tuple[int, ...]) -> bool:
    return len(shape) > 2 and shape[-1] <= _MAX_CHANNELS < min(shape[-3:-1])


def as_data_array(images: Any) -> xr.DataArray:
    """Check `images` and return them over `(..., y, x)`, without a copy where possible."""
    if isinstance(images, xr.Dataset):
        raise InputError(f"Expected images, got a Dataset. Pick one of its variables: {list(images.data_vars)}.")
    if isinstance(images, str | PathLike):
        raise InputError("Expected images, got a path. Read the file with jaxtex.read_image first.")
    values = real_values(images)
    if values.ndim < 2:
        raise InputError(f"An image needs two dimensions, (..., y, x); got shape {values.shape}.")
    if values.size == 0:
        raise InputError(f"There are no pixels: the shape is {values.shape}.")
    if isinstance(images, xr.DataArray):
        labelled = _image_axes_last(images.copy(deep=False, data=values))
    else:
        count = values.ndim - 2
        batch = ["image"] if count == 1 else [f"image_{axis}" for axis in range(count)]
        labelled = xr.DataArray(values, dims=[*batch, "y", "x"])
    if has_channels_last(labelled.shape):
        raise InputError(
            f"Shape {labelled.shape} looks like colour channels last, but images are (..., y, x). "
            "Pick a channel, or make the channels a batch with np.moveaxis(image, -1, 0)."
        )
    return labelled


def whole_images(images: xr.DataArray) -> Items:
    """One item for each image. Coordinates along the image axes have no place in the result."""
    image_dims = set(images.dims[-2:])
    coords = {name: coord.variable for name, coord in images.coords.items() if not image_dims & set(coord.dims)}
    attrs = {"crs": str(images.attrs["crs"])} if images.attrs.get("crs") is not None else {}
    return Items(images.values, images.dims[:-2], coords, attrs)


def pixel_steps(images: xr.DataArray) -> tuple[float, float, str] | None:
    """The size of a pixel along y and x, and its units, where evenly spaced coordinates give them."""
    steps, units = [], set()
    for dim in images.dims[-2:]:
        if dim not in images.coords or images[dim].dtype.kind not in "iuf" or images.sizes[dim] < 2:
            return None
        gaps = np.diff(images[dim].values.astype(float))
        if not gaps.mean() or not np.allclose(gaps, gaps.mean(), rtol=0.01, atol=0):
            return None
        steps.append(float(f"{abs(gaps.mean()):.12g}"))
        units.add(str(images[dim].attrs.get("units", "")).removesuffix("_east").removesuffix("_north"))
    return (steps[0], steps[1], units.pop()) if len(units) == 1 else None


def real_values(images: Any) -> np.ndarray:
    try:
        if isinstance(images, list | tuple) and any(np.ma.isMaskedArray(image) for image in images):
            images = np.ma.stack(images)
        values = np.asarray(images)
    except ValueError as error:
        raise InputError("The images differ in size. Pass one size at a time.") from error
    if values.dtype.kind == "c":
        raise InputError("The pixels are complex. Pass their magnitude, np.abs(image), or their real part.")
    if values.dtype.name == "bfloat16":
        values = values.astype(np.float32)
    if values.dtype.kind not in "biuf":
        raise InputError(f"The pixels must be real numbers, not {values.dtype}.")
    if not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    if np.ma.is_masked(images):
        values = with_missing(values, np.ma.getmaskarray(images))
    return values


def _image_axes_last(images: xr.DataArray) -> xr.DataArray:
    def along(axis: str, names: tuple[str, ...]) -> list[Hashable]:
        marked = [dim for dim in images.dims if dim in images.coords and images[dim].attrs.get("axis") == axis]
        return [dim for dim in images.dims if str(dim).lower() in names] or marked

    rows, columns = along("Y", _ROW_NAMES), along("X", _COLUMN_NAMES)
    if rows and columns and rows[-1] != columns[-1]:
        return images.transpose(..., rows[-1], columns[-1])
    if all(str(dim).startswith("dim_") for dim in images.dims):  # xarray's placeholders
        return images.rename(dict(zip(images.dims[-2:], "yx", strict=True)))
    return images
