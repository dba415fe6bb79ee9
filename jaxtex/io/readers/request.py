"""What a caller asked of a file, and how every reader honours it: size limits, variables, windows and nodata."""

import logging
import math
import os
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data import arguments
from jaxtex.data.images import WindowReader, deferred, size_text, with_missing, working_dtype
from jaxtex.errors import InputError
from jaxtex.io.gdal import WARNING_FILTERS
from jaxtex.io.paths import reading

_MAX_PIXELS = 10**9
_LIMIT_VARIABLE = "JAXTEX_MAX_PIXELS"
_MOST_NAMES = 20
_WIDEST_TABLE = 4
_SMALLEST_IMAGE = 16  # too small for a texture, so more likely a matrix of settings


@dataclass(frozen=True)
class Request:
    path: Path  # absolute, so that no library takes it for a URL
    band: int | None
    variable: str | None
    max_pixels: int
    lazy: bool
    nodata: float | None = None

    @classmethod
    def checked(
        cls, path: Path, band: object, variable: object, max_pixels: object, lazy: bool, nodata: object = None
    ) -> "Request":
        if variable is not None and not isinstance(variable, str):
            raise InputError(f"variable must be a name, not {variable!r}.")
        band = None if band is None else arguments.whole_number("band", band, minimum=1)
        if nodata is not None and (isinstance(nodata, bool) or not isinstance(nodata, Real)):
            raise InputError(f"nodata must be one number, not {nodata!r}.")
        nodata = None if nodata is None else float(nodata)
        return cls(path.absolute(), band, variable, _pixel_limit(max_pixels), lazy, nodata)

    def check_size(self, shape: Sequence[int]) -> None:
        if (count := math.prod(map(int, shape))) > self.max_pixels:
            raise InputError(
                f"it is too large to load whole: {_shape_text(shape)} is {count:,} values, and the limit is "
                f"{self.max_pixels:,}. If memory allows, raise {_LIMIT_VARIABLE} or max_pixels."
                + " A map (--patch, or lazy=True) reads a GeoTIFF, NetCDF or NPY file by windows."
                * (not self.lazy)
            )

    def choose(
        self,
        shapes: Mapping[str, Sequence[int]],
        *,
        auxiliary: Sequence[str] = (),
        closed: Sequence[str] = (),
        tables_too: bool = False,
    ) -> str:
        """The variable that was asked for, or the only image.

        `auxiliary` ones are read only by name. `closed` names what cannot be looked into, and might hold the image.
        """
        breadths = {name: sorted(shape)[-2] for name, shape in shapes.items() if len(shape) >= 2}
        grids = [name for name in breadths if name not in auxiliary]
        # Beside an image, a table of a few columns is a calibration or a colour map. MATLAB's vectors have one row.
        images = [name for name in grids if breadths[name] > _WIDEST_TABLE or tables_too]
        images = images or [name for name in grids if breadths[name] > 1] or grids
        if (
            self.variable is None
            and closed
            and len(images) < 2
            and all(breadths[name] < _SMALLEST_IMAGE for name in images)
        ):
            raise InputError(
                f"its image may be in {', '.join(closed[:_MOST_NAMES])}, which jaxtex cannot open. "
                "Save it as a plain numeric array." + " To read a small matrix, name it with variable=." * bool(images)
            )
        listed = ", ".join(f"{name} ({_shape_text(shapes[name])})" for name in images[:_MOST_NAMES])
        listed += f" and {len(images) - _MOST_NAMES} more" * (len(images) > _MOST_NAMES)
        if self.variable is not None:
            wanted = self.variable.strip("/")
            images = [wanted] if wanted in shapes else [name for name in shapes if name.endswith(f"/{wanted}")]
            if not images:
                raise InputError(f"it has no numeric variable {self.variable!r}. Its images: {listed or 'none'}.")
        if not images:
            raise InputError(
                "it holds no image: no variable is a numeric array with two dimensions or more. "
                "Check that this is the right file."
            )
        if len(images) > 1:
            raise InputError(f"it holds several images: {listed}. Choose one with variable= or --variable.")
        return images[0]

    def refuse_variable(self) -> None:
        if self.variable is not None:
            raise InputError(
                f"it has no variable {self.variable!r}: it holds one image, with no name. Leave the variable out."
            )


def _pixel_limit(given: object) -> int:
    name = "max_pixels"
    if given is None:
        name, text = _LIMIT_VARIABLE, os.environ.get(_LIMIT_VARIABLE)
        try:
            given = float(text) if text else _MAX_PIXELS
        except ValueError:
            given = text
    return arguments.whole_number(name, int(arguments.finite_number(name, given)), minimum=1)


def _shape_text(shape: Sequence[int]) -> str:
    return size_text(tuple(shape[len(shape) > 2 and shape[0] == 1 :]))


# Pixels that stay in their file until a window of them is asked for


_SMALL = 2**24  # values that are loaded at once in any case
_LONGEST_SIDE = 10**7  # a side has a coordinate for each pixel


def stays_in_file(request: Request, shape: tuple[int, ...]) -> bool:
    return request.lazy and math.prod(shape) > min(_SMALL, request.max_pixels) and max(shape) <= _LONGEST_SIDE


def read_pixels(request: Request, shape: tuple[int, ...], read: WindowReader) -> Any:
    """All the values, or an array that xarray reads as it is indexed. `read` opens the file anew, in any process."""
    if not stays_in_file(request, shape):
        request.check_size(shape)
        return read(tuple(slice(0, size) for size in shape))
    corner = read(
        tuple(slice(0, size if axis < len(shape) - 2 and size <= 64 else 1) for axis, size in enumerate(shape))
    )
    if corner.dtype.kind not in "biuf":
        return corner  # to be refused by its type
    # Always floats, since any window may turn out to have missing pixels.
    return deferred(shape, working_dtype(corner.dtype), partial(_named_window, request.path, read))


def _named_window(path: Path, read: WindowReader, key: tuple[slice, ...]) -> np.ndarray:
    with reading(path):
        return read(key)


# Pixels that the caller, and not the file, declares missing


# No measurement is this large, so -3.4e38 may stand for -3.4028235e38, and 9.97e36 for 9.969209968386869e36.
_HUGE, _TYPED_PRECISION = 1e30, 1e-3


def equal_to(values: np.ndarray, nodata: float | None) -> np.ndarray:
    """Where `values` hold `nodata`, allowing for its rounding to their type."""
    if nodata is None or values.dtype.kind not in "biuf":
        return np.zeros(values.shape, bool)
    if values.dtype.kind != "f":
        return values == np.float64(nodata)
    nodata = float(nodata)
    precision = _TYPED_PRECISION if abs(nodata) > _HUGE else 2 * float(np.finfo(np.result_type(values, "f4")).eps)
    with np.errstate(over="ignore"):
        # A fraction may have passed through 32 bits on its way into a wider array.
        rounded = (values == values.dtype.type(nodata)) | (values == np.float32(nodata)) & (not nodata.is_integer())
    return rounded | np.isclose(values, np.float64(nodata), rtol=precision, atol=0)


def without_nodata(image: xr.DataArray, request: Request) -> xr.DataArray:
    if request.nodata is None:
        return image
    read = partial(_window, image.variable, request.nodata)
    return image.copy(deep=False, data=read_pixels(request, image.shape, read))


def _window(pixels: xr.Variable, nodata: float, key: tuple[slice, ...]) -> np.ndarray:
    values = pixels[key].values
    return with_missing(values, equal_to(values, nodata))


# Libraries: those of an extra, and what any says about a sound file


def from_extra(package: str, extra: str, kind: str) -> Any:
    try:
        return import_module(package)
    except ImportError as error:
        raise InputError(f"reading {kind} needs the {extra} extra: pip install 'jaxtex[{extra}]'.") from error


@contextmanager
def without_warnings(*packages: str) -> Iterator[None]:
    """Their warnings concern metadata that does not touch the pixels, such as a date of the wrong form."""
    with WARNING_FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="|".join((*packages, r"jaxtex\.io\.readers")))
        yield


@contextmanager
def captured_log(name: str) -> Iterator[list[str]]:
    """Yield a list that gathers what a library logs in this thread, which would otherwise be printed."""
    messages, thread = [], threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            messages.append(record.getMessage())
        return record.thread != thread

    logger = logging.getLogger(name)
    logger.addFilter(keep)
    try:
        yield messages
    finally:
        logger.removeFilter(keep)
