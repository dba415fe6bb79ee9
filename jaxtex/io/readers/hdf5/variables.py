"""Choose the image among the variables of a file, and label it."""

import posixpath
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data.georeference import geotransform_of
from jaxtex.errors import InputError
from jaxtex.io.gdal import local_gdal, open_raster
from jaxtex.io.readers import windows
from jaxtex.io.readers.bands import with_bands
from jaxtex.io.readers.hdf5 import radar
from jaxtex.io.readers.hdf5.files import check_readable, contents, open_hdf5, text_of
from jaxtex.io.readers.hdf5.packing import default_fill, unpacked
from jaxtex.io.readers.request import Request
from jaxtex.io.readers.surfaces import read_surface

_COORDINATE_NAMES = ("lat", "lon", "latitude", "longitude")


def read_netcdf_3(request: Request) -> xr.DataArray:
    with _open_netcdf_3(request.path) as file:
        name = _chosen(file.variables, request)
        return _labelled(file, name, request, partial(_netcdf_3_window, request.path, name))


def read_hdf5(request: Request) -> xr.DataArray:
    with open_hdf5(request.path) as file:
        if "Data/Surface" in file and "MetaData" in file:
            return read_surface(request, "datx")
        found = dict(contents(file))
        arrays = {name: array for name, array in found.items() if array is not None}
        by_quantity = [name for name, array in arrays.items() if radar.quantity(name, array) == request.variable]
        request = replace(request, variable=by_quantity[0]) if len(by_quantity) == 1 else request
        qualities = [name for name, array in arrays.items() if radar.is_quality(name, array)]
        name = _chosen(arrays, request, qualities, lost=[name for name in found if name not in arrays])
        array, read = arrays[name], partial(_hdf5_window, request.path, name)
        check_readable(array)
        if array.file != file or not all(len(axis) for axis in array.dims):  # no NetCDF: its axes have no names
            attrs = {**_own_fill(array), **radar.radar_attributes(name, array), **array.attrs}
            image = with_bands(unpacked(request, array.shape, read, attrs), request.band)
            return radar.with_radar_grid(_described(image, attrs), name, array)
    group, variable = posixpath.split(name)
    options: dict[str, Any] = {"decode_cf": False, "create_default_indexes": False, "phony_dims": "access"}
    with xr.open_dataset(request.path, engine="h5netcdf", group=group or None, **options) as file:
        return _labelled(file, variable, request, read)


def _own_fill(array: Any) -> dict[str, Any]:
    import h5py

    is_set = array.id.get_create_plist().fill_value_defined() == h5py.h5d.FILL_VALUE_USER_DEFINED
    return {"_FillValue": array.fillvalue} if is_set and array.fillvalue != 0 else {}


def _chosen(arrays: Mapping[Any, Any], request: Request, others: Sequence[str] = (), lost: Sequence[str] = ()) -> str:
    """Grids of latitude, and the bounds of cells, are no images."""
    shapes = {str(name): array.shape for name, array in arrays.items() if array.dtype.kind in "biufc"}
    references = [array.attrs.get(key, "") for array in arrays.values() for key in ("coordinates", "bounds")]
    helpers = {word.rsplit("/")[-1] for reference in references for word in text_of(reference).split()}
    auxiliary = [
        name for name in shapes if (last := name.rsplit("/")[-1]) in helpers or last.lower() in _COORDINATE_NAMES
    ]
    records = [str(name) for name, array in arrays.items() if array.dtype.names]
    name = request.choose(shapes, auxiliary=[*auxiliary, *others], closed=[*lost, *records])
    if len(shapes[name]) < 2:
        raise InputError(f"{name} is no image: it has fewer than two dimensions. Name another variable.")
    return name


def _open_netcdf_3(path: Path) -> xr.Dataset:
    return xr.open_dataset(path, engine="scipy", decode_cf=False, create_default_indexes=False)


def _netcdf_3_window(path: Path, name: str, key: tuple[slice, ...]) -> np.ndarray:
    with _open_netcdf_3(path) as file:
        return file[name].variable[key].values


def _hdf5_window(path: Path, name: str, key: tuple[slice, ...]) -> np.ndarray:
    with open_hdf5(path) as file:
        return file[name][key]


def _labelled(file: xr.Dataset, name: str, request: Request, read: windows.WindowReader) -> xr.DataArray:
    stored = file[name].variable
    attrs = dict(stored.attrs)
    values = unpacked(request, stored.shape, read, default_fill(stored.dtype) | attrs)
    labels = [
        label for label in (*stored.dims, *text_of(attrs.get("coordinates", "")).split()) if label in file.variables
    ]
    coords = {
        label: _decoded(label, file[label].variable) for label in labels if set(file[label].dims) <= set(stored.dims)
    }
    image = xr.DataArray(values, coords, stored.dims)
    image = _described(with_bands(image, request.band), attrs).rename(name)
    if (mapping := text_of(attrs.get("grid_mapping", "")).partition(":")[0]) in file.variables:
        image = image.drop_vars(mapping, errors="ignore")
        image.coords["spatial_ref"] = ((), 0, _grid_mapping(file[mapping].attrs, image, request))
    return image


def _decoded(name: Any, coord: xr.Variable) -> xr.Variable:
    """Times become dates where NumPy has their calendar, and otherwise stay numbers with their units."""
    alone = xr.Dataset({name: coord})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        decoded = xr.decode_cf(alone, decode_times=False, decode_timedelta=False, decode_coords=False)[name]
        with suppress(ValueError, ImportError, OverflowError):
            dates = xr.decode_cf(alone, decode_timedelta=False, decode_coords=False)[name].load()
            decoded = dates if dates.dtype.kind == "M" else decoded
    kept = {key: value for key, value in decoded.attrs.items() if isinstance(value, str) and key != "bounds"}
    return xr.Variable(decoded.dims, decoded.values, kept)


def _grid_mapping(attrs: Mapping[str, Any], image: xr.DataArray, request: Request) -> dict[str, Any]:
    """Coordinates win over a stored `GeoTransform`, which is often stale or describes the rows in reverse."""
    mapping = dict(attrs)
    if set(image.dims[-2:]) <= set(image.coords) or geotransform_of(mapping) is None:
        mapping.pop("GeoTransform", None)
    wkt = mapping.get("crs_wkt") or mapping.get("spatial_ref")
    if not wkt:  # GDAL turns CF's projection parameters into a CRS
        with suppress(OSError), local_gdal(), open_raster(f'NETCDF:"{request.path}":{image.name}', ["netCDF"]) as file:
            wkt = file.crs and file.crs.to_wkt()
    return mapping | (dict.fromkeys(("crs_wkt", "spatial_ref"), wkt) if wkt else {})


def _described(image: xr.DataArray, attrs: Mapping[str, Any]) -> xr.DataArray:
    return image.assign_attrs({key: text_of(attrs[key]) for key in ("units", "long_name") if key in attrs})
