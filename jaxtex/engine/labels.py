"""What a label image holds: where each region lies in each slice, and how much ground a pixel covers."""

import re
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxtex.data.georeference import crs_of, geotransform_of, grid_mapping_name
from jaxtex.data.units import ECCENTRICITY_SQUARED, EQUATORIAL_RADIUS, crs_units
from jaxtex.errors import InputError

_MOST_REGIONS = 10**6
_PREVIEW_SIDE = 1500


class Piece(NamedTuple):
    """The part of a region in one slice."""

    label: int
    slice_index: tuple[int, ...]  # in the labels: the layer, and then the slice of the image
    box: tuple[slice, slice]
    sums: np.ndarray  # over its pixels: of 1, of their areas, of their rows and of their columns

    @property
    def shape(self) -> tuple[int, int]:
        return self.box[0].stop - self.box[0].start, self.box[1].stop - self.box[1].start

    def inside(self, labels: np.ndarray) -> np.ndarray:
        return labels[self.slice_index][self.box] == self.label


class CellAreas(NamedTuple):
    """The area of a pixel is the product of the two."""

    heights: np.ndarray  # (y, x)
    widths: np.ndarray  # (x,)
    units: str


def checked_labels(values: np.ndarray) -> np.ndarray:
    """Whole numbers, with 0 where a label is missing."""
    if values.dtype.kind != "f":
        return values.astype(np.uint8) if values.dtype.kind == "b" else values
    values = np.where(np.isnan(values), 0, values)
    if (wrong := (values != np.round(values)) | (np.abs(values) > 2**53)).any():
        raise InputError(
            f"Labels must be whole numbers, and one is {values[wrong][0]:g}. Save them as grey levels or palette "
            "indices, without lossy compression, and resample them by the nearest neighbour."
        )
    return values.astype(np.int32 if np.abs(values).max() < 2**31 else np.int64)


def find_pieces(labels: np.ndarray, areas: CellAreas) -> list[Piece]:
    """Slice after slice, each in one pass: all else follows from the runs of one label along a row."""
    pieces: list[Piece] = []
    width, edges = labels.shape[-1], np.append(0, np.cumsum(areas.widths))
    for index in np.ndindex(labels.shape[:-2]):
        plane, begins = labels[index], np.ones(labels.shape[-2:], bool)
        np.not_equal(plane[:, 1:], plane[:, :-1], out=begins[:, 1:])
        starts = np.flatnonzero(begins)
        lengths, (rows, left) = np.diff(starts, append=plane.size), np.divmod(starts, width)
        order = np.argsort(values := plane[rows, left], kind="stable")
        values, lengths, rows, left = (array[order] for array in (values, lengths, rows, left))
        numbers, first = np.unique(values, return_index=True)
        if len(pieces) + numbers.size > _MOST_REGIONS:
            raise InputError(f"The label image has over {_MOST_REGIONS:,} regions. Is it an image, and no labels?")
        right = left + lengths
        middles = (left + right - 1) // 2, (left + right) // 2  # a run of even length has two
        covered = areas.heights[rows, np.stack(middles)].mean(0) * (edges[right] - edges[left])
        sums = np.add.reduceat(np.stack([lengths, covered, lengths * rows, lengths * (left + right - 1) / 2], 1), first)
        lows = np.minimum.reduceat(np.stack([rows, left], 1), first).tolist()
        highs = np.maximum.reduceat(np.stack([rows + 1, right], 1), first).tolist()
        for number, low, high, own in zip(numbers.tolist(), lows, highs, sums, strict=True):
            if number:
                pieces.append(Piece(number, index, (slice(low[0], high[0]), slice(low[1], high[1])), own))
    return sorted(pieces, key=lambda piece: piece.slice_index[1:])


def cell_areas(images: xr.DataArray) -> CellAreas:
    """From the coordinates. Degrees become square metres of the ellipsoid."""
    shape, dims, widths = images.shape[-2:], images.dims[-2:], np.ones(images.shape[-1])
    name, crs = grid_mapping_name(images.coords), crs_of(images, dims)
    matrix = None if name is None else geotransform_of(images[name].attrs)
    if all(dim in images.coords and images[dim].dtype.kind in "iuf" and images.sizes[dim] > 1 for dim in dims):
        rows, columns = (images[dim].values.astype(float) for dim in dims)
        down, across = (str(images[dim].attrs.get("units", "")) for dim in dims)
        in_degrees = bool(re.match("degree", down)) if down else crs_units(crs) == "degree"
        columns = np.unwrap(columns, period=360) if in_degrees else columns
        heights, widths = (np.abs(np.gradient(centres)) for centres in (rows, columns))
        areas = (heights * _square_degree(rows) if in_degrees else heights)[:, np.newaxis]
        down, across = ("m", "m") if in_degrees else (down or crs_units(crs), across or crs_units(crs))
    elif matrix is not None:  # a rotated grid
        areas, down = np.abs(np.linalg.det(matrix[:, 1:])), crs_units(crs)
        if down == "degree":
            rows, columns = np.ogrid[: shape[0], : shape[1]]
            latitudes = matrix[1, 0] + matrix[1, 1] * (columns + 0.5) + matrix[1, 2] * (rows + 0.5)
            areas, down = areas * _square_degree(latitudes), "m"
        across = down
    else:
        areas, down, across = np.ones(()), "pixel", "pixel"
    return CellAreas(np.broadcast_to(areas, shape), widths, _product(down, across))


def preview(images: xr.DataArray, layer: xr.Variable, labels: np.ndarray) -> xr.DataArray:
    """The slice with the most labelled pixels, thinned out for a picture. `attrs` say which pixels these are."""
    slices = np.ndindex(labels.shape[1:-2])
    index = max(slices, key=lambda index: np.count_nonzero(labels[:, *index]))
    step = -(-max(labels.shape[-2:]) // _PREVIEW_SIDE)
    layers = labels[:, *index, ::step, ::step]
    shown = layers[0].copy()
    if len(layers) > 1:  # where regions overlap, the smallest
        _, which, counts = np.unique(layers, return_inverse=True, return_counts=True)
        sizes = np.where(layers == 0, np.inf, counts[which.reshape(layers.shape)])
        shown = np.take_along_axis(layers, sizes.argmin(0)[np.newaxis], 0)[0]
    coords = {dim: images[dim].variable[::step] for dim in images.dims[-2:] if dim in images.coords}
    attrs = {"step": step, "slice": dict(zip(layer.dims, map(int, index), strict=False))}
    return xr.DataArray(shown, coords, images.dims[-2:], attrs=attrs)


def _square_degree(latitudes: np.ndarray) -> np.ndarray:
    """In square metres: the product of the two radii of curvature, and the cosine."""
    angles = np.radians(latitudes)
    radii = EQUATORIAL_RADIUS**2 * (1 - ECCENTRICITY_SQUARED) / (1 - ECCENTRICITY_SQUARED * np.sin(angles) ** 2) ** 2
    return radii * np.cos(angles) * np.radians(1) ** 2


def _product(down: str, across: str) -> str:
    down, across = ({"metre": "m", "meter": "m"}.get(units, units) for units in (down, across))
    if down != across:
        return f"{down} {across}".strip()
    if down in ("pixel", ""):
        return down or "1"
    return f"({down})^2" if " " in down else f"{down}^2"
