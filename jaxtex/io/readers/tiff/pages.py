"""From the samples of TIFF pages to an image: colour, grey levels, orientation and pixel size."""

import re
from typing import Any
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from jaxtex.data.images import with_missing
from jaxtex.io.readers.bands import ORIENTATION_TAG, to_grey, turned, unit_symbol, with_bands, with_pixel_size
from jaxtex.io.readers.missing import equal_to, without_nodata
from jaxtex.io.readers.request import Request
from jaxtex.io.readers.tiff.levels import Levels

_AXIS_NAMES = {"Y": "y", "X": "x", "Z": "z", "T": "time", "C": "band", "S": "band"}
_MICROMETRES = {2: 25_400, 3: 10_000, 4: 1000, 5: 1}  # in each ResolutionUnit
# Dots an inch that editors and cameras write whatever the scene.
_PRINT_RESOLUTIONS = np.array([1, 2.54, 72, 96, 100, 120, 144, 150, 180, 200, 240, 300, 350, 400, 600])


def page_image(values: np.ndarray, page: Any, file: Any, request: Request) -> xr.DataArray:
    """One page of a stack, as `read_image` would give it."""
    return without_nodata(series_image(values, page.axes, page, file, 0, request), request)


def series_image(values: np.ndarray, axes: str, page: Any, file: Any, series: int, request: Request) -> xr.DataArray:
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
    return as_shown(with_bands(xr.DataArray(values, dims=dims), band), page, file, series)


def as_shown(image: xr.DataArray, page: Any, file: Any, series: int) -> xr.DataArray:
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
