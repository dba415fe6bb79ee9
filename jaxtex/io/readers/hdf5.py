"""NetCDF and HDF5: choose the image among the variables of a file, unpack it and label it."""

import posixpath
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data.anatomy import DIRECTION, ORIGIN, SPACING
from jaxtex.data.georeference import geotransform_of
from jaxtex.data.images import WindowReader, real_values, with_missing
from jaxtex.errors import InputError
from jaxtex.io.gdal import local_gdal, open_raster
from jaxtex.io.readers import radar
from jaxtex.io.readers.bands import physical_values, text_of, with_bands
from jaxtex.io.readers.request import Request, equal_to, read_pixels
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
        found = dict(_contents(file))
        arrays = {name: array for name, array in found.items() if array is not None}
        by_quantity = [name for name, array in arrays.items() if radar.quantity(name, array) == request.variable]
        request = replace(request, variable=by_quantity[0]) if len(by_quantity) == 1 else request
        qualities = [name for name, array in arrays.items() if radar.is_quality(name, array)]
        name = _chosen(arrays, request, qualities, lost=[name for name in found if name not in arrays])
        array, read = arrays[name], partial(_hdf5_window, request.path, name)
        _check_readable(array)
        if array.file != file or not all(len(axis) for axis in array.dims):  # no NetCDF: its axes have no names
            attrs = {**_own_fill(array), **radar.radar_attributes(name, array), **array.attrs}
            image = with_bands(_unpacked(request, array.shape, read, attrs), request.band)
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


def _labelled(file: xr.Dataset, name: str, request: Request, read: WindowReader) -> xr.DataArray:
    stored = file[name].variable
    attrs = dict(stored.attrs)
    values = _unpacked(request, stored.shape, read, _default_fill(stored.dtype) | attrs)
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
    kept |= {key: decoded.attrs[key] for key in (DIRECTION, ORIGIN, SPACING) if key in decoded.attrs}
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


# From stored numbers to physical values. xarray does not apply a valid range, and h5py applies nothing.


# What NetCDF leaves in cells that were never written. Bytes have too few values to spare one.
_DEFAULT_FILL = {
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
    **{"i2": -(2**15) + 1, "i4": -(2**31) + 1, "i8": -(2**63) + 2, "u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2},
}
# CF's two names, and the spellings of producers that do not follow it, such as MissingValue and "No Data".
_NAMES_MISSING = re.compile(r"_?(code)?(fill|missing|no[ _]?data)[ _]?(value|data)?", re.IGNORECASE)
_PACKING = ("_Unsigned", "scale_factor", "add_offset", "valid_range", "valid_min", "valid_max", "_undetected")


def _default_fill(dtype: np.dtype) -> dict[str, Any]:
    fill = _DEFAULT_FILL.get(dtype.str[1:])
    return {} if fill is None else {"_FillValue": dtype.type(fill)}


def _unpacked(request: Request, shape: tuple[int, ...], read: WindowReader, attrs: Mapping[str, Any]) -> Any:
    """Beside CF's attributes, `_undetected` may hold a stored number and the physical value that it stands for."""
    packing = {key: value for key, value in attrs.items() if key in _PACKING or _NAMES_MISSING.fullmatch(key)}
    return read_pixels(request, shape, partial(_window, read, packing, request.nodata))


def _window(
    read: WindowReader, attrs: Mapping[str, Any], nodata: float | None, window: tuple[slice, ...]
) -> np.ndarray:
    stored = real_values(read(window))
    signed = stored.dtype
    if text_of(attrs.get("_Unsigned", "")).lower() == "true" and signed.kind == "i":
        stored = stored.view(f"u{signed.itemsize}")

    def numbers(key: str) -> np.ndarray:
        given = np.ravel(attrs.get(key, ()))
        given = np.array([text_of(word) for word in given], float) if given.dtype.kind in "SUO" else given
        return given.astype(signed).view(stored.dtype) if given.dtype.kind == "i" and signed != stored.dtype else given

    missing = equal_to(stored, nodata)
    for key in filter(_NAMES_MISSING.fullmatch, attrs):
        with suppress(ValueError), np.errstate(over="ignore"):  # a remark in words, such as "none"
            missing |= np.isin(stored, numbers(key).astype(stored.dtype) if stored.dtype.kind == "f" else numbers(key))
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
    if "_undetected" in attrs:
        code, meaning = attrs["_undetected"]
        values = np.where(equal_to(stored, code) & ~missing, np.float32(meaning), values)
    return values


# A file's arrays, also those that it keeps in other files


def open_hdf5(path: Path) -> Any:
    import h5py

    return h5py.File(path, "r", locking="best-effort")


def _contents(group: Any, above: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Every array by its path, or None for a link to a file that is lost. h5py's own walk follows no link."""
    import h5py

    for name in group:
        link = group.get(name, getlink=True)
        node = None if isinstance(link, h5py.SoftLink) else group.get(name)
        if isinstance(node, h5py.Group) and node not in (*above, group):
            yield from ((f"{name}/{inner}", array) for inner, array in _contents(node, (*above, group)))
        elif isinstance(node, h5py.Dataset) and node.shape is not None:
            yield name, node
        elif node is None and isinstance(link, h5py.ExternalLink):
            yield f"{name} (in {link.filename}, which is missing)", None


def _check_readable(array: Any) -> None:
    """HDF5 reads the lost parts of a virtual array as its fill value, and a missing filter looks like damage."""
    import h5py

    folder = Path(array.file.filename).parent
    for name in {source.file_name for source in array.virtual_sources()} - {"."} if array.is_virtual else ():
        if "%" not in name and not any(
            path.is_file() for path in (folder / name, folder / Path(name).name, Path(name))
        ):
            raise InputError(f"some of its pixels are kept in {name}, which is missing. Put that file back.")
    settings = array.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"its compression (HDF5 filter {code} {text_of(name)[:40]}) is unknown to h5py. Install hdf5plugin and "
                "set HDF5_PLUGIN_PATH to its plugins, or save the file with gzip."
            )
