"""Ground control points (GCPs) and rational polynomial coefficients (RPCs), as JSON in the form of rioxarray."""

import json
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtex.data.georeference.mapping import Grid, full_turn, is_latitude

_SWATH_POINTS = 24  # along each side: a spline through them all is still quick to fit


class Cells(NamedTuple):
    """Evenly spaced cells along one axis."""

    edge: float  # where the first begins
    step: float

    def count_to(self, position: float) -> float:
        """The cells from the edge to `position`, as GDAL counts pixels."""
        return (position - self.edge) / self.step


def gcps_text(points: Iterable[Any]) -> str:
    features = [
        {
            "type": "Feature",
            "properties": {"id": point.id, "info": point.info, "row": point.row, "col": point.col},
            "geometry": {"type": "Point", "coordinates": [point.x, point.y, *[point.z] * (point.z is not None)]},
        }
        for point in points
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


def gcps_from(text: str) -> list[Any]:
    from rasterio.control import GroundControlPoint

    return [
        GroundControlPoint(point["properties"]["row"], point["properties"]["col"], *point["geometry"]["coordinates"])
        for point in json.loads(text)["features"]
    ]


def moved_points(mapping: Mapping[Any, Any], rows: Cells, columns: Cells) -> dict[str, str]:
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


def swath_gcps(grid: Grid, dims: Sequence[Hashable]) -> list[Any]:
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
