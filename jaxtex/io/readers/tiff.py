"""TIFF from cameras and microscopes. GeoTIFF is handed on to GDAL."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from jaxtex.io.readers.bands import to_grey, with_bands, with_pixel_size
from jaxtex.io.readers.rasters import read_raster
from jaxtex.io.readers.request import Request
from jaxtex.io.readers.windows import stays_in_file

# Pixel scale, tie points, transformation, GeoKeys, GDAL's metadata and its nodata value.
_GEO_TAGS = (33550, 33922, 34264, 34735, 42112, 42113)
_AXIS_NAMES = {"Y": "y", "X": "x", "Z": "z", "T": "time", "C": "band", "S": "band"}
_MICROMETRES = {2: 25_400, 3: 10_000, 4: 1000, 5: 1}  # in each ResolutionUnit
# Dots an inch that editors and cameras write whatever the scene.
_PRINT_RESOLUTIONS = np.array([1, 2.54, 72, 96, 100, 120, 144, 150, 180, 200, 240, 300, 350, 400, 600])
_LOST_PAGES = re.compile(r"invalid page offset|corrupted|missing \d+ frames|failed to read .*\.tif|incomplete", re.I)


def read_tiff(request: Request) -> xr.DataArray:
    import tifffile

    with refusing_lost_pages(), tifffile.TiffFile(request.path) as file:
        if not file.pages:
            raise ValueError("it has no page")
        if is_geotiff(file):
            return read_raster(request, "GTiff")
        chosen = _chosen_series(file, request)
        first = file.series[chosen[0]]
        is_grey = first.axes == "YX" and getattr(first.keyframe.photometric, "name", "") == "MINISBLACK"
        if is_grey and chosen == [0] and len(file.pages) == 1 and stays_in_file(request, first.shape):
            return with_pixel_size(read_raster(replace(request, variable=None), "GTiff"), *_pixel_size(file, 0))
        request.check_size((len(chosen), *first.shape) if len(chosen) > 1 else first.shape)
        values = [file.series[index].asarray() for index in chosen]
        stacked, axes = (values[0], first.axes) if len(values) == 1 else (np.stack(values), "I" + first.axes)
        stacked, axes, band = without_colour(stacked, axes, first.keyframe, file.is_imagej, request.band)
        dims: list[str] = []
        for position, axis in enumerate(axes):
            name = _AXIS_NAMES.get(axis, "image")
            dims.append(f"{name}_{position}" if name in dims else name)
        return with_pixel_size(with_bands(xr.DataArray(stacked, dims=dims), band), *_pixel_size(file, chosen[0]))


def is_geotiff(file: Any) -> bool:
    masked = not file.is_imagej and len(file.pages) > 1 and getattr(file.pages.get(1), "is_mask", False)
    return masked or any(tag in file.pages.first.tags for tag in _GEO_TAGS)


@contextmanager
def refusing_lost_pages() -> Iterator[None]:
    """tifffile only logs that it left out pages of a damaged file, or filled them with zeros."""
    losses, thread = [], threading.get_ident()

    def note(record: logging.LogRecord) -> bool:
        if record.thread == thread and (loss := _LOST_PAGES.search(record.getMessage())):
            losses.append(loss.group())
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if losses:
        raise ValueError(f"pages are lost: {losses[0]}")


def _chosen_series(file: Any, request: Request) -> list[int]:
    """Pages that were appended one by one each form a series, and are stacked. Thumbnails are left out."""
    series = {index: one for index, one in enumerate(file.series) if not one.keyframe.is_reduced} or {0: file.series[0]}
    if request.variable is None and len({(one.shape, one.dtype) for one in series.values()}) == 1:
        return list(series)
    named = len({one.name for one in series.values()} - {""}) == len(series)
    indices = {one.name if named else str(index + 1): index for index, one in series.items()}
    return [indices[request.choose({name: series[index].shape for name, index in indices.items()})]]


def without_colour(
    values: np.ndarray, axes: str, page: Any, is_imagej: bool, band: int | None
) -> tuple[np.ndarray, str, int | None]:
    """Reduce colour to grey. Returns the values, their axes, and the band that is still to be picked."""
    photometric = getattr(page.photometric, "name", "")
    if photometric == "PALETTE" and not is_imagej:  # ImageJ's palette only displays the measured values
        colours = page.colormap.T
        if not (colours % 257).any() or not (colours % 256).any():  # 8-bit colours, widened as TIFF demands
            colours = (colours >> 8).astype(np.uint8)
        return to_grey(colours, band)[values.astype(np.uint8) if values.dtype == bool else values], axes, None
    if photometric == "YCBCR" and "JPEG" not in page.compression.name and band is None:
        return values.take(0, axes.index("S")), axes.replace("S", ""), None
    has_alpha = len(page.extrasamples) == 1 and page.extrasamples[0] in (1, 2)
    # A fourth colour sample that is not marked as alpha is a band, such as near infrared.
    if "S" in axes and page.samplesperpixel - has_alpha == (3 if photometric in ("RGB", "YCBCR") else 1):
        return to_grey(np.moveaxis(values, axes.index("S"), -1), band), axes.replace("S", ""), None
    return values, axes, band


def _pixel_size(file: Any, series: int) -> tuple[list[float], str]:
    if file.is_ome:
        images = ElementTree.fromstring(file.ome_metadata).findall(".//{*}Pixels")
        pixels = images[series].attrib if series < len(images) else {}
        units = {pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "YX"}
        if len(units) == 1 and "PhysicalSizeX" in pixels and "PhysicalSizeY" in pixels:
            return [float(pixels[f"PhysicalSize{axis}"]) for axis in "YX"], units.pop()
    page = file.series[series].keyframe
    fractions = [page.tags.valueof(f"{axis}Resolution") for axis in "YX"]
    steps = [fraction[1] / fraction[0] for fraction in fractions if isinstance(fraction, tuple) and fraction[0]]
    if (unit := str((file.imagej_metadata or {}).get("unit", "pixel"))) not in ("", "pixel", "pixels", "inch"):
        return steps, "µm" if unit in ("um", "micron", "microns", r"\u00B5m") else unit
    steps = [step * _MICROMETRES.get(page.resolutionunit, 0) for step in steps]
    return [step for step in steps if not np.isclose(step, 25_400 / _PRINT_RESOLUTIONS, rtol=0.005).any()], "µm"
