"""What the grid mapping and the coordinates of a grid say."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

Grid = xr.Dataset | xr.DataArray

ANCHORS = ("grid_row", "grid_column")
POINTS = ("gcps", "rpcs")  # ground control points and rational polynomial coefficients, as rioxarray stores them
DECLARED_CRS = "declared_crs_wkt"  # the input's CRS, where `crs_wkt` was restated in the units of the coordinates

_MAPPING_MARKS = {"crs_wkt", "spatial_ref", "grid_mapping_name", "GeoTransform", *POINTS}
_NORTHWARD = re.compile(r"y|northing|projection_y.*|(\w+_)?lat(itude)?(_\w+)?|[xr]lat|degrees?_?n(orth)?", re.I)
_LONGITUDE = re.compile(r"(\w+_)?lon(g|gitude)?(_\w+)?|[xrt]long?|degrees?_?e(ast)?", re.I)
_EASTWARD = re.compile(rf"x|easting|projection_x.*|{_LONGITUDE.pattern}", re.I)


def grid_mapping_name(coords: Mapping[Hashable, Any]) -> Hashable | None:
    """The name of the coordinate that holds the CRS, if there is one."""
    for name, coord in coords.items():
        if coord.ndim == 0 and _MAPPING_MARKS & set(coord.attrs):
            return name
    return None


def mapping_of(grid: Grid) -> dict[Any, Any]:
    return {} if (name := grid_mapping_name(grid.coords)) is None else dict(grid.coords[name].attrs)


def geotransform_text(numbers: Iterable[float]) -> str:
    return " ".join(repr(float(number)) for number in numbers)


def geotransform_of(attrs: Mapping[Any, Any]) -> np.ndarray | None:
    """Rows give x and y; columns give the origin, the step along a row and the step down a column."""
    numbers = attrs.get("GeoTransform", "")
    try:
        return np.array(numbers.split() if isinstance(numbers, str) else numbers, dtype=float).reshape(2, 3)
    except ValueError:  # absent, or one of the malformed ones that archives hold
        return None


def is_rotated(matrix: np.ndarray | None) -> bool:
    return matrix is not None and bool(matrix[0, 2] or matrix[1, 1])


def has_anchors(grid: Grid) -> bool:
    return all(name in grid.coords and grid.coords[name].ndim == 1 for name in ANCHORS)


def units_of(coord: xr.DataArray | xr.Variable) -> str:
    return str(coord.attrs.get("units", "")).strip()


def placed_by_axes(grid: Grid, dims: Sequence[Hashable]) -> bool:
    """Whether the coordinates along `dims` are places, and not counts of pixels."""
    mapping = mapping_of(grid)
    if has_anchors(grid) or is_rotated(geotransform_of(mapping)) or set(POINTS) & set(mapping):
        return False
    return all(dim in grid.coords and grid[dim].dtype.kind in "iuf" and units_of(grid[dim]) != "pixel" for dim in dims)


def ground_dims(grid: Grid, default: Sequence[Hashable]) -> tuple[Hashable, ...]:
    """The (y, x) dimensions, also of a grid that was transposed. Those that do not tell are taken from `default`."""
    if has_anchors(grid):
        return tuple(grid.coords[name].dims[0] for name in ANCHORS)
    found = [
        [dim for dim in grid.dims if _is_called(direction, dim, grid.coords[dim].attrs if dim in grid.coords else {})]
        for direction in (_NORTHWARD, _EASTWARD)
    ]
    is_clear = all(len(dims) == 1 for dims in found) and found[0] != found[1]
    return (found[0][0], found[1][0]) if is_clear else tuple(default)


def full_turn(name: Hashable, coord: xr.DataArray | xr.Variable) -> float | None:
    """The period of a longitude. Other coordinates have none."""
    if coord.dtype.kind not in "iuf" or not _is_called(_LONGITUDE, name, coord.attrs):
        return None
    units = units_of(coord).lower()
    return 360.0 if not units or units.startswith(("deg", "°")) else 2 * np.pi if units.startswith("rad") else None


def is_latitude(name: Hashable, coord: xr.DataArray | xr.Variable) -> bool:
    """On the Earth and in degrees: the latitude of a rotated pole has the units "degrees"."""
    if str(coord.attrs.get("standard_name")) == "latitude" and units_of(coord).startswith("degree"):
        return True
    units = units_of(coord) or "degrees_north" * str(name).lower().startswith("lat")
    return bool(re.fullmatch("degrees?_?(north|N)", units))


def crs_of(grid: Grid, dims: Sequence[Hashable]) -> str | None:
    """The CRS as text. Latitude and longitude that name none are taken as WGS 84."""
    mapping = mapping_of(grid)
    crs = mapping.get(DECLARED_CRS) or mapping.get("crs_wkt") or mapping.get("spatial_ref") or grid.attrs.get("crs")
    if crs:
        return crs.decode() if isinstance(crs, bytes) else str(crs)
    return "EPSG:4326" if dims[0] in grid.coords and is_latitude(dims[0], grid[dims[0]]) else None


def _is_called(pattern: re.Pattern[str], name: Hashable, attrs: Mapping[Any, Any]) -> bool:
    words = (name, *(attrs.get(key, "") for key in ("standard_name", "units", "axis")))
    return any(pattern.fullmatch(str(word)) for word in words)
