"""The size, shape and orientation of an image's pixels on the ground."""

import math
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from jaxtex.data.georeference import (
    Cells,
    cells_of,
    crs_of,
    geotransform_of,
    is_latitude,
    is_rotated,
    mapping_of,
    units_of,
)
from jaxtex.data.rasters import ground_transform
from jaxtex.data.units import ECCENTRICITY_SQUARED, crs_units

_HIGHEST_LATITUDE = 89.0  # at a pole, a pixel has no width
_SQUARE = 1e-4  # coordinates in float32 or in text are rounded by less


@dataclass(frozen=True)
class PixelGrid:
    height: int  # of the image, in rows
    sides: tuple[float, float] = (1.0, 1.0)  # along y and x. Degrees of longitude count as on the equator
    units: str = "pixel"  # "1" for coordinates that name none, and "degree" for degrees of latitude
    axes: np.ndarray = field(default_factory=lambda: np.eye(2))  # its columns point along a row and down a column
    latitudes: Cells | None = None

    @classmethod
    def of(cls, images: xr.DataArray) -> "PixelGrid":
        """Pixels count as square unless both axes have even coordinates in the same units."""
        dims, height = images.dims[-2:], images.shape[-2]
        if is_rotated(geotransform_of(mapping_of(images))) and (six := ground_transform(images, dims)) is not None:
            steps = six.reshape(2, 3)[:, 1:]
            width, tall = np.hypot(*steps)
            return cls(height, (tall, width), crs_units(crs_of(images, dims)) or "1", steps / (width, tall))
        if not all(dim in images.coords and images[dim].dtype.kind in "iuf" for dim in dims):
            return cls(height)
        down, along = (cells_of(images[dim], Cells(-0.5, 1)) for dim in dims)
        if down is None or along is None:
            return cls(height)
        units, other = (units_of(images[dim]) for dim in dims)
        sides, axes = (abs(down.step), abs(along.step)), np.diag(np.sign([along.step, down.step]))
        if is_latitude(dims[0], images[dims[0]]) and (not other or other.startswith("degree")):
            return cls(height, sides, "degree", axes, down)
        if units == other:
            return cls(height, sides, units or ("pixel" if sides == (1, 1) else "1"), axes)
        return cls(height)

    @property
    def length(self) -> float:
        """What counts as one pixel: the shorter side of one in the middle of the image."""
        return float(self._sides_at().min())

    @property
    def mean_length(self) -> float:
        """The side of a square with the area of that pixel."""
        return math.sqrt(self._sides_at().prod())

    def stretches(self, rows: np.ndarray | None = None) -> np.ndarray:
        """`length` over the height and the width of the pixels in each of `rows`; by default, in the middle one."""
        ratios = self.length / self._sides_at(rows)
        return np.where(abs(ratios - 1) < _SQUARE, 1, ratios)

    def direction(self, degrees: np.ndarray) -> np.ndarray:
        """From the image's axes to the coordinates', between 0 and 180."""
        x, y = self.axes @ [np.cos(np.radians(degrees)), np.sin(np.radians(degrees))]
        return np.degrees(np.arctan2(y, x)) % 180

    def _sides_at(self, rows: np.ndarray | None = None) -> np.ndarray:
        rows = np.array([(self.height - 1) / 2]) if rows is None else rows
        sides = np.tile(np.array(self.sides, float), (len(rows), 1))
        if self.latitudes is not None:
            degrees = self.latitudes.edge + (rows + 0.5) * self.latitudes.step
            angles = np.radians(np.clip(degrees, -_HIGHEST_LATITUDE, _HIGHEST_LATITUDE))
            flattening = (1 - ECCENTRICITY_SQUARED * np.sin(angles) ** 2) / (1 - ECCENTRICITY_SQUARED)
            sides[:, 1] *= np.cos(angles) * flattening
        return sides
