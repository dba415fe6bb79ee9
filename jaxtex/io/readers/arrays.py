"""The arrays of NumPy and MATLAB. Nothing is ever unpickled."""

import io
import math
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr

from jaxtex.data.images import has_channels_last
from jaxtex.errors import InputError
from jaxtex.io.readers.bands import text_of, with_bands
from jaxtex.io.readers.hdf5 import open_hdf5
from jaxtex.io.readers.planes import STORED_DIMS
from jaxtex.io.readers.request import Request, read_pixels, stays_in_file, without_warnings
from jaxtex.io.readers.surfaces import read_surface
from jaxtex.io.readers.unknown import holds_outlines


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
            if name.lower().endswith(".shp"):
                raise holds_outlines("a zipped shapefile")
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
    lazily = isinstance(file, io.BufferedReader) and len(shape) >= 2 and stays_in_file(request, shape)
    if not lazily:
        request.check_size(shape)
    if (needed := file.tell() + math.prod(shape) * dtype.itemsize) > size:
        raise ValueError(f"its header describes {needed:,} bytes")
    if lazily:
        return with_bands(read_pixels(request, shape, partial(_read_window, request.path)), request.band)
    file.seek(0)
    return with_bands(np.lib.format.read_array(file, allow_pickle=False), request.band)


def _read_window(path: Path, key: tuple[slice, ...]) -> np.ndarray:
    return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[key])


# MATLAB. An array in a struct or a cell is named by the way to it, such as scan/height or frames/2.


_NUMBERS = {"double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_NO_IMAGES = ("char", "function", "function_handle", "string", "canonical empty")


def read_matlab_5(request: Request) -> xr.DataArray:
    from scipy.io import loadmat, whosmat

    with request.path.open("rb") as file, without_warnings("scipy"):
        listed = whosmat(file)
        shapes = {name: shape for name, shape, kind in listed if kind in (*_NUMBERS, "sparse") and name[:2] != "__"}
        containers = [name for name, _, kind in listed if kind in ("struct", "cell", "object")]
        closed = [name for name, _, kind in listed if kind not in (*_NUMBERS, *_NO_IMAGES, "sparse")]
        closed = [name for name in closed if name not in containers]
        inner: dict[str, Any] = {}
        if containers and request.variable not in shapes:
            loaded = loadmat(file, variable_names=containers)
            inner = dict(pair for name in containers for pair in _arrays_5(name, loaded[name]))
        name = _chosen(request, shapes | {name: array.shape for name, array in inner.items()}, closed)
        request.check_size(inner[name].shape if name in inner else shapes[name])
        values = inner[name] if name in inner else loadmat(file, variable_names=[name])[name]
    return _as_image(values.toarray() if hasattr(values, "toarray") else values, request)


def read_matlab_73(request: Request) -> xr.DataArray:
    """These files are HDF5, with the axes in reverse."""
    with open_hdf5(request.path) as file:
        nodes = dict(pair for name in file if not name.startswith("#") for pair in _nodes_73(name, file[name]))
        arrays = {name: node for name, node in nodes.items() if _class(node) in _NUMBERS and hasattr(node, "shape")}
        closed = [name for name, node in nodes.items() if name not in arrays and _class(node) not in _NO_IMAGES]
        array = arrays[_chosen(request, {name: array.shape[::-1] for name, array in arrays.items()}, closed)]
        request.check_size(array.shape[::-1])
        values = array[()].T
    return _as_image(values["real"] + 1j * values["imag"] if values.dtype.names else values, request)


def _chosen(request: Request, shapes: dict[str, tuple[int, ...]], closed: list[str]) -> str:
    """MATLAB's own spellings, such as scan(2).height and frames{2}, name an array too."""
    if request.variable is not None:
        request = replace(request, variable=re.sub(r"[.(){}]+", "/", request.variable))
    return request.choose(shapes, closed=closed)


def _arrays_5(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if value is None:
        return
    if value.dtype.kind in "biufc":
        yield name, value
    elif value.dtype.names or value.dtype.hasobject:
        for number, element in enumerate(np.asarray(value).ravel(order="F"), 1):
            if value.dtype.names:
                for field in value.dtype.names:
                    yield from _arrays_5(f"{name}{f'/{number}' * (value.size > 1)}/{field}", element[field])
            elif hasattr(element, "dtype"):
                yield from _arrays_5(f"{name}/{number}", element)


def _nodes_73(name: str, node: Any) -> Iterator[tuple[str, Any]]:
    """A struct is a group. A cell holds references, and so does each field of an array of structs."""
    if hasattr(node, "keys") and _class(node) in ("struct", ""):
        for field in node:
            yield from _nodes_73(f"{name}/{field}", node[field])
    elif hasattr(node, "dtype") and node.dtype.hasobject:
        owner, _, field = name.rpartition("/") if _class(node) != "cell" else (name, "", "")
        for number, reference in enumerate(node[()].ravel(), 1):
            yield from _nodes_73(f"{owner}/{number}/{field}".strip("/"), node.file[reference])
    elif "MATLAB_empty" not in node.attrs:
        yield name, node


def _class(node: Any) -> str:
    return text_of(node.attrs.get("MATLAB_class", ""))


def _as_image(values: np.ndarray, request: Request) -> xr.DataArray:
    """MATLAB puts rows and columns first, and channels or frames after them."""
    if values.ndim == 3 and has_channels_last(values.shape):
        return with_bands(values, request.band)
    image = with_bands(np.moveaxis(values, (0, 1), (-2, -1)), request.band)
    image.encoding = {STORED_DIMS: (*image.dims[-2:], *image.dims[:-2])}
    return image
