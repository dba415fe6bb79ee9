"""Which two axes of a file are the image."""

import re
from collections.abc import Hashable
from functools import partial
from numbers import Integral

import numpy as np
import xarray as xr

from jaxtex.data.anatomy import DIRECTION, SPACING, axes_of
from jaxtex.data.georeference import ANCHORS, grid_mapping_name
from jaxtex.data.images import deferred, size_text
from jaxtex.data.masking import is_in_memory
from jaxtex.errors import InputError

Plane = str | tuple[int, int]

STORED_DIMS = "stored_dims"  # in `encoding`: their order in a plain array, where its reader has moved them
PLANE = "plane"  # in `encoding`: the axes that were chosen, counted from the last
_ACROSS = {"sagittal": 0, "coronal": 1, "axial": 2}  # the axis of the patient that each cuts
_UNEVEN = 0.05  # of a step


def checked_plane(plane: object) -> Plane:
    if isinstance(plane, str) and (word := plane.strip().lower()) in _ACROSS:
        return word
    if isinstance(plane, str) and (numbers := re.fullmatch(r"\s*(-?\d+)[\s,]+(-?\d+)\s*", plane)):
        return int(numbers[1]), int(numbers[2])
    is_pair = isinstance(plane, tuple | list | np.ndarray) and np.shape(np.array(plane, object)) == (2,)
    if is_pair and all(isinstance(axis, Integral) and not isinstance(axis, bool) for axis in plane):  # type: ignore[attr-defined]
        return int(plane[0]), int(plane[1])  # type: ignore[index]
    raise InputError(f"plane must be two axis numbers, such as 0 1, or axial, coronal or sagittal; not {plane!r}.")


def plane_dims(image: xr.DataArray, plane: Plane) -> tuple[Hashable, ...]:
    """The dimensions that become the rows and the columns."""
    if isinstance(plane, str):
        return _anatomical(image, plane)
    dims = image.encoding.get(STORED_DIMS, image.dims)
    if not all(-len(dims) <= axis < len(dims) for axis in plane) or dims[plane[0]] == dims[plane[1]]:
        raise InputError(
            f"plane must be two different axes, from 0 to {len(dims) - 1}: its shape is "
            f"{size_text(tuple(image.sizes[dim] for dim in dims))}. Got {plane[0]} and {plane[1]}."
        )
    return dims[plane[0]], dims[plane[1]]


def _anatomical(image: xr.DataArray, plane: str) -> tuple[Hashable, ...]:
    """Of an oblique volume, the nearest of its three planes. The two axes keep their order."""
    axes = [axis for axis in axes_of(image) if axis.dim is not None]
    if len(axes) < 2:
        raise InputError(
            f"it does not say how it lies in the patient, so it has no {plane} plane. "
            f"Give two axis numbers: its shape is {size_text(image.shape)}."
        )
    pairs = [(one, other) for number, one in enumerate(axes) for other in axes[number + 1 :]]
    normals = np.abs([np.cross(one.direction, other.direction) for one, other in pairs])
    best = int(normals[:, _ACROSS[plane]].argmax())
    if len(axes) == 2 and normals[0].argmax() != _ACROSS[plane]:
        raise InputError(f"it is one {list(_ACROSS)[normals[0].argmax()]} slice, so it has no {plane} plane.")
    return tuple(axis.dim for axis in pairs[best])


def in_plane(image: xr.DataArray, chosen: tuple[Hashable, ...]) -> xr.DataArray:
    """`image` with the `chosen` dimensions last, as y and x. What lies in a file stays there."""
    stored = image.encoding.get(STORED_DIMS, image.dims)
    encoding = {**image.encoding, PLANE: tuple(stored.index(dim) - len(stored) for dim in chosen)}
    if chosen != image.dims[-2:]:
        order, names = [*(dim for dim in image.dims if dim not in chosen), *chosen], _new_names(image, chosen)
        pixels = image.variable
        if is_in_memory(image):
            values = pixels.transpose(*order).values
        else:
            values = deferred(tuple(image.sizes[dim] for dim in order), image.dtype, partial(_window, pixels, order))
        coords = {
            names.get(name, name): (
                [names.get(dim, dim) for dim in coord.dims],
                coord.values,
                {key: value for key, value in coord.attrs.items() if key != "axis"},
            )
            for name, coord in _in_lengths(image, chosen).items()
            if name not in (grid_mapping_name(image.coords), *ANCHORS)  # they place the plane that was left
        }
        attrs = {key: value for key, value in image.attrs.items() if key != "crs"}
        image = xr.DataArray(values, coords, [names.get(dim, dim) for dim in order], image.name, attrs)
    image.encoding = {key: value for key, value in encoding.items() if key != STORED_DIMS}
    return image


def _new_names(image: xr.DataArray, chosen: tuple[Hashable, ...]) -> dict[Hashable, Hashable]:
    names: dict[Hashable, Hashable] = dict(zip(chosen, "yx", strict=True))
    in_space = {"z", *(axis.dim for axis in axes_of(image))}
    for dim in image.dims[-2:]:
        if dim not in chosen:
            is_cube = image.ndim == 3 and dim == image.dims[-1]
            name = "z" if in_space >= set(chosen) - set(image.dims[-2:]) else "band" if is_cube else "image"
            is_taken = name in names.values() or (name in image.dims and name not in chosen)
            names[dim] = f"{name}_{dim}" if is_taken else name
    return names


def _in_lengths(image: xr.DataArray, chosen: tuple[Hashable, ...]) -> dict[Hashable, xr.Variable]:
    """The coordinates, with a length along a new side of the image where slices were only counted."""
    coords = {name: coord.variable for name, coord in image.coords.items()}
    if "z" in coords and coords["z"].ndim == 1 and (dim := coords["z"].dims[0]) in chosen:
        depths = coords.pop("z")
        attrs, step = dict(depths.attrs), depths.attrs.get(SPACING, 1)
        if attrs.pop(SPACING, None) and "x" in coords:
            attrs |= {key: value for key, value in coords["x"].attrs.items() if key == "units"}
            attrs |= {DIRECTION: attrs[DIRECTION] / step} if DIRECTION in attrs else {}
        gaps = np.diff(lengths := depths.values * step)
        if gaps.size and not (gaps.mean() and np.allclose(gaps, gaps.mean(), rtol=_UNEVEN, atol=0)):
            raise InputError(
                f"its slices are from {np.abs(gaps).min():.4g} to {np.abs(gaps).max():.4g} apart, so a plane across "
                "them is no even grid. Add the slices that are missing, or leave the plane out."
            )
        coords[dim] = xr.Variable(dim, lengths, attrs)
    elif "band" in chosen:  # their numbers are no pixel size
        coords.pop("band", None)
    return coords


def _window(pixels: xr.Variable, order: list[Hashable], key: tuple[slice, ...]) -> np.ndarray:
    return pixels.isel(dict(zip(order, key, strict=True))).compute().transpose(*order).values
