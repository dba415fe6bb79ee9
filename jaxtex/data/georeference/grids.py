"""Keep a grid's placement true when it is sliced, cut into patches or resampled."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from jaxtex.data.georeference import units
from jaxtex.data.georeference.axes import CELL_SIZE, cells_of, sampled
from jaxtex.data.georeference.mapping import (
    ANCHORS,
    DECLARED_CRS,
    POINTS,
    crs_of,
    full_turn,
    geotransform_of,
    geotransform_text,
    grid_mapping_name,
    ground_dims,
    has_anchors,
    is_rotated,
    mapping_of,
    placed_by_axes,
    units_of,
)
from jaxtex.data.georeference.points import Cells, moved_points
from jaxtex.errors import InputError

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
    mapping |= moved_points(mapping, rows, columns)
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
