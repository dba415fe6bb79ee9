"""Write a result as NetCDF-4 that GDAL places rightly, and read it back as it was."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data.georeference import full_turn, ground_dims, units_of
from jaxtex.data.masking import is_in_memory
from jaxtex.data.results import grid_dims, refreshed
from jaxtex.errors import InputError
from jaxtex.io.paths import guarded, replacing

_PLAIN = "jaxtex_plain_numbers"  # marks times that were numbers, so that they do not come back as dates
_AXIS = "jaxtex_axis"  # holds the attribute `axis` where GDAL would misread it
_DURATIONS = ("days", "hours", "minutes", "seconds", "milliseconds", "microseconds", "nanoseconds")


def write_netcdf(result: xr.Dataset, path: Path) -> None:
    if any(variable.chunks for variable in result.variables.values()):
        from dask.base import get_scheduler

        if get_scheduler() is not None:  # other processes cannot write to our open file
            result = result.compute()
    stored = for_netcdf(result)
    deferred = {str(name): values for name, values in stored.items() if is_deferred(values.variable)}
    with guarded(path) as file:
        stored.drop_vars(deferred).to_netcdf(file, engine="h5netcdf")
    if deferred:
        with guarded(path) as file:
            _add_in_strips(deferred, file)


def _add_in_strips(fields: dict[str, xr.DataArray], file: Any) -> None:
    import h5netcdf

    with h5netcdf.File(file, "r+") as target:
        for name, values in fields.items():
            target.dimensions.update({dim: size for dim, size in values.sizes.items() if dim not in target.dimensions})
            labels = " ".join(str(label) for label in values.coords if label not in values.dims)
            created = target.create_variable(name, values.dims, values.dtype, fillvalue=values.dtype.type(np.nan))
            created.attrs.update(values.attrs | ({"coordinates": labels} if labels else {}))
        for rows in strips(max(values.shape[-2] for values in fields.values())):
            file.stop_if_failed()
            for name, values in fields.items():
                if rows.start < values.shape[-2]:
                    target[name][..., rows, :] = values.variable[..., rows, :].values


def for_netcdf(result: xr.Dataset) -> xr.Dataset:
    """The Dataset to write. `read_netcdf` undoes what differs from `result`, but for a stale grid mapping."""
    stored = refreshed(result).copy()
    for variable in stored.variables.values():
        if variable.dtype.kind in "iuf" and _counts_time(variable):
            variable.attrs[_PLAIN] = 1
    for dim in ground_dims(stored, grid_dims(stored))[1:]:
        # GDAL takes an axis X in any units but "m" for a longitude, and moves it 360 to the west.
        coord = stored.variables.get(dim)
        if coord is not None and "axis" in coord.attrs and not full_turn(dim, coord) and units_of(coord) != "m":
            coord.attrs[_AXIS] = coord.attrs.pop("axis")
    return stored


def read_netcdf(path: Path) -> xr.Dataset:
    with xr.open_dataset(path, engine="h5netcdf", decode_cf=False) as raw:
        dated = {name: _has_dates(values) for name, values in raw.variables.items() if _counts_time(values)}
    result = xr.load_dataset(path, engine="h5netcdf", decode_times=dated or True)
    for variable in result.variables.values():
        variable.attrs.pop(_PLAIN, None)
        if _AXIS in variable.attrs:
            variable.attrs["axis"] = variable.attrs.pop(_AXIS)
    return result


def _counts_time(variable: xr.Variable) -> bool:
    return "since" in units_of(variable) or units_of(variable) in _DURATIONS


def _has_dates(stored: xr.Variable) -> bool:
    """Months have no fixed length, and other calendars than NumPy's need cftime. Such times stay numbers."""
    if _PLAIN in stored.attrs:
        return False
    try:
        with warnings.catch_warnings(action="ignore"):
            xr.decode_cf(xr.Dataset({"times": stored}), decode_coords=False).load()
    except (ValueError, ImportError, OverflowError):
        return False
    return True


@contextmanager
def appending(path: Path, dim: str) -> Iterator[Callable[[xr.Dataset], None]]:
    """Yield a function that adds a result to a NetCDF file along `dim`. The file appears when the block succeeds."""
    import h5netcdf

    def append(part: xr.Dataset) -> None:
        if not temporary.exists():
            chunks = {name: {"chunksizes": values.shape} for name, values in part.items() if values.ndim > 1}
            with guarded(temporary) as stream:
                for_netcdf(part).to_netcdf(stream, engine="h5netcdf", unlimited_dims=[dim], encoding=chunks)
            return
        with guarded(temporary) as stream, h5netcdf.File(stream, "r+") as file:
            if any(file.dimensions[name].size != size for name, size in part.sizes.items() if name != dim):
                raise InputError(
                    "its size differs from that of the first, and one NetCDF file holds one size. "
                    "Put {name} in the name of the output."
                )
            start = file.dimensions[dim].size
            file.resize_dimension(dim, start + part.sizes[dim])
            for name, variable in part.variables.items():
                if dim in variable.dims:
                    kind = variable.dtype.kind
                    file[name][start:] = variable.values.astype({"b": np.int8, "U": object}.get(kind, variable.dtype))

    with replacing(path) as temporary:
        yield append


# A result that is computed as it is indexed may be larger than memory, and is written some rows at a time


_ROWS = 256  # the height of a GeoTIFF's tiles


def is_deferred(variable: xr.Variable) -> bool:
    """Whether a field of floats is neither in memory nor in dask, which streams by itself."""
    return variable.ndim >= 2 and variable.dtype.kind == "f" and variable.chunks is None and not is_in_memory(variable)


def strips(height: int) -> list[slice]:
    return [slice(top, min(top + _ROWS, height)) for top in range(0, height, _ROWS)]
