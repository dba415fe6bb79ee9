"""Where pixels lie on the ground, in the CF convention that rioxarray and GDAL read.

A scalar coordinate, the grid mapping, holds the CRS as `crs_wkt`. An upright grid is placed by its coordinates along y
and x. Any other is placed by the mapping's `GeoTransform`, `gcps` or `rpcs`, which count in rows and columns. Slicing
leaves those stale, so two coordinates, the anchors, tell which of these rows and columns each pixel is.
"""

from jaxtex.data.georeference.grids import anchored, refreshed, regridded
from jaxtex.data.georeference.mapping import (
    ANCHORS,
    crs_of,
    geotransform_of,
    geotransform_text,
    grid_mapping_name,
    ground_dims,
)
from jaxtex.data.georeference.rasters import (
    cell_transform,
    ground_transform,
    is_placed,
    raster_coordinates,
    raster_placement,
)

__all__ = [
    "ANCHORS",
    "anchored",
    "cell_transform",
    "crs_of",
    "geotransform_of",
    "geotransform_text",
    "grid_mapping_name",
    "ground_dims",
    "ground_transform",
    "is_placed",
    "raster_coordinates",
    "raster_placement",
    "refreshed",
    "regridded",
]
