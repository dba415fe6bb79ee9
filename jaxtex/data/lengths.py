"""Options that are a number of pixels, or a length such as "2 mm"."""

import math
import re
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data import arguments
from jaxtex.data.georeference import crs_of
from jaxtex.data.pixels import PixelGrid
from jaxtex.data.rasters import ground_transform
from jaxtex.data.units import metres, parsed_crs
from jaxtex.errors import InputError

_LENGTH = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d].*?|°|)\s*")
_SLACK = 0.01  # a pixel's size is rounded by less, and a map made for measuring is true to less


def number_and_units(name: str, value: object) -> tuple[float, str]:
    """The units of pixels are ""."""
    if not isinstance(value, str):
        return arguments.finite_number(name, value), ""
    if (found := _LENGTH.fullmatch(value)) is None:
        raise InputError(f"{name} must be a number of pixels or a length, such as 4 or '2 mm'; got {value!r}.")
    return arguments.finite_number(name, float(found[1])), "" if found[2] in ("px", "pixel", "pixels") else found[2]


def written(name: str, value: object) -> float | str:
    """For the attributes of a result."""
    number, units = number_and_units(name, value)
    return f"{number:g} {units}" if units else number


def band_in_pixels(wavelengths: Any, images: xr.DataArray, side: float, shape: tuple[int, int]) -> Any:
    """`side` is what counts as one pixel, in the units of the grid. Items of `shape` must reach a band of lengths."""
    if wavelengths is None or np.asarray(wavelengths, object).shape != (2,):
        return arguments.wavelength_band(wavelengths)
    ends = [number_and_units("Each wavelength", end) for end in wavelengths]
    if not any(units for _, units in ends):
        return arguments.wavelength_band([number for number, _ in ends])
    if not all(units for _, units in ends):
        raise InputError(f"Give both wavelengths a unit, such as ('2 mm', '16 mm'), or neither; got {wavelengths!r}.")
    grid, band = PixelGrid.of(images), "Wavelengths of {:g} {} to {:g} {}".format(*ends[0], *ends[1])
    sides = [side * _size_of_unit("wavelengths", images, grid, units) for _, units in ends]
    short, long = (number / pixel for (number, _), pixel in zip(ends, sides, strict=True))
    if short <= 0 or round(long / short, 6) < 2:
        raise InputError(f"{band} are no band: the first must be positive, and the second at least twice as long.")
    if short < 2 * (1 - _SLACK):
        raise InputError(
            f"{band} are out of this image's reach: its pixels of {sides[0]:.3g} {ends[0][1]} show no wave shorter "
            f"than {2 * sides[0]:.3g} {ends[0][1]}. Start the band there or later."
        )
    if long > (longest := (shape / grid.stretches()[0]).min() * grid.length / side / 2) * (1 + _SLACK):
        raise InputError(
            f"{band} are out of this image's reach: {shape[0]} × {shape[1]} of its pixels hold two waves of at most "
            f"{longest * sides[1]:.3g} {ends[1][1]}. End the band there or sooner, or measure a larger area."
        )
    # Rounded coordinates must not put 8 pixels at 7.9999999, or an octave just short of one.
    short, long = (float(f"{end * max(2 / short, 1):.6g}") for end in (short, long))
    return short, max(long, 2 * short)


def margin_in_pixels(margin: object, images: xr.DataArray, rows: np.ndarray) -> np.ndarray:
    """Along y and x, at each of `rows`."""
    number, units = number_and_units("margin", margin)
    if number < 0:
        raise InputError(f"margin is the width of a rim and cannot be negative; got {margin}.")
    if not units:
        return np.full((len(rows), 2), number)
    grid = PixelGrid.of(images)
    return number / (grid.length * _size_of_unit("margin", images, grid, units)) * grid.stretches(rows)


def _size_of_unit(name: str, images: xr.DataArray, grid: PixelGrid, units: str) -> float:
    """One of the grid's units, in `units`."""
    if (size := metres(units)) is None:
        if units == grid.units or (grid.units == "degree" and units in ("°", "deg", "degrees")):
            return 1.0
        raise InputError(f"{name} has the unit {units!r}, which is no length such as nm, um, mm, m or km.")
    stated, measured = metres(grid.units), _pixel_on_the_ground(images)
    if measured is not None and (stated is None or abs(measured / grid.mean_length / stated - 1) > _SLACK):
        return measured / grid.mean_length / size
    if stated is None:
        lack = "has no pixel size" if grid.units in ("pixel", "1") else f"has coordinates in {grid.units!r}, no length"
        raise InputError(
            f"{name} in {units} needs the size of a pixel, and this image {lack}. Give {name} in pixels, as bare "
            "numbers; or give the image evenly spaced coordinates along y and x, with the same `units`."
        )
    return stated / size


def _pixel_on_the_ground(images: xr.DataArray) -> float | None:
    """The mean side of the middle pixel in metres, if a CRS of the Earth places it. Web Mercator, for one, inflates."""
    dims = images.dims[-2:]
    if (text := crs_of(images, dims)) is None or (six := ground_transform(images, dims)) is None:
        return None
    from rasterio import Env, warp
    from rasterio._err import CPLE_BaseError

    row, column = np.divide(images.shape[-2:], 2)
    x, y = six.reshape(2, 3) @ [[1] * 4, column + np.array([-0.5, 0.5, 0, 0]), row + np.array([0, 0, -0.5, 0.5])]
    try:
        with Env():
            left, right, top, bottom = np.transpose(warp.transform(parsed_crs(text), "EPSG:4978", x, y, [0] * 4))
    except CPLE_BaseError:  # a local CRS, or another planet's
        return None
    side = math.sqrt(np.linalg.norm(np.cross(right - left, bottom - top)))
    return side if 0 < side < math.inf else None
