"""From a text file to an image: a grid of a GIS, a list of points, or a plain grid."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby, pairwise, product
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxtex.data.images import with_missing
from jaxtex.data.units import metres, unit_symbol
from jaxtex.errors import InputError
from jaxtex.io.readers import ascii_grids, cells
from jaxtex.io.readers.ascii_grids import crs_beside
from jaxtex.io.readers.bands import with_bands, with_pixel_size
from jaxtex.io.readers.cells import Lines, Table, holds_values, read_table, without_labels
from jaxtex.io.readers.rasters import placed
from jaxtex.io.readers.request import Request, equal_to
from jaxtex.io.readers.unknown import unknown_format

_LONGEST_CELL = 32  # bytes, for judging a file by its size
_OPENING = 2000  # lines that show the layout of a long list


def read_text(request: Request) -> xr.DataArray:
    request.check_size([request.path.stat().st_size // _LONGEST_CELL])
    if (text := cells.decode(request.path.read_bytes())) is None:
        raise unknown_format()
    lines = dict(enumerate(re.split("\r\n|\n|\r", text.replace("\f", "\n")), 1))
    if (image := ascii_grids.read_gis_grid(lines, request)) is not None:
        return with_bands(image, request.band)
    separator = cells.find_separator(list(cells.uncommented(lines).values()) or [""])
    if (table := _long_list(lines, separator)) is None:
        lines, request = _sections(lines, separator, request)
        table = read_table(lines, separator)
    request.check_size(table.values.shape)
    remarks = [line for number, line in lines.items() if number < table.first_line and line.strip()]
    if (image := _gridded(table, remarks, request)) is None:
        request.refuse_variable()
        image = without_labels(table)
    return with_bands(_described(image, remarks), request.band)


def _long_list(lines: Lines, separator: str) -> Table | None:
    """NumPy reads a million points in a second, if nothing but plain numbers follows the header."""
    if len(lines) > _OPENING:
        with suppress(InputError, ValueError):
            head = read_table({number: lines[number] for number in range(1, _OPENING)}, separator)
            if head.values.shape[1] <= _WIDEST_LIST and head.mark == ".":
                rest = list(lines.values())[head.first_line - 1 :]
                values = np.loadtxt(rest, delimiter=separator.strip(" ") or None, comments=None, ndmin=2)
                return head._replace(values=values) if values.shape[1] == head.values.shape[1] else None
    return None


# Several images, one below another, such as the channels of a scan


_MOST_SETTINGS = 3  # cells in a line such as "Exposure;20;ms"


def _sections(lines: Lines, separator: str, request: Request) -> tuple[Lines, Request]:
    """The lines of the chosen image with its header, and the request with that choice spent.

    Blocks of rows are separate images if each has a heading, or if all have one size. Otherwise what lies between
    them is a stray blank line or comment.
    """
    widths = {number: _width(line, separator) for number, line in lines.items()}
    runs = [list(run) for is_row, run in groupby(widths, lambda number: widths[number] > 0) if is_row]
    blocks = [block for run in runs for block in _at_repeated_titles(run, lines, separator) if len(block) > 1]
    if len(blocks) < 2:
        return lines, request
    starts = [1, *(block[-1] + 1 for block in blocks[:-1])]
    headings = [
        [lines[number] for number in range(start, block[0]) if re.search(r"[^\W\d]", lines[number])]
        for start, block in zip(starts, blocks, strict=True)
    ]
    shapes = [(len(block), widths[block[-1]]) for block in blocks]
    is_list = shapes[0][1] <= _WIDEST_LIST  # gnuplot parts the scan lines of a list by blank lines
    is_named = all("channel" in _settings(heading) for heading in headings[1:])
    if not (is_named or all(headings[is_list:])) and (is_list or len(set(shapes)) > 1):
        return lines, request
    names = [_channel_name(heading) for heading in headings]
    if not all(names) or len(set(names)) < len(names):
        names = [str(number) for number in range(1, len(blocks) + 1)]
    chosen = names.index(request.choose(dict(zip(names, shapes, strict=True)), tables_too=True))
    part = {number: lines[number] for number in range(starts[chosen], blocks[chosen][-1] + 1)}
    return part, replace(request, variable=None)


def _at_repeated_titles(run: list[int], lines: Lines, separator: str) -> list[list[int]]:
    """Titles that are numbers pass for a row, but for their empty corner."""
    corner, *titles = cells.split(lines[run[0]], separator)
    has_titles = not corner and len(set(titles)) == len(titles)
    starts = [at for at, number in enumerate(run) if has_titles and lines[number] == lines[run[0]]]
    return [run[start:end] for start, end in pairwise([0, *starts[1:], len(run)])]


def _width(line: str, separator: str) -> int:
    """The number of cells in a row of values, and 0 for any other line."""
    if not line.strip() or cells.is_comment(line):
        return 0
    row = cells.split(line, separator)
    filled = [cell for cell in row if cell]
    is_setting = len(filled) <= _MOST_SETTINGS and (not filled or cells.is_word(filled[0]))
    return len(row) if len(row) > 2 and not is_setting and holds_values(row) else 0


# What the lines above a grid say about it: its size, its units, its name and its nodata value


_NUMBER = r"[-+]?\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?"
_NODATA = re.compile(
    rf"\W*(?:_?(?:no[ _-]?data|missing|fill)(?:[ _]?value)?|null)[\s:=,;]+({_NUMBER})[\s,;]*", re.IGNORECASE
)
_SETTING = re.compile(r"[#%/\s]*([^:=]+?)\s*[:=][\s,;]*(.*?)[\s,;]*")
# Gwyddion writes its header in the user's language, and always in this order.
_GWYDDION_KEYS = ("channel", "width", "height", "value units")
_CHANNEL_ABROAD = ("kanal", "kanál", "canal", "canale", "канал", "チャネル", "チャンネル", "채널")


def _settings(remarks: Sequence[str]) -> dict[str, str]:
    """Lines of the form "key: value", by their keys in lower case."""
    found = {pair[1].lower(): pair[2] for line in remarks if (pair := _SETTING.fullmatch(line.replace('"', "")))}
    is_translated = len(found) == len(_GWYDDION_KEYS) and next(iter(found)) in _CHANNEL_ABROAD
    return dict(zip(_GWYDDION_KEYS, found.values(), strict=True)) if is_translated else found


def _channel_name(heading: Sequence[str]) -> str:
    said = _settings(heading)
    title = heading[0].strip('#%/,; \t"') if len(heading) == 1 else ""
    return said.get("channel") or said.get("name") or title * bool(re.fullmatch(r"[\w ()-]{1,40}", title))


def _described(image: xr.DataArray, remarks: Sequence[str]) -> xr.DataArray:
    if "x" not in image.coords and sum("channel" in _settings([line]) for line in remarks) > 1:
        raise InputError("its header names several channels, and nothing shows where each begins. Export one alone.")
    for line in remarks:
        if nodata := _NODATA.fullmatch(line.replace('"', "")):
            image = image.copy(data=with_missing(image.values, equal_to(image.values, _number(nodata[1]))))
    said = _settings(remarks)
    (height, down), (width, across) = _length(said.get("height", "")), _length(said.get("width", ""))
    if (tall := metres(down)) and (wide := metres(across)) and "x" not in image.coords:
        steps = height * tall / wide / image.shape[0], width / image.shape[1]
        image = with_pixel_size(image, steps, across)
    units = said.get("value units")
    return image.assign_attrs(units=unit_symbol(units)) if units else image


def _length(text: str) -> tuple[float, str]:
    parts = re.fullmatch(rf"({_NUMBER})[\s,;]*(\S+)", text)
    return (_number(parts[1]), unit_symbol(parts[2])) if parts else (0, "")


def _number(text: str) -> float:
    return float(text.replace(",", "."))


# A list of points, with a line of x, y and values for each, put back on its grid


_WIDEST_LIST = 7  # columns, as in x, y, z, three colours and a weight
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


def _gridded(table: Table, remarks: Sequence[str], request: Request) -> xr.DataArray | None:
    """The image that a table lists point by point, or None if the table is itself an image."""
    count, width = table.values.shape
    if 3 <= count <= _WIDEST_LIST < width and _grid(
        table.values[0], table.values[1], whole=True
    ):  # a row for each of x, y, z
        return _gridded(table._replace(values=table.values.T, header=None), remarks, request)
    names, units = _titles(table, remarks)
    named = [next((at for at, name in enumerate(names) if name.lower() in known), -1) for known in (_X_NAMES, _Y_NAMES)]
    is_list = min(named) >= 0 or (width <= _WIDEST_LIST and count > _LONGEST_KERNEL)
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
    lateral = "" if crs else units[x] or unit_symbol(_settings(remarks).get("lateral units", ""))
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
