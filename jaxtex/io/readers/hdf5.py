"""NetCDF and HDF5, unpacked by the CF conventions."""

import posixpath
import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.errors import InputError
from jaxtex.georeference import geotransform_of
from jaxtex.images import real_values, with_missing
from jaxtex.io.gdal import local_gdal, open_raster
from jaxtex.io.readers import windows
from jaxtex.io.readers.bands import physical_values, with_bands
from jaxtex.io.readers.request import Request

# What NetCDF leaves in cells that were never written.
_DEFAULT_FILL = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i2": -32767, "i4": -2147483647}
_PACKING = (
    "_FillValue",
    "missing_value",
    "_Unsigned",
    "scale_factor",
    "add_offset",
    "valid_range",
    "valid_min",
    "valid_max",
)
_COORDINATE_NAMES = ("lat", "lon", "latitude", "longitude")


def open_hdf5(path: Path) -> Any:
    import h5py

    return h5py.File(path, "r", locking="best-effort")


def datasets(file: Any) -> dict[str, Any]:
    """Every array in a file, by its path."""
    import h5py

    found = {}
    file.visititems(lambda name, node: found.update({name: node}) if isinstance(node, h5py.Dataset) else None)
    return {name: array for name, array in found.items() if array.shape is not None}


def read_netcdf_3(request: Request) -> xr.DataArray:
    with _open_netcdf_3(request.path) as file:
        name = _chosen(file.variables, request)
        return _labelled(file, name, request, partial(_netcdf_3_window, request.path, name))


def read_hdf5(request: Request) -> xr.DataArray:
    import h5py

    with open_hdf5(request.path) as file:
        arrays = datasets(file)
        name = _chosen(arrays, request)
        array, read = arrays[name], partial(_hdf5_window, request.path, name)
        if not all(len(axis) for axis in array.dims):  # no NetCDF: its axes have no names
            fill = array.fillvalue
            own_fill = (
                array.id.get_create_plist().fill_value_defined() == h5py.h5d.FILL_VALUE_USER_DEFINED and fill != 0
            )
            attrs = {**({"_FillValue": fill} if own_fill else {}), **array.attrs}
            return _described(with_bands(_pixels(request, array.shape, read, attrs), request.band), attrs)
    group, variable = posixpath.split(name)
    options: dict[str, Any] = {"decode_cf": False, "create_default_indexes": False, "phony_dims": "access"}
    with xr.open_dataset(request.path, engine="h5netcdf", group=group or None, **options) as file:
        return _labelled(file, variable, request, read)


def _chosen(arrays: Mapping[Any, Any], request: Request) -> str:
    """Grids of latitude, and the bounds of cells, are no images."""
    shapes = {str(name): array.shape for name, array in arrays.items() if array.dtype.kind in "biufc"}
    references = [array.attrs.get(key, "") for array in arrays.values() for key in ("coordinates", "bounds")]
    helpers = {word.rsplit("/")[-1] for reference in references for word in _text(reference).split()}
    auxiliary = [
        name for name in shapes if (last := name.rsplit("/")[-1]) in helpers or last.lower() in _COORDINATE_NAMES
    ]
    name = request.choose(shapes, auxiliary=auxiliary)
    if len(shapes[name]) < 2:
        raise InputError(f"{name} is no image: it has fewer than two dimensions.")
    return name


def _open_netcdf_3(path: Path) -> xr.Dataset:
    return xr.open_dataset(path, engine="scipy", decode_cf=False, create_default_indexes=False)


def _netcdf_3_window(path: Path, name: str, key: tuple[slice, ...]) -> np.ndarray:
    with _open_netcdf_3(path) as file:
        return file[name].variable[key].values


def _hdf5_window(path: Path, name: str, key: tuple[slice, ...]) -> np.ndarray:
    with open_hdf5(path) as file:
        return file[name][key]


def _pixels(request: Request, shape: tuple[int, ...], read: windows.WindowReader, attrs: Mapping[str, Any]) -> Any:
    packing = {key: attrs[key] for key in _PACKING if key in attrs}
    return windows.pixels(request, shape, partial(_unpacked, read, packing))


def _labelled(file: xr.Dataset, name: str, request: Request, read: windows.WindowReader) -> xr.DataArray:
    stored = file[name].variable
    attrs = dict(stored.attrs)
    default_fill = (
        _DEFAULT_FILL.get(stored.dtype.str[1:]) if stored.dtype.kind == "f" or "scale_factor" in attrs else None
    )
    values = _pixels(request, stored.shape, read, {**({"_FillValue": default_fill} if default_fill else {}), **attrs})
    labels = [
        label for label in (*stored.dims, *_text(attrs.get("coordinates", "")).split()) if label in file.variables
    ]
    coords = {
        label: _decoded(label, file[label].variable) for label in labels if set(file[label].dims) <= set(stored.dims)
    }
    image = xr.DataArray(values, coords, stored.dims)
    image = _described(with_bands(image, request.band), attrs).rename(name)
    if (mapping := _text(attrs.get("grid_mapping", "")).partition(":")[0]) in file.variables:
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


def _unpacked(read: windows.WindowReader, attrs: Mapping[str, Any], window: tuple[slice, ...]) -> np.ndarray:
    """xarray does not apply a valid range, and h5py applies nothing."""
    stored = real_values(read(window))
    signed = stored.dtype
    if _text(attrs.get("_Unsigned", "")).lower() == "true" and signed.kind == "i":
        stored = stored.view(f"u{signed.itemsize}")

    def numbers(key: str) -> np.ndarray:
        given = np.ravel(attrs.get(key, ()))
        given = np.array([_text(word) for word in given], float) if given.dtype.kind in "SUO" else given
        return given.astype(signed).view(stored.dtype) if given.dtype.kind == "i" and signed != stored.dtype else given

    fills = np.concatenate([numbers("_FillValue"), numbers("missing_value")])
    with np.errstate(over="ignore"):
        missing = np.isin(stored, fills.astype(stored.dtype) if stored.dtype.kind == "f" else fills)
    scale, offset = (
        float(numbers(key)[0]) if key in attrs else unset for key, unset in (("scale_factor", 1), ("add_offset", 0))
    )
    values = physical_values(stored, missing, scale, offset)
    ends = numbers("valid_range")
    for limits, beyond in (
        (ends[:1], np.less),
        (ends[1:], np.greater),
        (numbers("valid_min"), np.less),
        (numbers("valid_max"), np.greater),
    ):
        for limit in limits:  # given in the type of the packed or of the unpacked values
            judged = values if limit.dtype.kind == "f" and stored.dtype.kind != "f" else stored
            values = with_missing(values, beyond(judged, limit))
    return values


def _described(image: xr.DataArray, attrs: Mapping[str, Any]) -> xr.DataArray:
    return image.assign_attrs({key: _text(attrs[key]) for key in ("units", "long_name") if key in attrs})


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
