"""Where pixels lie on the ground, in the CF convention that rioxarray and GDAL read.

A scalar coordinate holds the CRS as `crs_wkt` and GDAL's six numbers as `GeoTransform`.
"""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.errors import InputError


def grid_mapping_name(coords: Mapping[Hashable, Any]) -> Hashable | None:
    """The name of the coordinate that holds the CRS, if there is one."""
    for name, coord in coords.items():
        if coord.ndim == 0 and {"crs_wkt", "spatial_ref", "grid_mapping_name", "GeoTransform"} & set(coord.attrs):
            return name
    return None


def geotransform_text(numbers: Iterable[float]) -> str:
    return " ".join(repr(float(number)) for number in numbers)


def geotransform_of(attrs: Mapping[Any, Any]) -> np.ndarray | None:
    """Rows give x and y; columns give the origin, the step along a row and the step down a column."""
    numbers = attrs.get("GeoTransform", "")
    try:
        return np.array(numbers.split() if isinstance(numbers, str) else numbers, dtype=float).reshape(2, 3)
    except ValueError:  # absent, or one of the malformed ones that archives hold
        return None


def crs_of(grid: xr.Dataset | xr.DataArray, dims: Sequence[Hashable]) -> str | None:
    """The CRS as text. Latitude and longitude that name none are taken as WGS 84."""
    mapping = grid.coords[name].attrs if (name := grid_mapping_name(grid.coords)) is not None else {}
    crs = mapping.get("crs_wkt") or mapping.get("spatial_ref") or grid.attrs.get("crs")
    units = grid[dims[0]].attrs.get("units", "degrees_north" * str(dims[0]).lower().startswith("lat"))
    is_latitude = dims[0] in grid.coords and re.fullmatch("degrees?_?(north|N)", str(units))
    return str(crs) if crs else "EPSG:4326" if is_latitude else None


def cell_transform(grid: xr.Dataset | xr.DataArray, dims: Sequence[Hashable]) -> np.ndarray:
    """GDAL's six numbers for the cells over `dims`. Coordinates win over a `GeoTransform` that slicing left stale."""
    name = grid_mapping_name(grid.coords)
    stored = None if name is None else geotransform_of(grid.coords[name].attrs)
    matrix = np.array([[0.0, 1, 0], [0, 0, 1]]) if stored is None else stored
    if matrix[0, 2] or matrix[1, 1]:  # a rotated grid has no 1-D coordinates
        return matrix.ravel()
    for row, dim in enumerate(dims[::-1]):
        in_pixels = grid[dim].attrs.get("units") == "pixel"
        if dim not in grid.coords or grid[dim].dtype.kind not in "iuf" or (in_pixels and stored is not None):
            continue
        centres = grid[dim].values.astype(float) + 0.5 * in_pixels  # GDAL counts from a pixel's corner
        cells = np.arange(centres.size) + 0.5
        step = grid.attrs["stride"][1 - row] if in_pixels and "stride" in grid.attrs else matrix[row, row + 1]
        step = (centres[-1] - centres[0]) / (centres.size - 1) if centres.size > 1 else step
        if not np.allclose(centres[0] + (cells - 0.5) * step, centres, rtol=0, atol=0.05 * abs(step)) or not step:
            raise InputError(f"A GeoTIFF needs evenly spaced cells, and {dim} is not. Save as .nc.")
        if not np.allclose(matrix[row, 0] + cells * matrix[row, row + 1], centres, rtol=0, atol=1e-6 * abs(step)):
            matrix[row, 0], matrix[row, row + 1] = centres[0] - step / 2, step
    return matrix.ravel()


def with_patch_grid(
    mapping: xr.Variable, patch: tuple[int, int], stride: tuple[int, int], centres: Sequence[np.ndarray | None]
) -> xr.Variable:
    """The grid mapping of a map whose cells are centred on the patches.

    `centres` holds the map's own (y, x) coordinates, where known. They win over the input's `GeoTransform`, which
    goes stale when a DataArray is sliced.
    """
    if (matrix := geotransform_of(mapping.attrs)) is None:
        return mapping
    matrix[:, 0] += matrix[:, 1:] @ ((np.array(patch) - stride)[::-1] / 2)
    matrix[:, 1:] *= stride[::-1]
    if matrix[0, 2] == 0 and matrix[1, 1] == 0:
        for row, values in enumerate(centres[::-1]):
            if values is not None:
                if len(values) > 1:
                    matrix[row, row + 1] = (values[-1] - values[0]) / (len(values) - 1)
                matrix[row, 0] = values[0] - matrix[row, row + 1] / 2
    return xr.Variable((), mapping.values, {**mapping.attrs, "GeoTransform": geotransform_text(matrix.ravel())})
