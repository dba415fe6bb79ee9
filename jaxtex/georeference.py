"""Where pixels lie on the ground, in the CF convention that rioxarray and GDAL read.

A scalar coordinate holds the CRS as `crs_wkt` and GDAL's six numbers as `GeoTransform`.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr


def grid_mapping_name(coords: Mapping[Hashable, Any]) -> Hashable | None:
    """The name of the coordinate that holds the CRS, if there is one."""
    for name, coord in coords.items():
        if coord.ndim == 0 and {"crs_wkt", "spatial_ref", "grid_mapping_name", "GeoTransform"} & set(coord.attrs):
            return name
    return None


def geotransform_text(numbers: Iterable[float]) -> str:
    return " ".join(repr(float(number)) for number in numbers)


def with_patch_grid(
    mapping: xr.Variable, patch: tuple[int, int], stride: tuple[int, int], centres: Sequence[np.ndarray | None]
) -> xr.Variable:
    """The grid mapping of a map whose cells are centred on the patches.

    `centres` holds the map's own (y, x) coordinates, where known. They win over the input's `GeoTransform`, which
    goes stale when a DataArray is sliced.
    """
    if "GeoTransform" not in mapping.attrs:
        return mapping
    # Rows give x and y; columns give the origin, the step along a row and the step down a column.
    matrix = np.array(str(mapping.attrs["GeoTransform"]).split(), dtype=float).reshape(2, 3)
    matrix[:, 0] += matrix[:, 1:] @ ((np.array(patch) - stride)[::-1] / 2)
    matrix[:, 1:] *= stride[::-1]
    if matrix[0, 2] == 0 and matrix[1, 1] == 0:
        for row, values in enumerate(centres[::-1]):
            if values is not None:
                if len(values) > 1:
                    matrix[row, row + 1] = (values[-1] - values[0]) / (len(values) - 1)
                matrix[row, 0] = values[0] - matrix[row, row + 1] / 2
    return xr.Variable((), mapping.values, {**mapping.attrs, "GeoTransform": geotransform_text(matrix.ravel())})
