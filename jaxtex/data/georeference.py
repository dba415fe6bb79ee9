"""Where pixels lie on the ground, in the CF convention that rioxarray and GDAL read.

A scalar coordinate, the grid mapping, holds the CRS as `crs_wkt`. An upright grid is placed by its coordinates along y
and x. Any other is placed by the mapping's `GeoTransform`, `gcps` or `rpcs`, which count in rows and columns. Slicing
leaves those stale, so two coordinates, the anchors, tell which of these rows and columns each pixel is.
"""

import json
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from jaxtex.data import units
from jaxtex.errors import InputError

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


# Along one axis: the spacing of coordinates, and their values between pixels. Longitudes wrap.


CELL_SIZE = "cell_size"  # an attribute of a coordinate with one value, which has no spacing to tell it

_UNEVEN = 0.05  # of a cell: more than float32 coordinates are usually rounded by
_SAME = 1e-6  # of a cell


class Cells(NamedTuple):
    """Evenly spaced cells along one axis."""

    edge: float  # where the first begins
    step: float

    def count_to(self, position: float) -> float:
        """The cells from the edge to `position`, as GDAL counts pixels."""
        return (position - self.edge) / self.step


def cells_of(coord: xr.DataArray, expected: Cells) -> Cells | None:
    """The cells that are centred on `coord`, or None if it is uneven. `expected` is kept to the bit if it fits."""
    centres, middles = coord.values.astype(float), np.arange(coord.size) + 0.5
    if not centres.size:
        return None
    if np.allclose(expected.edge + middles * expected.step, centres, rtol=0, atol=_SAME * abs(expected.step)):
        return expected if centres.size > 1 or CELL_SIZE not in coord.attrs else _single(coord, expected)
    if centres.size == 1:
        return _single(coord, expected)
    centres = unwrapped(coord)
    step = float(centres[-1] - centres[0]) / (centres.size - 1)
    cells = Cells(float(centres[0]) - step / 2, step)
    is_even = step and np.allclose(cells.edge + middles * step, centres, rtol=0, atol=_UNEVEN * abs(step))
    return cells if is_even else None


def unwrapped(coord: xr.DataArray) -> np.ndarray:
    """A coordinate with no jump at a longitude seam: 170 to 190 across the antimeridian, -10 to 10 across Greenwich."""
    values = coord.values.astype(float)
    if (turn := full_turn(coord.name, coord)) and (abs(np.diff(values)) > turn / 2).any():
        values = np.unwrap(values, period=turn)
        values -= turn * np.floor(values.min() / turn + 0.5)
    return values


def sampled(name: Hashable, coord: xr.Variable, dim: Hashable, positions: np.ndarray) -> xr.Variable:
    """A coordinate at fractional `positions` along `dim`: linear between pixels and beyond the ends."""
    last = coord.sizes[dim] - 1
    before = np.where(positions > last, max(last - 1, 0), np.clip(np.floor(positions), 0, last)).astype(int)
    values = coord.isel({dim: before}).values
    if values.dtype.kind not in "iufmM":
        return xr.Variable(coord.dims, values, coord.attrs)
    after = coord.isel({dim: np.where(positions == before, before, np.minimum(before + 1, last))}).values
    share = (positions - before).reshape([-1 if own == dim else 1 for own in coord.dims])
    if values.dtype.kind in "mM":
        return xr.Variable(coord.dims, values + (after - values) * share, coord.attrs)
    gap = after.astype(float) - values
    between = values + gap * share
    if turn := full_turn(name, coord):
        west = np.where(np.minimum(values, after) < 0, -turn / 2, 0)  # the input's convention
        short_way = values + (gap - turn * np.round(gap / turn)) * share
        between = np.where(abs(gap) > turn / 2, (short_way - west) % turn + west, between)
    return xr.Variable(coord.dims, between, coord.attrs)


def _single(coord: xr.DataArray, expected: Cells) -> Cells:
    step = float(coord.attrs.get(CELL_SIZE, expected.step))
    return Cells(float(coord.values[0]) - step / 2, step)


# Keeping a grid's placement true when it is sliced, cut into patches or resampled


_Grid = TypeVar("_Grid", xr.Dataset, xr.DataArray)

_UNMOVED = Cells(-0.5, 1.0)  # anchors that count 0, 1, 2


def anchored(image: xr.DataArray) -> xr.DataArray:
    """Give an image that only its grid mapping places the coordinates that will follow it through slicing."""
    dims, mapping = image.dims[-2:], mapping_of(image)
    stored, by_points = geotransform_of(mapping), bool(set(POINTS) & set(mapping))
    if (stored is None and not by_points) or has_anchors(image) or placed_by_axes(image, dims):
        return image
    positions = [np.arange(size, dtype=float) for size in image.shape[-2:]]
    if stored is not None and by_points and np.array_equal(stored, [[0, 1, 0], [0, 0, 1]]):  # GDAL's "none"
        del mapping["GeoTransform"]
    elif stored is not None and is_rotated(stored) and {"xc", "yc"} <= set(image.coords):  # from rioxarray
        places = np.stack([image[name].transpose(*dims).values for name in ("xc", "yc")], -1) - stored[:, 0]
        inverse = np.linalg.pinv(stored[:, 1:])
        positions = [places[:, 0] @ inverse[1] - 0.5, places[0] @ inverse[0] - 0.5]
    elif stored is not None and not (is_rotated(stored) or by_points or set(dims) & set(image.coords)):
        y, x = (stored[row, 0] + stored[row, row + 1] * (positions[1 - row] + 0.5) for row in (1, 0))
        return image.assign_coords({dims[0]: y, dims[1]: x})
    return _with_mapping(image, mapping).assign_coords(_anchors(dims, positions))


def refreshed(grid: _Grid, dims: Sequence[Hashable]) -> _Grid:
    """`grid` with a grid mapping that agrees with its coordinates along `dims`, which are (y, x)."""
    if len(dims) != 2 or not (mapping := mapping_of(grid)):
        return grid
    dims = ground_dims(grid, dims)
    if has_anchors(grid):
        return _from_anchors(grid, dims, mapping)
    return _from_axes(grid, dims, mapping) if placed_by_axes(grid, dims) else grid


def regridded(
    images: xr.DataArray, positions: Mapping[Hashable, np.ndarray], steps: Sequence[float], meaning: str
) -> dict[Hashable, xr.Variable]:
    """The coordinates of new cells that are `steps` pixels apart, and centred on `positions` along y and x.

    An axis with no coordinate gets the positions themselves, described as `meaning`.
    """
    lone = {dim for dim, along in positions.items() if images.sizes[dim] == 1 and along.any()}
    if lone:  # one value does not tell how a coordinate goes on
        images = refreshed(anchored(images), list(positions))
        images = images.drop_vars([name for name, coord in images.coords.items() if lone & set(coord.dims)])
    images = anchored(images)
    coords = {name: coord.variable for name, coord in images.coords.items()}
    for (dim, along), step in zip(positions.items(), steps, strict=True):
        for name, coord in coords.items():
            if dim in coord.dims:
                new = xr.Variable((dim,), along, coord.attrs) if dim in lone else sampled(name, coord, dim, along)
                new = new.astype(coord.dtype) if coord.dtype.kind == "f" and step >= 1 else new
                is_single = along.size == 1 and name in (dim, *ANCHORS) and coord.dtype.kind in "iuf"
                if is_single and (old := cells_of(images.coords[name], _stored_cells(images, name))):
                    new.attrs[CELL_SIZE] = old.step * step
                coords[name] = new
        coords.setdefault(dim, xr.Variable((dim,), along, {"long_name": meaning, "units": "pixel"}))
    if grid_mapping_name(coords) is None:
        return coords
    return {
        name: coord.variable for name, coord in refreshed(xr.Dataset(coords=coords), list(positions)).coords.items()
    }


def _anchors(dims: Sequence[Hashable], positions: Sequence[np.ndarray]) -> dict[str, Any]:
    return {
        name: (dim, along, {"long_name": f"{name.removeprefix('grid_')} by which the grid mapping counts"})
        for name, dim, along in zip(ANCHORS, dims, positions, strict=True)
    }


def _with_mapping(grid: _Grid, mapping: Mapping[Any, Any]) -> _Grid:
    name = grid_mapping_name(grid.coords)
    return grid.assign_coords({name: xr.Variable((), grid.coords[name].values, mapping)})


def _stored_cells(grid: xr.Dataset | xr.DataArray, name: Hashable) -> Cells:
    """What the grid mapping takes the cells along a coordinate to be."""
    if name in ANCHORS or (matrix := geotransform_of(mapping_of(grid))) is None:
        return _UNMOVED
    row = int(name == ground_dims(grid, list(grid.dims)[-2:])[0])
    return Cells(matrix[row, 0], matrix[row, row + 1])


def _from_anchors(grid: _Grid, dims: Sequence[Hashable], mapping: dict[Any, Any]) -> _Grid:
    rows, columns = (cells_of(grid.coords[name], _UNMOVED) for name in ANCHORS)
    if rows is None or columns is None:  # kept for people, under names that no program takes for this grid's
        placing = ("GeoTransform", *POINTS)
        return _with_mapping(grid, {f"uncut_{key}" if key in placing else key: mapping[key] for key in mapping})
    if rows == columns == _UNMOVED:
        return grid
    rows, columns = (Cells(cells.edge + 0.5, cells.step) for cells in (rows, columns))  # GDAL counts from a corner
    mapping |= _moved_points(mapping, rows, columns)
    if (matrix := geotransform_of(mapping)) is not None:
        moved = matrix @ [[1, 0, 0], [columns.edge, columns.step, 0], [rows.edge, 0, rows.step]]
        mapping["GeoTransform"] = geotransform_text(moved.ravel())
    counts = [np.arange(grid.sizes[dim], dtype=float) for dim in dims]
    return _with_mapping(grid, mapping).assign_coords(_anchors(dims, counts))


def _from_axes(grid: _Grid, dims: Sequence[Hashable], mapping: dict[Any, Any]) -> _Grid:
    rows, columns = (cells_of(grid[dim], _stored_cells(grid, dim)) for dim in dims)
    if rows and columns:
        mapping["GeoTransform"] = geotransform_text([columns.edge, columns.step, 0, rows.edge, 0, rows.step])
    elif set(mapping) != {"GeoTransform"}:
        mapping.pop("GeoTransform", None)
    else:
        mapping = {"crs_wkt": ""}  # still the grid mapping that the variables name
    # GDAL and rioxarray take coordinates to be in the units of `crs_wkt`, whatever their own say.
    if (crs := crs_of(grid, dims)) and (own := units_of(grid[dims[1]])) and not full_turn(dims[1], grid[dims[1]]):
        with suppress(InputError):  # a GeoTIFF needs the CRS, and will say what is wrong with it
            if (parsed := units.parsed_crs(crs)).is_projected and units.crs_units_in(own, parsed) != 1:
                mapping |= dict.fromkeys(("crs_wkt", "spatial_ref"), units.restated(parsed, own))
                mapping[DECLARED_CRS] = crs
            elif mapping.pop(DECLARED_CRS, None):
                mapping |= dict.fromkeys(("crs_wkt", "spatial_ref"), crs)
    return _with_mapping(grid, mapping)


def _moved_points(mapping: Mapping[Any, Any], rows: Cells, columns: Cells) -> dict[str, str]:
    """The GCPs and RPCs of a grid mapping for new cells, which are given in its own pixels."""
    moved = {}
    if "gcps" in mapping:
        moved["gcps"] = json.loads(mapping["gcps"])
        for point in (feature["properties"] for feature in moved["gcps"]["features"]):
            point["row"], point["col"] = rows.count_to(point["row"]), columns.count_to(point["col"])
    if "rpcs" in mapping:
        model = moved["rpcs"] = json.loads(mapping["rpcs"])
        for axis, cells in (("line", rows), ("samp", columns)):
            model[f"{axis}_off"] = cells.count_to(model[f"{axis}_off"] + 0.5) - 0.5  # RPCs count from a pixel's centre
            model[f"{axis}_scale"] /= cells.step
    return {name: json.dumps(value) for name, value in moved.items()}
