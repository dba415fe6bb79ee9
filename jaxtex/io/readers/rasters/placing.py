"""Give a grid that GDAL did not read the coordinates of one that it did."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import xarray as xr

from jaxtex.data.rasters import raster_coordinates


def placed(
    image: xr.DataArray, corner: Sequence[float], steps: Sequence[float], crs: Any, units: str = ""
) -> xr.DataArray:
    """Label an image as a raster whose first cell has its outer corner at `corner`. Both pairs run (x, y)."""
    from rasterio import Affine

    transform = Affine(steps[0], 0, corner[0], 0, steps[1], corner[1])
    grid = SimpleNamespace(transform=transform, crs=crs, gcps=([], None), rpcs=None, shape=image.shape[-2:])
    grid.height, grid.width = grid.shape
    image = image.assign_coords(raster_coordinates(grid))
    return image.assign_coords({dim: image[dim].assign_attrs(units=units) for dim in "yx"}) if units else image
