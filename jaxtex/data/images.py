"""Turn what users hold into checked, labelled arrays."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from xarray.backends import BackendArray
from xarray.core import indexing

from jaxtex.data.georeference import unwrapped
from jaxtex.errors import InputError

_ROW_NAMES = ("y", "lat", "latitude", "row", "rows", "northing")
_COLUMN_NAMES = ("x", "lon", "longitude", "col", "cols", "column", "columns", "easting")
_MAX_CHANNELS, _MOST_BANDS = 4, 4096
_ALIKE = 0.2
STRIP_PIXELS = 2**22  # read at once from an image that may be larger than memory

# In the `attrs` of labels: a name for each, and the dimension over whose steps regions that overlap are spread.
REGION_NAMES, LAYERS = "region_names", "region_layers"

WindowReader = Callable[[tuple[slice, ...]], np.ndarray]  # takes a slice of step 1 for each dimension


@dataclass(frozen=True)
class Items:
    """Images to be measured one by one, with the labels that their results take."""

    source: xr.Variable  # (..., y, x), in memory, in a file or in dask
    dims: tuple[Hashable, ...]
    coords: dict[Hashable, xr.Variable]
    attrs: dict[str, Any]
    noun: str = "images"
    patch: tuple[int, int] | None = None  # with it, the items are the patches of `source`
    stride: tuple[int, int] | None = None

    @property
    def pixels(self) -> np.ndarray:
        """Over `(*dims, y, x)`. This loads all of `source`, or is a view of it."""
        return as_patches(self.source.values, self.patch, self.stride)

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype

    @property
    def batch_shape(self) -> tuple[int, ...]:
        if self.patch is None or self.stride is None:
            return self.source.shape[:-2]
        sides = zip(self.source.shape[-2:], self.patch, self.stride, strict=True)
        return (*self.source.shape[:-2], *((side - size) // step + 1 for side, size, step in sides))

    @property
    def image_shape(self) -> tuple[int, int]:
        return self.patch or (self.source.shape[-2], self.source.shape[-1])

    def pixel_span(self, axis: int, span: slice) -> slice:
        """The part of `source` that the items in `span` cover, along one dimension of the batch."""
        side = axis - (self.source.ndim - 2)
        if self.patch is None or self.stride is None or side < 0:
            return span
        return slice(span.start * self.stride[side], (span.stop - 1) * self.stride[side] + self.patch[side])

    def block(self, key: tuple[slice, ...]) -> "Items":
        """Some of the items, without labels, and without reading them."""
        window = tuple(self.pixel_span(axis, span) for axis, span in enumerate(key))
        return replace(self, source=self.source[(*window, ...)], coords={})


def as_patches(values: np.ndarray, patch: tuple[int, int] | None, stride: tuple[int, int] | None) -> np.ndarray:
    if patch is None or stride is None:
        return values
    return sliding_window_view(values, patch, axis=(-2, -1))[..., :: stride[0], :: stride[1], :, :]


def flat_positions(key: tuple[slice, ...], shape: tuple[int, ...]) -> np.ndarray:
    """Where each item of a block lies in the whole batch, counted in C order."""
    return np.asarray(np.ravel_multi_index(np.ogrid[key], shape) if key else 0)


def working_dtype(dtype: np.dtype) -> np.dtype:
    """float32 when it holds every value of `dtype` exactly, otherwise float64."""
    exact_in_float32 = dtype.itemsize <= (4 if dtype.kind == "f" else 2)
    return np.dtype(np.float32 if exact_in_float32 else np.float64)


def with_missing(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """`values` with NaN where `missing`. Without a missing pixel, integers stay integers."""
    return np.where(missing, np.nan, values.astype(working_dtype(values.dtype))) if missing.any() else values


def has_channels_last(shape: tuple[int, ...]) -> bool:
    return len(shape) > 2 and shape[-1] <= _MAX_CHANNELS < min(shape[-3:-1])


def has_bands_last(images: xr.Variable) -> bool:
    """Whether a cube seems to be stored (y, x, band). Bands show one scene, so even distant ones share their detail."""
    if images.ndim != 3 or min(images.shape) < 5 or min(images.shape[:2]) < 16 or images.shape[2] > _MOST_BANDS:
        return False
    middle = tuple(slice(max(0, size // 2 - 32), size // 2 + 32, 1 + (size >= 64)) for size in images.shape[:2])
    sample = images[middle].values[..., :: -(-images.shape[2] // 64)].astype(float)
    sample[~np.isfinite(sample)] = np.nan
    first, last = (_likeness(np.moveaxis(sample, axis, 0)) for axis in (0, 2))
    return last > max(_ALIKE, first)


def _likeness(planes: np.ndarray) -> float:
    """The typical correlation of detail between planes that lie a quarter of the stack apart."""
    # Lower differences would keep the tilt of each image in a stack of smooth ones, which all its columns share.
    detail = np.nan_to_num(np.diff(np.diff(planes, axis=1), 3, axis=2)).reshape(len(planes), -1)
    detail = np.sign(detail) * (np.abs(detail) > 1e-9 * np.abs(np.nan_to_num(planes)).max())  # no spike decides
    one, other = detail[: -(len(planes) // 4)], detail[len(planes) // 4 :]
    return float(np.median(np.abs((one * other).sum(1)) / np.maximum(np.abs(one * other).sum(1), 100)))


def size_text(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape))


def default_dims(count: int) -> list[str]:
    return [*(["image"] if count == 3 else [f"image_{axis}" for axis in range(count - 2)]), "y", "x"]


def as_data_array(images: Any) -> xr.DataArray:
    """Check `images` and return them over `(..., y, x)`, without a copy where possible."""
    if isinstance(images, xr.Dataset):
        raise InputError(f"Expected images, got a Dataset. Pick one of its variables: {list(images.data_vars)}.")
    if isinstance(images, str | PathLike):
        raise InputError("Expected images, got a path. Read the file with jaxtex.read_image first.")
    # A DataArray may be larger than memory, and is left where it is.
    is_ready = isinstance(images, xr.DataArray) and images.dtype.kind in "biuf" and images.dtype.isnative
    values = images if is_ready else real_values(images)
    if values.ndim < 2:
        raise InputError(f"An image needs two dimensions, (..., y, x); got shape {values.shape}.")
    if values.size == 0:
        raise InputError(f"There are no pixels: the shape is {values.shape}. Check how it was sliced.")
    if isinstance(images, xr.DataArray):
        labelled = _image_axes_last(images.copy(deep=False, data=None if is_ready else values))
    else:
        labelled = xr.DataArray(values, dims=default_dims(values.ndim))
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
    return Items(images.variable, images.dims[:-2], coords, attrs)


def pixel_steps(images: xr.DataArray) -> tuple[float, float, str] | None:
    """The size of a pixel along y and x, and its units, where evenly spaced coordinates give them."""
    steps, units = [], set()
    for dim in images.dims[-2:]:
        if dim not in images.coords or images[dim].dtype.kind not in "iuf" or images.sizes[dim] < 2:
            return None
        gaps = np.diff(unwrapped(images[dim]))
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


def deferred(shape: tuple[int, ...], dtype: np.dtype, read: WindowReader) -> Any:
    """An array for xarray, which may be larger than memory: only the windows that are indexed are read."""
    return indexing.LazilyIndexedArray(_Deferred(shape, dtype, read))


class _Deferred(BackendArray):
    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, read: WindowReader) -> None:
        self.shape, self.dtype, self.read = shape, dtype, read

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._basic)

    def _basic(self, key: tuple[int | slice, ...]) -> np.ndarray:
        picks = [range(size)[part] for part, size in zip(key, self.shape, strict=True)]
        ranges = [range(pick, pick + 1) if isinstance(pick, int) else pick for pick in picks]
        values = np.empty([len(along) for along in ranges], self.dtype)
        # In strips, so that every hundredth pixel of a scene never needs the whole scene in memory.
        covered = max(1, math.prod(len(along) * along.step for along in ranges))
        height = max(1, STRIP_PIXELS * len(ranges[-2]) // covered)
        for top in range(0, values.shape[-2] if values.size else 0, height):
            strip = [*ranges[:-2], ranges[-2][top : top + height], ranges[-1]]
            window = self.read(tuple(slice(along[0], along[-1] + 1) for along in strip))
            values[..., top : top + height, :] = window[tuple(slice(None, None, along.step) for along in strip)]
        return values[tuple(0 if isinstance(pick, int) else slice(None) for pick in picks)]
