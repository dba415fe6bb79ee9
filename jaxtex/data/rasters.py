"""Between coordinates and the placement of a GDAL raster: a transform, ground control points (GCPs) or RPCs."""

import json
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxtex.data import units
from jaxtex.data.georeference import (
    ANCHORS,
    Cells,
    Grid,
    cells_of,
    crs_of,
    full_turn,
    geotransform_of,
    geotransform_text,
    has_anchors,
    is_latitude,
    mapping_of,
    placed_by_axes,
    refreshed,
    units_of,
)
from jaxtex.errors import InputError


def raster_coordinates(file: Any) -> dict[str, Any]:
    """The grid mapping of an open rasterio file, and its `y` and `x` if the grid is upright."""
    transform, crs, (gcps, gcps_crs) = file.transform, file.crs, file.gcps
    mapping = {}
    if transform.is_identity and gcps:
        mapping["gcps"], crs = _gcps_text(gcps), gcps_crs
    if transform.is_identity and file.rpcs:
        mapping["rpcs"] = json.dumps(file.rpcs.to_dict())
    if not mapping and (crs is not None or not transform.is_identity):
        mapping["GeoTransform"] = geotransform_text(transform.to_gdal())
    if not mapping:
        return {}
    axes: dict[str, dict[str, str]] = {"x": {"axis": "X"}, "y": {"axis": "Y"}}
    if crs is not None:
        mapping |= dict.fromkeys(("crs_wkt", "spatial_ref"), crs.to_wkt())
        if crs.is_geographic:
            angle = crs.units_factor[0]
            in_degrees = angle.lower().startswith("degree")
            axes["x"] |= {"standard_name": "longitude", "units": "degrees_east" if in_degrees else angle}
            axes["y"] |= {"standard_name": "latitude", "units": "degrees_north" if in_degrees else angle}
        else:
            for name, attrs in axes.items():
                attrs |= {"standard_name": f"projection_{name}_coordinate", "units": crs.linear_units}
    coords: dict[str, Any] = {"spatial_ref": ((), 0, mapping)}
    if "GeoTransform" in mapping and transform.b == 0 and transform.d == 0:
        coords["x"] = ("x", transform.c + transform.a * (np.arange(file.width) + 0.5), axes["x"])
        coords["y"] = ("y", transform.f + transform.e * (np.arange(file.height) + 0.5), axes["y"])
    return coords


def is_placed(grid: Grid, dims: Sequence[Hashable]) -> bool:
    return bool(mapping_of(grid) or crs_of(grid, dims) or _swath_gcps(grid, dims))


def ground_transform(grid: Grid, dims: Sequence[Hashable]) -> np.ndarray | None:
    """GDAL's six numbers for the cells over `dims`, in the units of the CRS. None if no such numbers place them."""
    grid = refreshed(grid, dims)  # type: ignore[type-var]
    if not placed_by_axes(grid, dims):
        for name in ANCHORS * has_anchors(grid):
            _even_cells(grid, name, Cells(-0.5, 1))
        return None if (stored := geotransform_of(mapping_of(grid))) is None else stored.ravel()
    matrix = _from_coordinates(grid, dims)
    if (crs := _crs_of_axes(grid, dims)) is not None:
        matrix *= [[units.crs_units_in(units_of(grid[dim]), crs)] for dim in dims[::-1]]
    return matrix.ravel()


def cell_transform(grid: Grid, dims: Sequence[Hashable]) -> np.ndarray:
    """`ground_transform` for a caller that cannot do without it."""
    if (transform := ground_transform(grid, dims)) is None:
        raise InputError("No regular grid places these pixels. Warp the image onto one first.")
    return transform


def raster_placement(grid: Grid, dims: Sequence[Hashable]) -> dict[str, Any]:
    """The arguments that place a new rasterio file. A grid that lies nowhere is placed in its input's pixels."""
    from rasterio import Affine
    from rasterio.crs import CRS
    from rasterio.rpc import RPC

    grid = refreshed(grid, dims)  # type: ignore[type-var]
    mapping, crs = mapping_of(grid), _crs_of_axes(grid, dims)
    may_count_scans = placed_by_axes(grid, dims) and not (crs and units_of(grid[dims[0]]))
    if may_count_scans and (gcps := _swath_gcps(grid, dims)):
        return {"gcps": gcps, "crs": CRS.from_epsg(4326)}
    if (transform := ground_transform(grid, dims)) is not None:
        return {"transform": Affine.from_gdal(*transform), "crs": crs}
    points: dict[str, Any] = {"rpcs": RPC(**json.loads(mapping["rpcs"]))} if "rpcs" in mapping else {}
    if "gcps" in mapping:
        points |= {"gcps": _gcps_from(mapping["gcps"]), "crs": crs or CRS()}
    elif not points and (gcps := _swath_gcps(grid, dims)):
        points = {"gcps": gcps, "crs": CRS.from_epsg(4326)}
    return points or {"transform": Affine.from_gdal(*_from_coordinates(grid, dims).ravel())}


def _crs_of_axes(grid: Grid, dims: Sequence[Hashable]) -> Any:
    """A Mercator or plate carrée grid often lists its latitudes and longitudes, and not its metres."""
    crs = units.parsed_crs(text) if (text := crs_of(grid, dims)) else None
    in_degrees = placed_by_axes(grid, dims) and units_of(grid[dims[0]]) and is_latitude(dims[0], grid[dims[0]])
    return units.parsed_crs("EPSG:4326") if crs is not None and crs.is_projected and in_degrees else crs


def _from_coordinates(grid: Grid, dims: Sequence[Hashable]) -> np.ndarray:
    stored = geotransform_of(mapping_of(grid))
    matrix = np.array([[0.0, 1, 0], [0, 0, 1]]) if stored is None else stored
    for row, dim in enumerate(dims[::-1]):
        if dim in grid.coords and grid[dim].dtype.kind in "iuf":
            in_pixels = units_of(grid[dim]) == "pixel"
            step = grid.attrs["stride"][1 - row] if in_pixels and "stride" in grid.attrs else matrix[row, row + 1]
            edge, step = _even_cells(grid, dim, Cells(matrix[row, 0], step))
            matrix[row, 0], matrix[row, row + 1] = edge + 0.5 * in_pixels, step  # GDAL counts from a pixel's corner
    return matrix


def _even_cells(grid: Grid, name: Hashable, expected: Cells) -> Cells:
    if (cells := cells_of(grid.coords[name], expected)) is None:
        raise InputError(f"A GeoTIFF needs evenly spaced cells, and {grid[name].dims[0]} is not. Save as .nc.")
    return cells


# Ground control points, as JSON in the form of rioxarray


_SWATH_POINTS = 24  # along each side: a spline through them all is still quick to fit


def _gcps_text(points: Iterable[Any]) -> str:
    features = [
        {
            "type": "Feature",
            "properties": {"id": point.id, "info": point.info, "row": point.row, "col": point.col},
            "geometry": {"type": "Point", "coordinates": [point.x, point.y, *[point.z] * (point.z is not None)]},
        }
        for point in points
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


def _gcps_from(text: str) -> list[Any]:
    from rasterio.control import GroundControlPoint

    return [
        GroundControlPoint(point["properties"]["row"], point["properties"]["col"], *point["geometry"]["coordinates"])
        for point in json.loads(text)["features"]
    ]


def _swath_gcps(grid: Grid, dims: Sequence[Hashable]) -> list[Any]:
    """Control points from a longitude and a latitude for each cell, if the grid has them."""
    fields = {name: coord for name, coord in grid.coords.items() if set(coord.dims) == set(dims)}
    longitudes = [coord for name, coord in fields.items() if full_turn(name, coord) == 360]
    latitudes = [coord for name, coord in fields.items() if is_latitude(name, coord)]
    if not longitudes or not latitudes:
        return []
    from rasterio.control import GroundControlPoint

    picks = {dim: np.unique(np.linspace(0, grid.sizes[dim] - 1, _SWATH_POINTS).round().astype(int)) for dim in dims}
    x, y = (coords[0].variable.isel(picks).transpose(*dims).values.astype(float) for coords in (longitudes, latitudes))
    known = np.isfinite(x) & (abs(y) <= 90)
    if known.sum() < 3:
        return []
    middle = np.angle(np.exp(1j * np.radians(x[known])).mean(), deg=True)
    x = x - 360 * np.round((x - middle) / 360)  # with no seam inside the swath
    rows, columns = np.meshgrid(*picks.values(), indexing="ij")
    return [GroundControlPoint(*point) for point in np.stack([rows + 0.5, columns + 0.5, x, y], -1)[known].tolist()]
