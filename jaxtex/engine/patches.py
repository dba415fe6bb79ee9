"""View an image as a grid of patches, and label each patch by its centre."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data import arguments
from jaxtex.data.georeference import regridded
from jaxtex.data.images import Items, as_data_array, whole_images
from jaxtex.errors import InputError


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
    coords = regridded(images, centres, stride, "patch centre")
    return replace(items, coords=coords, attrs={**items.attrs, "patch": list(patch), "stride": list(stride)})
