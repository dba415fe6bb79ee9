"""NPY, NPZ and MATLAB files. Nothing is ever unpickled."""

import io
import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import xarray as xr

from jaxtex.errors import InputError
from jaxtex.images import has_channels_last
from jaxtex.io.readers import windows
from jaxtex.io.readers.bands import with_bands
from jaxtex.io.readers.hdf5 import datasets, open_hdf5
from jaxtex.io.readers.request import Request

_MATLAB_NUMBERS = {
    "double",
    "single",
    "logical",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}


def read_npy(request: Request) -> xr.DataArray:
    request.refuse_variable()
    with request.path.open("rb") as file:
        return _read_array(file, request.path.stat().st_size, request)


def read_npz(request: Request) -> xr.DataArray:
    with zipfile.ZipFile(request.path) as archive:
        members = {
            info.filename.removesuffix(".npy"): info for info in archive.infolist() if info.filename[-4:] == ".npy"
        }
        if not members:
            raise InputError("this ZIP archive holds no NumPy array. Unpack it, or save a spreadsheet as CSV.")
        headers = {}
        for name, info in members.items():
            with archive.open(info) as file:
                headers[name] = _header(file)
        numeric = {name: shape for name, (shape, dtype) in headers.items() if dtype.kind in "biufc"}
        info = members[request.choose(numeric or {name: shape for name, (shape, _) in headers.items()})]
        with archive.open(info) as file:
            return _read_array(file, info.file_size, request)


def read_matlab_5(request: Request) -> xr.DataArray:
    from scipy.io import loadmat, whosmat

    with request.path.open("rb") as file:
        shapes = {name: shape for name, shape, kind in whosmat(file) if kind in _MATLAB_NUMBERS}
        name = request.choose(shapes)
        request.check_size(shapes[name])
        return _from_matlab(loadmat(file, variable_names=[name])[name], request)


def read_matlab_73(request: Request) -> xr.DataArray:
    """These files are HDF5, with the axes in reverse."""
    with open_hdf5(request.path) as file:
        arrays = {
            name: array
            for name, array in datasets(file).items()
            if not name.startswith("#") and np.bytes_(array.attrs.get("MATLAB_class", "")).decode() in _MATLAB_NUMBERS
        }
        array = arrays[request.choose({name: array.shape[::-1] for name, array in arrays.items()})]
        request.check_size(array.shape[::-1])
        values = array[()].T
    return _from_matlab(values["real"] + 1j * values["imag"] if values.dtype.names else values, request)


def _from_matlab(values: np.ndarray, request: Request) -> xr.DataArray:
    """MATLAB puts rows and columns first, and channels or frames after them."""
    if values.ndim != 3 or not has_channels_last(values.shape):
        values = np.moveaxis(values, (0, 1), (-2, -1))
    return with_bands(values, request.band)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    npy = np.lib.format
    shape, _, dtype = (npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0)(file)
    return shape, dtype


def _read_array(file: IO[bytes], size: int, request: Request) -> xr.DataArray:
    shape, dtype = _header(file)
    if dtype.hasobject:
        raise InputError("the file holds Python objects, not numbers.")
    lazily = isinstance(file, io.BufferedReader) and len(shape) >= 2 and windows.stays_in_file(request, shape)
    if not lazily:
        request.check_size(shape)
    if (needed := file.tell() + math.prod(shape) * dtype.itemsize) > size:
        raise ValueError(f"its header describes {needed:,} bytes")
    if lazily:
        return with_bands(windows.pixels(request, shape, partial(_read_window, request.path)), request.band)
    file.seek(0)
    return with_bands(np.lib.format.read_array(file, allow_pickle=False), request.band)


def _read_window(path: Path, key: tuple[slice, ...]) -> np.ndarray:
    return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[key])
