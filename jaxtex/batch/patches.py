"""View an image as a grid of patches, and label each patch by its centre."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from jaxtex import arguments
from jaxtex.errors import InputError
from jaxtex.georeference import grid_mapping_name, with_patch_grid
from jaxtex.images import Items, as_data_array, whole_images


def as_items(images: Any, patch: object = None, stride: object = None) -> Items:
    """Whole images, or their patches when `patch` is given. Patches that would cross the border are left out."""
    labelled = as_data_array(images)
    if patch is None:
        if stride is not None:
            raise InputError("stride needs patch: it is the step between patches.")
        return whole_images(labelled)
    size = arguments.pair("patch", patch)
    return _patches(labelled, size, size if stride is None else arguments.pair("stride", stride))


def _patches(images: xr.DataArray, patch: tuple[int, int], stride: tuple[int, int]) -> Items:
    shape = images.shape[-2:]
    if patch[0] > shape[0] or patch[1] > shape[1]:
        raise InputError(
            f"A patch of {patch[0]} × {patch[1]} does not fit in an image of {shape[0]} × {shape[1]}. "
            "Choose a smaller patch."
        )
    items = replace(whole_images(images), dims=images.dims, noun="patches", patch=patch, stride=stride)
    centres = {
        dim: np.arange(count) * step + (size - 1) / 2
        for dim, count, step, size in zip(images.dims[-2:], items.batch_shape[-2:], stride, patch, strict=True)
    }
    coords = {name: _at_centres(coord.variable, centres) for name, coord in images.coords.items()}
    if (mapping := grid_mapping_name(coords)) is not None:
        known = [coords[dim].values if dim in coords else None for dim in centres]
        coords[mapping] = with_patch_grid(coords[mapping], patch, stride, known)
    for dim, positions in centres.items():
        coords.setdefault(dim, xr.Variable((dim,), positions, {"long_name": "patch centre", "units": "pixel"}))
    return replace(items, coords=coords, attrs={**items.attrs, "patch": list(patch), "stride": list(stride)})


def _at_centres(coord: xr.Variable, centres: dict[Hashable, np.ndarray]) -> xr.Variable:
    """Sample a coordinate at patch centres, which fall between two pixels when the patch is even."""
    for dim, positions in centres.items():
        if dim in coord.dims:
            values = coord.isel({dim: np.floor(positions).astype(int)}).values
            if values.dtype.kind in "iufmM":
                after = coord.isel({dim: np.ceil(positions).astype(int)}).values
                values = values + (after - values) / 2 if values.dtype.kind in "mM" else values / 2 + after / 2
            coord = xr.Variable(coord.dims, values, coord.attrs)
    return coord
