"""The ASCII grids of ESRI, GRASS and Surfer, as editors and spreadsheets leave them.

GDAL knows them only by their very first bytes, and reads any word among the numbers as 0.
"""

import re
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from jaxtex.data.images import with_missing
from jaxtex.errors import InputError
from jaxtex.io.gdal import local_gdal
from jaxtex.io.readers import cells
from jaxtex.io.readers.cells import Lines
from jaxtex.io.readers.rasters import ESRI_NODATA, placed
from jaxtex.io.readers.request import Request, equal_to

_KEYS = "ncols|nrows|[xy]ll(?:corner|center|centre)|cellsize|d[xy]|nodata(?:_value)?"
_KEYS += "|north|south|east|west|rows|cols|null|type|multiplier"
_ENTRY = re.compile(rf"[#\s,;]*({_KEYS})[\s:=,;|]+(\S+?)[\s,;|]*", re.IGNORECASE)
_PLAIN_ESRI = re.compile(rb"(?i)ncols[ \t]+\d+\s+(?:[a-z_]+[ \t]+[-+\d.e]+[ \t]*\r?\n){4,6}")
_LONGEST_HEADER = 40  # lines
_SURFER_BLANK = 1.70141e38


def needs_tolerant_reading(opening: str, path: Path) -> bool:
    """Whether a file is such a grid, and not a clean one of ESRI's, which GDAL reads faster and by windows."""
    if not _header(dict(enumerate(opening.splitlines(), 1)))[0]:
        return False
    with path.open("rb") as file:
        if not (header := _PLAIN_ESRI.match(file.read(4096))):
            return True
        file.seek(header.end())
        return any(chunk.translate(None, b"0123456789+-.eE \t\r\n") for chunk in iter(lambda: file.read(2**24), b""))


def read_gis_grid(lines: Lines, request: Request) -> xr.DataArray | None:
    header, last_line = _header(lines)
    if not header:
        return None
    request.refuse_variable()
    shape = int(_number(header, "nrows")), int(_number(header, "ncols"))
    request.check_size(shape)
    null = header.get("nodata_value") or header.get("nodata") or header.get("null") or ""
    values = _values({number: line for number, line in lines.items() if number > last_line}, shape, null)
    if cells.is_number(null) or not (null or "north" in header):
        values = with_missing(values, equal_to(values, float(null.replace(",", ".") or ESRI_NODATA)))
    if "multiplier" in header:
        values = values * _number(header, "multiplier")
    image = xr.DataArray(values[::-1] if "surfer" in header else values, dims=("y", "x"))
    return placed(image, *_place(header, shape), crs_beside(request.path))


def crs_beside(path: Path, otherwise: str | None = None) -> Any:
    """The CRS in a .prj or .aux.xml file."""
    import rasterio

    texts = [otherwise]
    with suppress(OSError, ElementTree.ParseError):
        texts.append(ElementTree.parse(f"{path}.aux.xml").findtext("SRS"))
    for suffix in (".PRJ", ".prj"):
        with suppress(OSError):
            texts.append(cells.decode(path.with_suffix(suffix).read_bytes()))
    for text in filter(None, reversed(texts)):
        with local_gdal(), suppress(rasterio.errors.CRSError):
            return rasterio.CRS.from_string(text) if text is otherwise else rasterio.CRS.from_wkt(text.strip())
    return None


def _header(lines: Lines) -> tuple[dict[str, str], int]:
    """The entries, with the size under ESRI's keys, and the number of the last line. Nothing if it is no such grid."""
    opening = {at: line.replace('"', "") for at, line in islice(lines.items(), _LONGEST_HEADER) if line.strip(" \t,;")}
    if len(opening) > 5 and next(iter(opening.values())).strip(" \t,;") == "DSAA":
        numbers = [re.split(r"[\s,;]+", line.strip(" \t,;")) for line in islice(opening.values(), 1, 4)]
        keys = ("ncols", "nrows", "xllcenter", "xmax", "yllcenter", "ymax")
        header = dict(zip(keys, (cell for pair in numbers for cell in pair), strict=True))
        return header | {"surfer": "", "null": str(_SURFER_BLANK)}, list(opening)[4]
    entries = {at: entry for at, line in opening.items() if (entry := _ENTRY.fullmatch(line))}
    header = {entry[1].lower().replace("centre", "center"): entry[2] for entry in entries.values()}
    if {"north", "rows", "cols"} <= set(header):
        header |= {"nrows": header["rows"], "ncols": header["cols"]}
    is_grid = {"nrows", "ncols"} <= set(header) and {"north", "cellsize", "dx"} & set(header)
    return (header, max(entries)) if is_grid else ({}, 0)


def _values(lines: Lines, shape: tuple[int, int], null: str) -> np.ndarray:
    """A row may run over several lines. Where each has one line, an empty cell is a missing pixel."""
    lines = cells.uncommented(lines)
    separator = cells.find_separator(list(lines.values()) or [""])
    rows = {number: cells.split(line, separator) for number, line in lines.items()}
    rows = rows if len(rows) == shape[0] else {number: row for number, row in rows.items() if any(row)}
    is_tabled = len(rows) == shape[0] and not any(any(row[shape[1] :]) for row in rows.values())
    rows = {number: row[: shape[1]] if is_tabled else list(filter(None, row)) for number, row in rows.items()}
    if (count := sum(map(len, rows.values()))) != shape[0] * shape[1]:
        raise InputError(
            f"its header gives {shape[0]} × {shape[1]} cells, and it holds {count:,}. "
            "The file may be cut short, or hold more than the grid."
        )
    has_commas = separator != "," and any("," in line for line in lines.values())
    mark = cells.decimal_mark(list(rows.values()), separator) if has_commas else "."
    if null and cells.is_word(null):
        rows = {number: ["" if cell == null else cell for cell in row] for number, row in rows.items()}
    return np.concatenate([cells.numbers(row, mark, number, 1) for number, row in rows.items()]).reshape(shape)


def _place(header: dict[str, str], shape: tuple[int, int]) -> tuple[list[float], list[float]]:
    """The outer corner of the first cell and the steps, both as (x, y)."""
    if "north" in header:
        west, east, north, south = (_number(header, side) for side in ("west", "east", "north", "south"))
        return [west, north], [(east - west) / shape[1], (south - north) / shape[0]]
    corner, steps = [], []
    for axis, size in zip("xy", shape[::-1], strict=True):
        key = f"{axis}llcenter" if f"{axis}llcenter" in header else f"{axis}llcorner"
        low = _number(header, key) if key in header else 0.0
        if "surfer" in header:
            steps.append((_number(header, f"{axis}max") - low) / (size - 1))
        else:
            steps.append(_number(header, f"d{axis}" if f"d{axis}" in header else "cellsize"))
        corner.append(low - steps[-1] / 2 * key.endswith("center"))
    return [corner[0], corner[1] + shape[0] * steps[1]], [steps[0], -steps[1]]


def _number(header: dict[str, str], key: str) -> float:
    """GRASS may write an angle, such as 45:30N."""
    text = header.get(key, "").replace(",", ".").upper()
    try:
        if text[-1:] not in ("N", "S", "E", "W"):
            return float(text)
        degrees = sum(float(part) / 60**order for order, part in enumerate(text[:-1].split(":")))
    except ValueError:
        raise InputError(f"its header gives no number for {key}. Add that line.") from None
    return -degrees if text[-1] in "SW" else degrees
