"""GeoTIFF, through rasterio."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.georeference import geotransform_text
from jaxtex.images import with_missing, working_dtype
from jaxtex.io.bands import check_band


def read_geotiff(path: Path, band: int | None) -> xr.DataArray:
    import rasterio

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        # An absolute path is never taken for a URL.
        with rasterio.open(path.resolve(), driver="GTiff") as file:
            bands = [index for index in file.indexes if file.colorinterp[index - 1].name != "alpha"]
            if band is not None:
                check_band(band, file.count)
                bands = [band]
            values = np.stack([_physical_values(file, index) for index in bands])
            image = xr.DataArray(values, dims=("band", "y", "x"), coords={"band": bands, **_coordinates(file)})
            return image if len(bands) > 1 else image.squeeze("band", drop=band is None)


def _physical_values(file: Any, index: int) -> np.ndarray:
    values = with_missing(file.read(index), file.read_masks(index) == 0)
    scale, offset = file.scales[index - 1], file.offsets[index - 1]
    if offset != 0:
        return values.astype(np.float64) * scale + offset  # float32 could lose small steps on a large offset
    return values if scale == 1 else values.astype(working_dtype(values.dtype)) * scale


def _coordinates(file: Any) -> dict[str, Any]:
    transform = file.transform
    if file.crs is None and transform.is_identity:
        return {}
    mapping = {"GeoTransform": geotransform_text(transform.to_gdal())}
    axes: dict[str, dict[str, str]] = {"x": {"axis": "X"}, "y": {"axis": "Y"}}
    if file.crs is not None:
        mapping |= dict.fromkeys(("crs_wkt", "spatial_ref"), file.crs.to_wkt())
        if file.crs.is_geographic:
            axes["x"] |= {"standard_name": "longitude", "units": "degrees_east"}
            axes["y"] |= {"standard_name": "latitude", "units": "degrees_north"}
        else:
            for name, attrs in axes.items():
                attrs |= {"standard_name": f"projection_{name}_coordinate", "units": file.crs.linear_units}
    coords: dict[str, Any] = {"spatial_ref": ((), 0, mapping)}
    if transform.b == 0 and transform.d == 0:  # a rotated grid has no 1-D coordinates
        coords["x"] = ("x", transform.c + transform.a * (np.arange(file.width) + 0.5), axes["x"])
        coords["y"] = ("y", transform.f + transform.e * (np.arange(file.height) + 0.5), axes["y"])
    return coords
