"""MATLAB files. An array in a struct or a cell is named by the way to it, such as scan/height or frames/2."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data.images import has_channels_last
from jaxtex.io.readers.bands import with_bands
from jaxtex.io.readers.hdf5.files import open_hdf5, text_of
from jaxtex.io.readers.libraries import without_warnings
from jaxtex.io.readers.request import Request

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
    if values.ndim != 3 or not has_channels_last(values.shape):
        values = np.moveaxis(values, (0, 1), (-2, -1))
    return with_bands(values, request.band)
