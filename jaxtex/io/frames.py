"""List the frames in files, and read them one at a time, so that a long sequence needs little memory."""

import glob
import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from statistics import mode
from typing import NamedTuple, NoReturn

import numpy as np
import xarray as xr

from jaxtex.data.images import as_data_array
from jaxtex.errors import InputError
from jaxtex.io.paths import first_bytes, reading
from jaxtex.io.readers import cameras, video
from jaxtex.io.readers.request import Request, without_nodata
from jaxtex.io.readers.tiff import has_plain_pages, page_image, refusing_lost_pages
from jaxtex.io.reading import read_image
from jaxtex.io.sources import TIFF_SIGNATURE
from jaxtex.io.times import Recording, in_time_order

_Read = Callable[[Path], xr.DataArray]

_VIDEO = cameras.Camera(video.survey, video.read_frame)
_FRAME_SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".bmp", ".pgm", ".ppm", ".npy", ".im7", ".imx")


class Frame(NamedTuple):
    path: Path
    page: int | None  # counting from 1, in a file with several
    read: Callable[[], xr.DataArray]
    part: str = ""  # of an image that holds two frames

    @property
    def name(self) -> str:
        return str(self.path) + f"[{self.page}]" * bool(self.page) + f"[{self.part}]" * bool(self.part)


TwoFrames = tuple[Frame, Frame]


def expanded(path: Path) -> list[Path]:
    """The files that match a pattern, or a folder's pictures of its commonest kind. Any other path stays itself."""
    if not path.exists() and re.search(r"[*?[]", str(path)):
        if not (found := [Path(name) for name in glob.glob(str(path))]):  # noqa: PTH207, as it may be absolute
            raise InputError(f"{path}: no file matches this pattern. Check the folder and the suffix.")
        return in_time_order(found)
    if not (files := pictures_in(path)):
        return [path]
    suffix = mode(sorted(file.suffix.lower() for file in files))
    return in_time_order([file for file in files if file.suffix.lower() == suffix])


def pictures_in(folder: Path) -> list[Path]:
    with reading(folder):
        return [file for file in folder.glob("[!.]*") if file.suffix.lower() in _FRAME_SUFFIXES]


def list_frames(
    paths: Sequence[Path], band: int | None, variable: str | None, nodata: float | None = None
) -> list[Frame]:
    by_file, _ = frames_by_file(paths, band, variable, nodata)
    return [frame for path in paths for frame in by_file[path]]


def frames_by_file(
    paths: Sequence[Path], band: int | None, variable: str | None, nodata: float | None
) -> tuple[dict[Path, list[Frame]], dict[Path, Recording]]:
    """The frames in each file, and what some files say of them.

    The pages of a TIFF and the frames of a video or a camera are read when asked for; another stack is read whole.
    """
    by_file: dict[Path, list[Frame]] = {}
    recordings: dict[Path, Recording] = {}
    read = partial(read_image, band=band, variable=variable, nodata=nodata)
    first_shape = cache(lambda: _shape_unless_damaged(read, paths[0]))

    def readers(path: Path) -> list[Callable[[], xr.DataArray]]:
        if camera := cameras.camera_of(path) or (video.container_of(path) and _VIDEO):
            with reading(path):
                request.refuse_variable()
                recordings[path] = camera.survey(replace(request, path=path.absolute()))
            return [partial(_filmed, camera, path, request, index) for index in range(recordings[path].frames)]
        if variable is None and not path.is_dir() and (pages := _pages(path)):
            return [partial(_page, path, request, *at) for at in pages]
        if len(paths) == 1 and (stack := read(path)).ndim == 3:
            recordings[path] = Recording(len(stack), _times_of(stack))
            return [partial(as_data_array, one) for one in stack]
        return [partial(_layer, read, path, index) for index in (0, 1)] if first_shape()[:-2] == (2,) else []

    request = Request.checked(paths[0], band, variable, None, False, nodata)
    for path in paths:
        try:
            by_file[path] = [Frame(path, number, one) for number, one in enumerate(readers(path), 1)]
        except InputError as error:  # one damaged file must not stop a run
            if len(paths) <= 2 or not path.exists():
                raise
            by_file[path] = [unreadable(path, str(error))]
        by_file[path] = by_file[path] or [Frame(path, None, partial(_one_image, read, path))]
    if len(paths) == len(by_file[paths[0]]) == 1:
        by_file[paths[0]][0].read()  # raises if that is because the file has too many dimensions
    return by_file, recordings


def _times_of(stack: xr.DataArray) -> list[float] | None:
    """From a coordinate along the stack that holds dates, or is called time."""
    along = stack[stack.dims[0]]
    if along.dtype.kind in "mM":
        return ((along - along[0]) / np.timedelta64(1, "s")).values.tolist()
    return along.values.tolist() if along.dtype.kind in "iuf" and str(along.name).lower() in ("t", "time") else None


def unreadable(path: Path, message: str) -> Frame:
    """A frame that fails when it is read, and so fails only its own pairs."""
    return Frame(path, None, partial(_refuse, message))


def _refuse(message: str) -> NoReturn:
    raise InputError(message)


def _shape_unless_damaged(read: _Read, path: Path) -> tuple[int, ...]:
    """Nothing for an image of two bands either, which are no two frames."""
    with suppress(InputError):
        if "band" not in (image := read(path)).dims:
            return image.shape
    return ()


def _one_image(read: _Read, path: Path) -> xr.DataArray:
    image = read(path)
    if math.prod(image.shape[:-2]) > 1:
        advice = " Pick a band with --band." * ("band" in image.dims)
        raise InputError(f"{path}: expected one image, but it has the sizes {dict(image.sizes)}.{advice}")
    return image[(0,) * (image.ndim - 2)]


def _layer(read: _Read, path: Path, index: int) -> xr.DataArray:
    if (stack := read(path)).shape[:-2] != (2,):
        raise InputError(
            f"{path}: expected two frames as in the first file, but it has the sizes {dict(stack.sizes)}. "
            "Leave this file out."
        )
    return stack[index]


def _filmed(camera: cameras.Camera, path: Path, request: Request, index: int) -> xr.DataArray:
    request = replace(request, path=path.absolute())
    with reading(path):
        return _from(path, without_nodata(as_data_array(camera.read_frame(request, index)), request))


def _from(path: Path, image: xr.DataArray) -> xr.DataArray:
    image.encoding["source"] = str(path.resolve())  # so that `save` never overwrites it
    return image


def _pages(path: Path) -> list[tuple[int, int]]:
    """Nothing, unless the file is a TIFF with a plain run of frames.

    Then for each: where its header lies, and how many bytes its pixels lie beyond those that the header points to.
    """
    import tifffile

    if not re.match(TIFF_SIGNATURE, first_bytes(path)):
        return []
    with reading(path), refusing_lost_pages(), tifffile.TiffFile(path) as file:
        if not file.pages or not has_plain_pages(file):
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


def _page(path: Path, request: Request, header: int, beyond: int) -> xr.DataArray:
    import tifffile

    request = replace(request, path=path.absolute())
    with reading(path), tifffile.TiffFile(path) as file:
        file.filehandle.seek(header)
        page = tifffile.TiffPage(file, index=0)
        request.check_size(page.shape)
        page.dataoffsets = tuple(offset + beyond for offset in page.dataoffsets)
        image = page_image(page.asarray(), page, file, request)
        if image.ndim > 2:
            raise InputError("each page has several bands. Pick one with --band.")
    return _from(path, image)
