"""Decide who reads a TIFF, and which of its pages make the image."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.errors import InputError
from jaxtex.io.readers.bands import ORIENTATION_TAG
from jaxtex.io.readers.libraries import captured_log
from jaxtex.io.readers.rasters import is_described_by_a_sidecar, read_picture, read_raster
from jaxtex.io.readers.request import Request
from jaxtex.io.readers.surfaces import read_surface
from jaxtex.io.readers.tiff.levels import Levels
from jaxtex.io.readers.tiff.pages import as_shown, series_image
from jaxtex.io.readers.windows import stays_in_file

# Pixel scale, tie points, transformation, GeoKeys, GDAL's metadata, its nodata value, and RPCs.
_GEO_TAGS = (33550, 33922, 34264, 34735, 42112, 42113, 50844)
_PARK_TAGS, _JPK_TAGS = (50432, 50434), (0x8000, 0x8042)
_CAMERA_RAW = (32803, 34892)  # photometric interpretations
_LOST_PAGES = re.compile(r"invalid page offset|corrupted|missing \d+ frames|failed to read .*\.tif|incomplete", re.I)


def read_tiff(request: Request) -> xr.DataArray:
    import tifffile

    with refusing_lost_pages(), tifffile.TiffFile(request.path) as file:
        if not file.pages:
            raise ValueError("it has no page")
        if instrument := _instrument(file):
            return read_surface(request, instrument)
        if is_geotiff(file):
            return as_shown(read_raster(request, "GTiff", _levels(file)), file.pages.first, file, 0)
        if is_described_by_a_sidecar(request.path, "GTiff"):
            return _through_gdal(file, request)
        chosen = _chosen_series(file, request)
        first = file.series[chosen[0]]
        page = first.keyframe
        is_grey = first.axes == "YX" and (page.photometric in (0, 1) or file.is_imagej)
        is_alone = chosen == [0] and len(file.pages) == 1
        if is_grey and is_alone and page.tags.valueof(ORIENTATION_TAG, 1) == 1 and stays_in_file(request, first.shape):
            return _through_gdal(file, replace(request, variable=None))
        request.check_size((len(chosen), *first.shape) if len(chosen) > 1 else first.shape)
        _check_known(page)
        values = [file.series[index].asarray() for index in chosen]
        stacked, axes = (values[0], first.axes) if len(values) == 1 else (np.stack(values), "I" + first.axes)
        return series_image(stacked, axes, page, file, chosen[0], request)


def has_plain_pages(file: Any) -> bool:
    """Whether `page_image` gives the whole truth about a page."""
    path = Path(file.filehandle.path)
    return not (_instrument(file) or is_geotiff(file) or is_described_by_a_sidecar(path, "GTiff"))


def is_geotiff(file: Any) -> bool:
    masked = not file.is_imagej and len(file.pages) > 1 and getattr(file.pages.get(1), "is_mask", False)
    return masked or any(tag in file.pages.first.tags for tag in _GEO_TAGS)


@contextmanager
def refusing_lost_pages() -> Iterator[None]:
    """tifffile only logs that it left out pages of a damaged file, or filled them with zeros."""
    with captured_log("tifffile") as messages, captured_log("imagecodecs"):
        yield
    if loss := _LOST_PAGES.search("\n".join(messages)):
        raise ValueError(f"pages are lost: {loss.group()}")


def _instrument(file: Any) -> str | None:
    """The format of a scan whose first page is only a preview."""
    page = file.pages.first
    if all(tag in page.tags for tag in _PARK_TAGS):
        return "ps"
    if all(tag in page.tags for tag in _JPK_TAGS):
        return "jpk"
    return "lext" if "<TiffTagDescData" in page.description else None


def _levels(file: Any) -> Levels | None:
    """None leaves a true palette to be looked up."""
    page = file.pages.first
    return None if page.photometric == 3 and not file.is_imagej else Levels.of(page, file)


def _through_gdal(file: Any, request: Request) -> xr.DataArray:
    return as_shown(read_picture(request, "GTiff", _levels(file)), file.pages.first, file, 0)


def _check_known(page: Any) -> None:
    import tifffile

    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise InputError(f"its compression, {name}, is unknown to jaxtex. Save it uncompressed, or with LZW.")
    if page.is_reduced and any(inner.photometric in _CAMERA_RAW for inner in page.pages or ()):
        raise InputError("it holds a camera's raw data and a preview. Develop it into a linear 16-bit TIFF.")


def _chosen_series(file: Any, request: Request) -> list[int]:
    """Pages that were appended one by one each form a series, and are stacked. Thumbnails are left out."""
    series = {index: one for index, one in enumerate(file.series) if not one.keyframe.is_reduced} or {0: file.series[0]}
    if request.variable is None and len({(one.shape, one.dtype) for one in series.values()}) == 1:
        return list(series)
    named = len({one.name for one in series.values()} - {""}) == len(series)
    indices = {one.name if named else str(index + 1): index for index, one in series.items()}
    return [indices[request.choose({name: series[index].shape for name, index in indices.items()})]]
