"""NPY and NPZ files. Nothing is ever unpickled."""

import io
import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import xarray as xr

from jaxtex.errors import InputError
from jaxtex.io.readers import windows
from jaxtex.io.readers.bands import with_bands
from jaxtex.io.readers.request import Request
from jaxtex.io.readers.surfaces import read_surface


def read_npy(request: Request) -> xr.DataArray:
    request.refuse_variable()
    with request.path.open("rb") as file:
        return _read_array(file, request.path.stat().st_size, request)


def read_npz(request: Request) -> xr.DataArray:
    with zipfile.ZipFile(request.path) as archive:
        members = {
            info.filename.removesuffix(".npy"): info for info in archive.infolist() if info.filename[-4:] == ".npy"
        }
        for name in archive.namelist() if not members else ():
            if name.endswith("main.xml") or name == "index.xml":
                return read_surface(request, "plux" if name == "index.xml" else "x3p")
        if not members:
            raise InputError(
                "its format is unknown: this ZIP archive holds no NumPy array. Unpack it, or save a spreadsheet as CSV."
            )
        headers = {}
        for name, info in members.items():
            with archive.open(info) as file:
                headers[name] = _header(file)
        numeric = {name: shape for name, (shape, dtype) in headers.items() if dtype.kind in "biufc"}
        closed = [name for name, (_, dtype) in headers.items() if dtype.hasobject or dtype.names]
        info = members[request.choose(numeric or {name: shape for name, (shape, _) in headers.items()}, closed=closed)]
        with archive.open(info) as file:
            return _read_array(file, info.file_size, request)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    npy = np.lib.format
    shape, _, dtype = (npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0)(file)
    return shape, dtype


def _read_array(file: IO[bytes], size: int, request: Request) -> xr.DataArray:
    shape, dtype = _header(file)
    if dtype.hasobject:
        raise InputError("the file holds Python objects, not numbers. Save it again as a numeric array.")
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
