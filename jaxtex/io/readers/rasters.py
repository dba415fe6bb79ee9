"""GeoTIFF and the other rasters that GDAL reads."""

from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.errors import InputError
from jaxtex.georeference import geotransform_text
from jaxtex.io.gdal import local_gdal, open_raster
from jaxtex.io.readers import windows
from jaxtex.io.readers.bands import check_band, physical_values
from jaxtex.io.readers.request import Request


def read_raster(request: Request, driver: str) -> xr.DataArray:
    with local_gdal() as drivers, ExitStack() as stack:
        file = stack.enter_context(open_raster(request.path, drivers if driver == "VRT" else [driver]))
        names = [name for key, name in file.tags(ns="SUBDATASETS").items() if key.endswith("_NAME")]
        if not names:
            return _read_bands(file, request, _chosen_bands(file, request.band, request.variable, request))
        parts = {
            str(number) if driver == "GTiff" else name.rsplit(":")[-1].strip("/"): stack.enter_context(
                open_raster(name, [driver])
            )
            for number, name in enumerate(names, 1)
        }
        grids = {(part.count, part.shape, part.transform) for part in parts.values()}
        if driver == "GTiff" and request.variable is None and len(grids) == 1:  # the pages of one stack
            bands = _chosen_bands(file, request.band, None, request)
            request.check_size((len(parts), len(bands), *file.shape))
            return xr.concat([_read_bands(part, request, bands) for part in parts.values()], "image")
        part = parts[request.choose({name: (part.count, *part.shape) for name, part in parts.items()})]
        return _read_bands(part, request, _chosen_bands(part, request.band, None, request))


def _alpha_bands(file: Any) -> list[int]:
    return [index for index, meaning in zip(file.indexes, file.colorinterp, strict=True) if meaning.name == "alpha"]


def _chosen_bands(file: Any, band: int | None, name: str | None, request: Request) -> list[int]:
    if not file.count:
        raise InputError("it holds no raster.")
    if name is not None:
        named = {text: index for index, text in zip(file.indexes, file.descriptions, strict=True) if text}
        return [named[request.choose(dict.fromkeys(named, file.shape))]]
    if band is not None:
        check_band(band, file.count)
        return [band]
    return [index for index in file.indexes if index not in _alpha_bands(file)] or list(file.indexes)


def _read_bands(file: Any, request: Request, bands: list[int]) -> xr.DataArray:
    if file.driver == "ENVI":  # GDAL reads what is cut off as zeros
        header = file.tags(ns="ENVI")
        needed = int(header.get("header_offset", 0)) + file.count * file.height * file.width * _itemsize(file)
        if header.get("file_compression", "0") == "0" and request.path.stat().st_size < needed:
            raise ValueError(f"its header describes {needed:,} bytes")
    values = windows.pixels(request, (len(bands), *file.shape), partial(_read_window, file.name, file.driver, bands))
    units = {file.units[index - 1] for index in bands}
    attrs = {"units": units.pop()} if len(units) == 1 and all(units) else {}
    image = xr.DataArray(values, {"band": bands, **_coordinates(file)}, ("band", "y", "x"), attrs=attrs)
    image.encoding["files"] = file.files
    return image if len(bands) > 1 else image.squeeze("band", drop=request.band is None)


def _itemsize(file: Any) -> int:
    return np.dtype(file.dtypes[0]).itemsize


def _read_window(name: str, driver: str, bands: list[int], key: tuple[slice, ...]) -> np.ndarray:
    window = tuple((span.start, span.stop) for span in key[1:])
    with local_gdal() as drivers, open_raster(name, drivers if driver == "VRT" else [driver]) as file:
        planes = [_physical_band(file, index, window) for index in bands[key[0]]]
    return np.stack(planes) if len(planes) > 1 else planes[0][np.newaxis]


def _physical_band(file: Any, index: int, window: Any) -> np.ndarray:
    """GDAL's mask follows only one of the nodata value, a stored mask and alpha. Here all three count."""
    stored, nodata = file.read(index, window=window), file.nodatavals[index - 1]
    missing = np.zeros(stored.shape, bool) if nodata is None else stored == nodata
    kinds = {flag.name for flag in file.mask_flag_enums[index - 1]}
    # GDAL also matches a float whose nodata value was rounded when it was written as text.
    if not kinds & {"all_valid", "alpha"} and (kinds != {"nodata"} or stored.dtype.kind == "f"):
        missing |= file.read_masks(index, window=window) == 0
    for alpha in set(_alpha_bands(file)) - {index}:
        missing |= file.read(alpha, window=window) == 0
    return physical_values(stored, missing, file.scales[index - 1], file.offsets[index - 1])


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
