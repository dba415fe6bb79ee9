"""TIFF from cameras and microscopes. GeoTIFF is handed on to GDAL, and an AFM's TIFF to its own reader."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from jaxtex.data.images import with_missing
from jaxtex.data.units import unit_symbol
from jaxtex.errors import InputError
from jaxtex.io.readers.bands import ORIENTATION_TAG, to_grey, turned, with_bands, with_pixel_size
from jaxtex.io.readers.rasters import is_described_by_a_sidecar, read_picture, read_raster
from jaxtex.io.readers.request import Request, captured_log, equal_to, stays_in_file, without_nodata
from jaxtex.io.readers.surfaces import read_surface

# What the stored grey levels stand for


# ImageJ's calibration functions, by its numbers for them. The first four are polynomials.
_CURVES: dict[int, Callable[..., np.ndarray]] = {
    4: lambda x, a, b: a * np.exp(b * x),
    5: lambda x, a, b: a * x**b,
    6: lambda x, a, b: a * np.log(b * x),
    7: lambda x, a, b, c, d: d + (a - d) / (1 + (x / c) ** b),
    8: lambda x, a, b, c, d: np.where(x > a, b * (x - a) ** c * np.exp((a - x) / d), 0),
    9: lambda x, a, b, c: a + b * np.log(x - c),
    10: lambda x, a, b, c, d: c * ((x - a) / (d - x)) ** (1 / b),
    11: lambda x, a, b, c: a * np.exp(-b * x) + c,
    12: lambda x, a, b, c, d: a + (b - a) * np.exp(-((x - c) ** 2) / (2 * d**2)),
    13: lambda x, a, b, c: a * (1 - np.exp(-b * x)) + c,
    21: lambda x: np.log10(255 / np.maximum(x, 0.5)),  # "uncalibrated OD"
}
_NO_CURVE = 20


@dataclass(frozen=True)
class Levels:
    """A function from stored to measured values, which can be sent to another process."""

    white: int | None = None  # the top of the scale, where the file stores white as 0
    curve: int | None = None
    coefficients: tuple[float, ...] = ()
    units: str = ""

    @classmethod
    def of(cls, page: Any, file: Any) -> "Levels":
        kind = getattr(page.dtype, "kind", "?")  # tifffile has no type for some that GDAL reads
        if file.is_imagej:  # its WhiteIsZero, like its palette, only displays the measured values
            said = file.imagej_metadata or {}
            if said.get("cf", _NO_CURVE) == _NO_CURVE or kind != "u" or page.samplesperpixel > 1:
                return cls()
            if said["cf"] not in (*range(4), *_CURVES):
                raise InputError(f"its ImageJ calibration (function {said['cf']}) is unknown. Save it as 32-bit.")
            coefficients = tuple(float(said[f"c{order}"]) for order in range(5) if f"c{order}" in said)
            units = str(said.get("vunit", ""))
            return cls(None, said["cf"], coefficients, "" if units.lower() == "gray value" else units)
        # tifffile marks every array of booleans as WhiteIsZero, and a mask must not come back inverted.
        is_mask = kind == "b" and page.software == "tifffile.py"
        if page.tags.valueof(262) != 0 or kind not in "biu" or is_mask:
            return cls()
        return cls(white=-1 if kind == "i" else 2**page.bitspersample - 1)

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        if self.white is not None:
            return ~stored if stored.dtype == bool else self.white - stored
        if self.curve is None:
            return stored
        levels = stored.astype(np.float64)
        if self.curve not in _CURVES:
            return np.polynomial.polynomial.polyval(levels, self.coefficients)
        with np.errstate(all="ignore"):
            values = _CURVES[self.curve](levels, *self.coefficients)
        return with_missing(values, np.isinf(values))


# Who reads a file, and which of its pages make the image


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
        if _is_geotiff(file):
            return _as_shown(read_raster(request, "GTiff", _levels(file)), file.pages.first, file, 0)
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
        return _series_image(stacked, axes, page, file, chosen[0], request)


def has_plain_pages(file: Any) -> bool:
    """Whether `page_image` gives the whole truth about a page."""
    path = Path(file.filehandle.path)
    return not (_instrument(file) or _is_geotiff(file) or is_described_by_a_sidecar(path, "GTiff"))


def _is_geotiff(file: Any) -> bool:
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
    return _as_shown(read_picture(request, "GTiff", _levels(file)), file.pages.first, file, 0)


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


# From the samples of pages to an image: colour, grey levels, orientation and pixel size


_AXIS_NAMES = {"Y": "y", "X": "x", "Z": "z", "T": "time", "C": "band", "S": "band"}
_MICROMETRES = {2: 25_400, 3: 10_000, 4: 1000, 5: 1}  # in each ResolutionUnit
# Dots an inch that editors and cameras write whatever the scene.
_PRINT_RESOLUTIONS = np.array([1, 2.54, 72, 96, 100, 120, 144, 150, 180, 200, 240, 300, 350, 400, 600])


def page_image(values: np.ndarray, page: Any, file: Any, request: Request) -> xr.DataArray:
    """One page of a stack, as `read_image` would give it."""
    return without_nodata(_series_image(values, page.axes, page, file, 0, request), request)


def _series_image(values: np.ndarray, axes: str, page: Any, file: Any, series: int, request: Request) -> xr.DataArray:
    levels = Levels.of(page, file)
    if levels.curve is not None:
        values = with_missing(levels(values), equal_to(values, request.nodata))
    elif page.extrasamples and levels.white is not None:  # the second sample is alpha
        grey = np.moveaxis(values, axes.index("S"), 0)[:1]
        grey[...] = levels(grey)
    else:
        values = levels(values)
    values, axes, band = _without_colour(values, axes, page, file.is_imagej, request.band)
    dims: list[str] = []
    for position, axis in enumerate(axes):
        name = _AXIS_NAMES.get(axis, "image")
        dims.append(f"{name}_{position}" if name in dims else name)
    return _as_shown(with_bands(xr.DataArray(values, dims=dims), band), page, file, series)


def _as_shown(image: xr.DataArray, page: Any, file: Any, series: int) -> xr.DataArray:
    """Turn an image upright, and give it its pixel size and units."""
    if "spatial_ref" in image.coords:  # its place on the ground describes the pixels as they are stored
        return image
    steps, units = _pixel_size(page, file, series)
    orientation = page.tags.valueof(ORIENTATION_TAG, 1)
    image, steps = turned(image, orientation), steps[::-1] if orientation in (5, 6, 7, 8) else steps
    value_units = Levels.of(page, file).units
    return with_pixel_size(image, steps, units).assign_attrs({"units": value_units} if value_units else {})


def _without_colour(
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


def _pixel_size(page: Any, file: Any, series: int) -> tuple[list[float], str]:
    own = (file.shaped_metadata or [{}])[0]  # as `save` writes it
    if np.shape(own.get("pixel_size")) == (2,) and "unit" in own:
        return own["pixel_size"], str(own["unit"])
    if file.is_ome:
        images = ElementTree.fromstring(file.ome_metadata).findall(".//{*}Pixels")
        pixels = images[series].attrib if series < len(images) else {}
        units = {pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "YX"}
        if len(units) == 1 and "PhysicalSizeX" in pixels and "PhysicalSizeY" in pixels:
            return [float(pixels[f"PhysicalSize{axis}"]) for axis in "YX"], units.pop()
    fractions = [page.tags.valueof(f"{axis}Resolution") for axis in "YX"]
    steps = [fraction[1] / fraction[0] for fraction in fractions if isinstance(fraction, tuple) and fraction[0]]
    if (unit := str((file.imagej_metadata or {}).get("unit", "pixel"))) not in ("", "pixel", "pixels", "inch"):
        return steps, unit_symbol(re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), unit))
    steps = [step * _MICROMETRES.get(page.resolutionunit, 0) for step in steps]
    return [step for step in steps if not np.isclose(step, 25_400 / _PRINT_RESOLUTIONS, rtol=0.005).any()], "µm"
