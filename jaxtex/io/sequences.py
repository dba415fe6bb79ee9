"""Read frames one at a time, and write results one at a time, so that a long sequence needs no more memory."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxtex.errors import InputError
from jaxtex.images import as_data_array
from jaxtex.io.readers.bands import with_bands
from jaxtex.io.readers.request import Request
from jaxtex.io.readers.tiff import is_geotiff, refusing_lost_pages, without_colour
from jaxtex.io.reading import read_image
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


def list_frames(paths: Sequence[Path], band: int | None, variable: str | None) -> list[Frame]:
    """Every frame in the files. The pages of a TIFF are read when asked for; another kind of stack is read whole."""
    frames = []
    for path in paths:
        if variable is None and (pages := _pages(path)):
            frames += [Frame(path, number, partial(_page, path, band, *at)) for number, at in enumerate(pages, 1)]
        elif len(paths) == 1 and (stack := read_image(path, band=band, variable=variable)).ndim == 3:
            frames += [Frame(path, number, partial(as_data_array, one)) for number, one in enumerate(stack, 1)]
        else:
            frames.append(Frame(path, None, partial(read_one_image, path, band, variable)))
    if len(frames) == 1:
        frames[0].read()  # raises if that is because the file has too many dimensions
    return frames


def read_one_image(path: Path, band: int | None = None, variable: str | None = None) -> xr.DataArray:
    image = read_image(path, band=band, variable=variable)
    if math.prod(image.shape[:-2]) > 1:
        advice = " Pick a band with --band." * ("band" in image.dims)
        raise InputError(f"{path}: expected one image, but it has the sizes {dict(image.sizes)}.{advice}")
    return image[(0,) * (image.ndim - 2)]


def _pages(path: Path) -> list[tuple[int, int]]:
    """Nothing, unless the file is a TIFF with a plain run of frames.

    Then for each: where its header lies, and how many bytes its pixels lie beyond those that the header points to.
    """
    import tifffile

    if not re.match(rb"II[*+]\0|MM\0[*+]", first_bytes(path)):
        return []
    with reading(path), refusing_lost_pages(), tifffile.TiffFile(path) as file:
        if not file.pages or is_geotiff(file):
            return []
        pages = []
        for series in file.series:
            page = series.keyframe
            if series.ndim > page.ndim + 1 or series.axes[-page.ndim :] != page.axes or "C" in series.axes:
                return []
            if page.is_reduced:
                continue
            if series.dataoffset is None:
                if any(one is None or one.parent is not file for one in series.pages):  # OME can span several files
                    return []
                pages += [(one.offset, 0) for one in series.pages if one is not None]
            else:  # a huge ImageJ stack describes only its first page
                pages += [(page.offset, place * page.nbytes) for place in range(series.size // page.size)]
        return pages if len(pages) > 1 else []


def _page(path: Path, band: int | None, header: int, beyond: int) -> xr.DataArray:
    import tifffile

    request = Request.checked(path, band, None, None, lazy=False)
    with reading(path), tifffile.TiffFile(path) as file:
        file.filehandle.seek(header)
        page = tifffile.TiffPage(file, index=0)
        request.check_size(page.shape)
        page.dataoffsets = tuple(offset + beyond for offset in page.dataoffsets)
        values, axes, band = without_colour(page.asarray(), page.axes, page, file.is_imagej, band)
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
