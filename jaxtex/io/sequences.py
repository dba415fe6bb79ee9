"""Read frames one at a time, and write results one at a time, so that a long sequence needs no more memory."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxtex.errors import InputError
from jaxtex.io.bands import with_bands
from jaxtex.io.reading import read_image
from jaxtex.io.request import Request
from jaxtex.io.tiff import is_geotiff, refusing_lost_pages, without_colour
from jaxtex.paths import first_bytes, reading, replacing


class Frame(NamedTuple):
    path: Path
    page: int | None  # counting from 1, in a file with several
    read: Callable[[], xr.DataArray]

    @property
    def name(self) -> str:
        return str(self.path) + f"[{self.page}]" * bool(self.page)


def in_natural_order(paths: Sequence[Path]) -> list[Path]:
    """frame2 comes before frame10."""

    def key(path: Path) -> list[Any]:
        return [int(part) if odd % 2 else part.lower() for odd, part in enumerate(re.split(r"(\d+)", str(path)))]

    return sorted(paths, key=key)


@contextmanager
def open_frames(paths: Sequence[Path], band: int | None, variable: str | None) -> Iterator[list[Frame]]:
    """Every frame in the files. The pages of a TIFF are read when asked for; another kind of stack is read whole."""
    with ExitStack() as open_file:
        current: dict[Path, Any] = {}

        def read_page(path: Path, series: int, page: int) -> xr.DataArray:
            import tifffile

            with reading(path):
                if path not in current:  # opening walks through all the pages, so do it once
                    open_file.close()
                    current.clear()
                    current[path] = open_file.enter_context(tifffile.TiffFile(path))
                return _page(current[path], series, page, Request.checked(path, band, None, None))

        frames = []
        for path in paths:
            if variable is None and (pages := _pages(path)):
                frames += [Frame(path, number, partial(read_page, path, *page)) for number, page in enumerate(pages, 1)]
            elif len(paths) == 1 and (stack := read_image(path, band=band, variable=variable)).ndim == 3:
                frames += [Frame(path, index + 1, partial(stack.__getitem__, index)) for index in range(len(stack))]
            else:
                frames.append(Frame(path, None, partial(read_one_image, path, band, variable)))
        if len(frames) == 1:
            frames[0].read()  # raises if that is because the file has too many dimensions
        yield frames


def read_one_image(path: Path, band: int | None = None, variable: str | None = None) -> xr.DataArray:
    image = read_image(path, band=band, variable=variable)
    if math.prod(image.shape[:-2]) > 1:
        advice = " Pick a band with --band." * ("band" in image.dims)
        raise InputError(f"{path}: expected one image, but it has the sizes {dict(image.sizes)}.{advice}")
    return image[(0,) * (image.ndim - 2)]


def _pages(path: Path) -> list[tuple[int, int]]:
    """The series and the place in it of each page of a TIFF that is one plain run of frames. Otherwise nothing."""
    import tifffile

    if not re.match(rb"II[*+]\0|MM\0[*+]", first_bytes(path)):
        return []
    with reading(path), refusing_lost_pages(), tifffile.TiffFile(path) as file:
        if not file.pages or is_geotiff(file):
            return []
        pages = []
        for index, series in enumerate(file.series):
            page = series.keyframe
            if series.ndim > page.ndim + 1 or series.axes[-page.ndim :] != page.axes or "C" in series.axes:
                return []
            if not page.is_reduced:
                pages += [(index, place) for place in range(series.size // page.size)]
        return pages if len(pages) > 1 else []


def _page(file: Any, index: int, place: int, request: Request) -> xr.DataArray:
    series = file.series[index]
    page = series.keyframe
    request.check_size(page.shape)
    if series.dataoffset is None:
        values = series.pages[place].asarray()
    else:  # a huge ImageJ stack lists only its first page
        file.filehandle.seek(series.dataoffset + place * page.nbytes)
        values = file.filehandle.read_array(file.byteorder + page.dtype.char, page.size)
    values, axes, band = without_colour(values.reshape(page.shape), page.axes, page, file.is_imagej, request.band)
    image = with_bands(xr.DataArray(values, dims=["band" if axis == "S" else axis.lower() for axis in axes]), band)
    if image.ndim > 2:
        raise InputError("each page has several bands. Pick one with --band.")
    return image


@contextmanager
def appending(path: Path, dim: str) -> Iterator[Callable[[xr.Dataset], None]]:
    """Yield a function that adds a result to a NetCDF file along `dim`. The file appears when the block succeeds."""
    import h5netcdf

    def append(part: xr.Dataset) -> None:
        if not temporary.exists():
            chunks = {name: {"chunksizes": values.shape} for name, values in part.items() if values.ndim > 1}
            part.to_netcdf(temporary, engine="h5netcdf", unlimited_dims=[dim], encoding=chunks)
            return
        with h5netcdf.File(temporary, "a") as file:
            if any(file.dimensions[name].size != size for name, size in part.sizes.items() if name != dim):
                raise InputError("its size differs from that of the first, and one NetCDF file holds one size.")
            start = file.dimensions[dim].size
            file.resize_dimension(dim, start + part.sizes[dim])
            for name, variable in part.variables.items():
                if dim in variable.dims:
                    kind = variable.dtype.kind
                    file[name][start:] = variable.values.astype({"b": np.int8, "U": object}.get(kind, variable.dtype))

    with replacing(path) as temporary:
        yield append
