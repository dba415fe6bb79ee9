"""Lay a mask or labels over images, and leave out the pixels that a mask marks."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data.anatomy import DIRECTION, SLACK, SPACING, laid_on, towards
from jaxtex.data.georeference import crs_of, geotransform_of, grid_mapping_name
from jaxtex.data.images import as_data_array, deferred, size_text, working_dtype
from jaxtex.errors import InputError

FRAMES_OF_SEGMENTS = "frames_of_segments"  # in `attrs`


def with_mask(images: Any, mask: Any) -> xr.DataArray:
    """`images` with NaN where `mask` is not 0. What lies in a file or in dask stays there."""
    images = as_data_array(images)
    if mask is None:
        return images
    ignored = on_grid(images, mask, "mask")
    if images.chunks is not None:
        ignored = ignored.chunk({dim: images.chunksizes[dim] for dim in ignored.dims})
        return images.copy(deep=False, data=_blanked(images.variable, ignored).data)
    if is_in_memory(images):
        return images.copy(deep=False, data=_blanked(images.variable, ignored.compute()).data)
    read = partial(_masked_window, images.variable, ignored)
    return images.copy(deep=False, data=deferred(images.shape, working_dtype(images.dtype), read))


def is_in_memory(images: xr.DataArray | xr.Variable) -> bool:
    return getattr(images, "variable", images)._in_memory  # xarray has no public way to ask without loading


def on_grid(images: xr.DataArray, overlay: Any, noun: str) -> xr.Variable:
    """`overlay` over those dimensions of `images` that it has, in their order, if the two grids are the same.

    A medical volume is first laid on the images by its place in the patient.
    """
    try:
        layer = as_data_array(overlay)
    except InputError as error:
        raise InputError(f"The {noun} cannot be used. {error}") from error
    if layer.attrs.get(FRAMES_OF_SEGMENTS):
        raise InputError(f"The {noun} holds the bare frames of a DICOM segmentation. Read it with jaxtex.read_regions.")
    layer = laid_on(images, layer, noun)
    layer = layer.squeeze([dim for dim in layer.dims[:-2] if layer.sizes[dim] == 1], drop=True)
    if layer.shape[-2:] != images.shape[-2:]:
        swapped = layer.shape[-2:] == images.shape[:-3:-1]
        hint = " Its rows and columns may be swapped." if swapped else " Draw it on this image, or resample it."
        own, theirs = size_text(layer.shape[-2:]), size_text(images.shape[-2:])
        raise InputError(f"The {noun} has {own} pixels, but the image has {theirs}.{hint}")
    dims = (*_leading_dims(images, layer, noun), *images.dims[-2:])
    if difference := _crs_difference(images, layer) or _place_difference(images, layer, dims):
        raise InputError(
            f"The {noun} lies on another grid than the image: {difference}. Resample it to the image's grid; "
            "or, if its pixels do match, give it without coordinates."
        )
    variable = layer.variable.to_base_variable()
    variable.dims = dims
    return variable.transpose(*(dim for dim in images.dims if dim in dims))


def _leading_dims(images: xr.DataArray, layer: xr.DataArray, noun: str) -> tuple[Hashable, ...]:
    """By name where the images have every name, and otherwise from the last, as NumPy broadcasts."""
    own, theirs = layer.dims[:-2], images.dims[:-2]
    if all(dim in theirs and images.sizes[dim] == layer.sizes[dim] for dim in own):
        return own
    dims = [dim for dim in theirs if images.sizes[dim] > 1][-len(own) :]
    if tuple(images.sizes[dim] for dim in dims) != layer.shape[:-2]:
        raise InputError(
            f"The {noun} has shape {size_text(layer.shape)}, but the images have {size_text(images.shape)}. "
            "Give one plane for all of them, or one for each."
        )
    return tuple(dims)


def _crs_difference(images: xr.DataArray, layer: xr.DataArray) -> str | None:
    texts = [crs_of(grid, grid.dims[-2:]) for grid in (layer, images)]
    if None in texts or texts[0] == texts[1]:
        return None
    from rasterio.crs import CRS

    own, theirs = map(CRS.from_user_input, texts)
    if own == theirs or (own.to_dict() and own.to_dict() == theirs.to_dict()):  # whatever their names and axis order
        return None
    return f"its CRS is {own.to_string()[:60]}, and the image's is {theirs.to_string()[:60]}"


def _place_difference(images: xr.DataArray, layer: xr.DataArray, dims: tuple[Hashable, ...]) -> str | None:
    for own_dim, dim in zip(layer.dims, dims, strict=True):
        if own_dim in layer.coords and dim in images.coords and (own_dim == dim or dim in dims[-2:]):
            own, theirs = layer[own_dim], images[dim]
            if DIRECTION in own.attrs and DIRECTION in theirs.attrs:  # and one of them has no origin
                ways = [towards(np.asarray(coord.attrs[DIRECTION])) for coord in (own, theirs)]
                if ways[0] != ways[1]:
                    return f"its {dim} runs towards {ways[0]}, and the image's towards {ways[1]}"
            counts_slices = SPACING in own.attrs or SPACING in theirs.attrs
            if not counts_slices and not same_places(own.values, theirs.values):
                hint = ", so it is flipped" * same_places(own.values[::-1], theirs.values)
                return f"its {dim} runs {_extent(own)}, and the image's {_extent(theirs)}{hint}"
    names = [grid_mapping_name(grid.coords) for grid in (layer, images)]
    if None not in names:
        first, second = geotransform_of(layer[names[0]].attrs), geotransform_of(images[names[1]].attrs)
        # A rotated grid has no coordinates along its sides.
        if first is not None and second is not None and any(matrix[0, 2] or matrix[1, 1] for matrix in (first, second)):
            height, width = images.shape[-2:]
            corners = np.array([[1, 1, 1], [0, width, 0], [0, 0, height]])
            if np.abs((first - second) @ corners).max() > SLACK * np.abs(second[:, 1:]).max():
                return f"its geotransform is {first.ravel().tolist()}, and the image's {second.ravel().tolist()}"
    return None


def same_places(own: np.ndarray, theirs: np.ndarray, slack: float = SLACK) -> bool:
    if own.dtype.kind not in "iuf" or theirs.dtype.kind not in "iuf":
        return np.array_equal(own, theirs)
    step = np.abs(np.diff(theirs.astype(float))).min() if theirs.size > 1 else 0
    rounding = max(np.spacing(np.abs(values).max()) for values in (own, theirs))
    return np.allclose(own, theirs, rtol=0, atol=slack * step + rounding)


def _extent(coord: xr.DataArray) -> str:
    first, last = (f"{end:.10g}" if coord.dtype.kind == "f" else str(end) for end in coord.values[[0, -1]])
    return f"from {first} to {last} {coord.attrs.get('units', '')}".rstrip()


def _blanked(pixels: xr.Variable, ignored: xr.Variable) -> xr.Variable:
    return pixels.astype(working_dtype(pixels.dtype), copy=False).where(ignored == 0)


def _masked_window(pixels: xr.Variable, ignored: xr.Variable, key: tuple[slice, ...]) -> np.ndarray:
    window = dict(zip(pixels.dims, key, strict=True))
    return _blanked(pixels.isel(window), ignored.isel(window, missing_dims="ignore").compute()).values
