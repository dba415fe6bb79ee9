"""TIFF from cameras and microscopes. GeoTIFF is handed on to GDAL."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.errors import InputError
from jaxtex.io.bands import check_band, to_grey
from jaxtex.io.geotiff import read_geotiff

# Pixel scale, tie points, transformation, GeoKeys, GDAL's metadata and its nodata value.
_GEO_TAGS = (33550, 33922, 34264, 34735, 42112, 42113)
_AXIS_NAMES = {"Y": "y", "X": "x", "Z": "z", "T": "time", "C": "band", "S": "band"}


def read_tiff(path: Path, band: int | None) -> xr.DataArray:
    import tifffile

    with path.open("rb") as handle, tifffile.TiffFile(handle) as file:
        page = file.pages.first
        if any(tag in page.tags for tag in _GEO_TAGS):
            return read_geotiff(path, band)
        # Pages that were appended one by one each form a series.
        if len({(series.shape, series.dtype) for series in file.series}) > 1:
            raise InputError("its pages differ in size or type. Save one size in each file.")
        values = [series.asarray() for series in file.series]
        stacked = values[0] if len(values) == 1 else np.stack(values)
        axes = file.series[0].axes if len(values) == 1 else "I" + file.series[0].axes
        return _labelled(*_without_colour(stacked, axes, page, band))


def _without_colour(values: np.ndarray, axes: str, page: Any, band: int | None) -> tuple[np.ndarray, str, int | None]:
    """Reduce colour to grey. Returns the values, their axes, and the band that is still to be picked."""
    photometric = getattr(page.photometric, "name", "")
    if photometric == "PALETTE":
        return to_grey(page.colormap.T[values], band), axes, None
    has_alpha = len(page.extrasamples) == 1 and page.extrasamples[0] in (1, 2)
    # A fourth colour sample that is not marked as alpha is a band, such as near infrared.
    if "S" in axes and page.samplesperpixel - has_alpha == (3 if photometric in ("RGB", "YCBCR") else 1):
        return to_grey(np.moveaxis(values, axes.index("S"), -1), band), axes.replace("S", ""), None
    return values, axes, band


def _labelled(values: np.ndarray, axes: str, band: int | None) -> xr.DataArray:
    dims: list[str] = []
    for position, axis in enumerate(axes):
        name = _AXIS_NAMES.get(axis, "image")
        dims.append(f"{name}_{position}" if name in dims else name)
    image = xr.DataArray(values, dims=dims)
    if band is not None:
        check_band(band, image.sizes.get("band", 1))
    if "band" not in dims:
        return image
    image = image.assign_coords(band=np.arange(1, image.sizes["band"] + 1))
    return image if band is None else image.sel(band=band)
