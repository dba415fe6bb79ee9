"""A list of points, with a line of x, y and values for each, put back on its grid."""

import re
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxtex.errors import InputError
from jaxtex.io.readers.bands import unit_symbol
from jaxtex.io.readers.rasters import placed
from jaxtex.io.readers.request import Request
from jaxtex.io.readers.text.gis import crs_beside
from jaxtex.io.readers.text.headers import settings
from jaxtex.io.readers.text.tables import Table

WIDEST_LIST = 7  # columns, as in x, y, z, three colours and a weight
_LONGEST_KERNEL = 32  # rows; a narrow table with no more may be a blur's kernel
_FEWEST_POINTS = 16  # with fewer, two columns of an image can make a grid by chance
_LEAST_FILLED = 0.05  # of the grid; scattered points fill far less of any that fits them
_OFF_THE_NODE = 0.25  # of a step, for coordinates that were rounded or measured
_TITLE = re.compile(r"(.*?)\s*(?:[\[(/]\s*([^\])]*)[\])]?)?")  # such as "x [mm]" or "x/µm"
_X_NAMES = ("x", "lon", "long", "longitude", "easting", "east", "col", "column")
_Y_NAMES = ("y", "lat", "latitude", "northing", "north", "row")


class _Axis(NamedTuple):
    places: np.ndarray  # of each point
    size: int
    first: float
    step: float


def gridded(table: Table, remarks: Sequence[str], request: Request) -> xr.DataArray | None:
    """The image that a table lists point by point, or None if the table is itself an image."""
    count, width = table.values.shape
    if 3 <= count <= WIDEST_LIST < width and _grid(
        table.values[0], table.values[1], whole=True
    ):  # a row for each of x, y, z
        return gridded(table._replace(values=table.values.T, header=None), remarks, request)
    names, units = _titles(table, remarks)
    named = [next((at for at, name in enumerate(names) if name.lower() in known), -1) for known in (_X_NAMES, _Y_NAMES)]
    is_list = min(named) >= 0 or (width <= WIDEST_LIST and count > _LONGEST_KERNEL)
    is_numbered = width > 3 and bool((np.diff(table.values[:, 0]) == 1).all())
    x, y = named if min(named) >= 0 else (is_numbered + 0, is_numbered + 1)
    axes = _grid(table.values[:, x], table.values[:, y], whole=not is_list) if width > 2 else None
    if axes is None or (count < _FEWEST_POINTS and not is_list):
        if is_list and width > 2 and (lost := np.flatnonzero(~np.isfinite(table.values[:, [x, y]]).all(1))).size:
            raise InputError(f"it is a list of points, and point {lost[0] + 1} has no x or no y. Delete its line.")
        if is_list:
            raise InputError(
                f"it is a list of {count:,} points in {width} column{'s' * (width > 1)}, and not of x, y and values "
                "on an evenly spaced grid, each place once. Interpolate it onto a grid first."
            )
        return None
    across, down = axes
    columns = {names[at]: at for at in range(is_numbered, width) if at not in (x, y)}
    at = columns[request.choose(dict.fromkeys(columns, (down.size, across.size)))]
    request.check_size((down.size, across.size))
    pixels = np.full((down.size, across.size), np.nan)
    pixels[down.places, across.places] = table.values[:, at]
    if _runs_backwards(down.places):  # as a map does, from north to south
        pixels, down = pixels[::-1], down._replace(first=down.first + (down.size - 1) * down.step, step=-down.step)
    image = xr.DataArray(pixels, dims=("y", "x"), attrs={"units": units[at]} if units[at] else {})
    crs = crs_beside(request.path, "EPSG:4326" if names[y].lower().startswith("lat") else None)
    lateral = "" if crs else units[x] or unit_symbol(settings(remarks).get("lateral units", ""))
    corner = across.first - across.step / 2, down.first - down.step / 2
    return placed(image, corner, (across.step, down.step), crs, lateral)


def _titles(table: Table, remarks: Sequence[str]) -> tuple[list[str], list[str]]:
    """The names and units of the columns, from a header row or from the comment above the first point."""
    width = table.values.shape[1]
    last = remarks[-1].lstrip("#%/ ") if remarks and ":" not in remarks[-1] else ""
    titles = table.header or re.findall(r"[^\s,;\[(]+(?:\s*[\[(][^\])]*[\])])?", last)
    parts = [part for title in titles if (part := _TITLE.fullmatch(title.strip()))]
    if len(parts) != width or len({part[1] for part in parts}) < width:
        return [str(number) for number in range(1, width + 1)], [""] * width
    return [part[1] for part in parts], [unit_symbol(part[2] or "") for part in parts]


def _grid(x: np.ndarray, y: np.ndarray, *, whole: bool) -> tuple[_Axis, _Axis] | None:
    for across, down in product(_axes(x), _axes(y)):
        is_filled = x.size >= (1 if whole else _LEAST_FILLED) * across.size * down.size
        if is_filled and np.unique(down.places * across.size + across.places).size == x.size:
            return across, down
    return None


def _axes(values: np.ndarray) -> Iterator[_Axis]:
    """Evenly spaced nodes on which the values lie."""
    if not np.isfinite(values).all() or (seen := np.unique(values)).size < 2:
        return
    gaps = np.diff(seen)
    ordered = np.sort(gaps)
    # Jitter makes many tiny gaps, so the first guess at the step is the gap that covers the middle of the length.
    # Where most of the length is one hole, it is the median gap.
    for guess in (ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)], ordered[(ordered.size - 1) // 2]):
        nodes = np.r_[0, np.round(gaps / guess).cumsum()]
        if nodes[-1] < values.size:
            step, shift = np.polyfit(nodes, seen - seen[0], 1)
            if abs(seen - seen[0] - shift - step * nodes).max() <= _OFF_THE_NODE * step:
                places = nodes.astype(int)[np.searchsorted(seen, values)]
                yield _Axis(
                    places, int(nodes[-1]) + 1, float(seen[0] + round(shift / step, 9) * step), float(f"{step:.12g}")
                )


def _runs_backwards(places: np.ndarray) -> bool:
    _, first_seen = np.unique(places, return_index=True)
    return bool((np.diff(first_seen) < 0).all())
