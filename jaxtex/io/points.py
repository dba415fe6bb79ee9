"""Read the points of a calibration from a table, as a spreadsheet or a script saves it."""

import re
from pathlib import Path

import numpy as np

from jaxtex.data.units import metres
from jaxtex.errors import InputError
from jaxtex.io.paths import first_bytes, reading
from jaxtex.io.readers import cells

_COLUMNS = ("column", "row", "x", "y")
_TITLE = re.compile(r"[#%\s]*(col|column|row|x|y)(?:[\s_/]*[(\[]\s*(.*?)\s*[)\]]|[\s_/]+(\S+))?")


def read_points(path: Path) -> np.ndarray:
    """`(point, 4)`: column, row, x and y, the last two in metres. The titles may give another unit: `x (mm)`."""
    first_bytes(path)
    with reading(path):
        lines = dict(enumerate((cells.decode(path.read_bytes()) or "").splitlines(), 1))
        start, separator, titles = _header(lines)
        rows = {number: cells.split(line, separator) for number, line in cells.uncommented(lines).items()}
        rows = {
            number: [row[place] if place < len(row) else "" for place, _ in titles]
            for number, row in rows.items()
            if number > start
        }
        rows = {number: row for number, row in rows.items() if any(map(cells.is_number, row))}  # not units or notes
        mark = cells.decimal_mark(list(rows.values()), separator)
        points = np.empty((len(rows), 4))
        for point, (number, row) in zip(points, rows.items(), strict=True):
            for axis, (cell, (place, unit)) in enumerate(zip(row, titles, strict=True)):
                if not cells.is_number(cell) or cell[-1].isalpha():  # nan and inf
                    raise InputError(f"line {number} has no number for its {_COLUMNS[axis]}. Mend or delete that line.")
                point[axis] = cells.numbers([cell], mark, number, place + 1)[0] * unit
        _refuse_a_row_of_units(lines.get(start + 1, ""), separator, titles)
    return points


def _header(lines: cells.Lines) -> tuple[int, str, list[tuple[int, float]]]:
    """Its line, the separator, and for each of the four columns its place and the size of its unit."""
    for number, line in lines.items():
        for separator in "\t;|, ":
            found: dict[str, list[tuple[int, float]]] = {name: [] for name in _COLUMNS}
            for place, cell in enumerate(cells.split(line.lstrip("#%"), separator)):
                if title := _TITLE.fullmatch(cell.lower()):
                    name, unit = "column" if title[1] == "col" else title[1], title[2] or title[3]
                    if size := metres(unit) if unit and name in "xy" else 1.0:
                        found[name].append((place, size))
            if all(found.values()):
                if twice := [name for name, places in found.items() if len(places) > 1]:
                    raise InputError(f"line {number} has two columns called {twice[0]}. Rename one.")
                return number, separator, [places[0] for places in found.values()]
    raise InputError(
        "a calibration is a text table with the titles column, row, x and y, and no line has those. "
        "Give column and row in pixels, and x and y in metres."
    )


def _refuse_a_row_of_units(line: str, separator: str, titles: list[tuple[int, float]]) -> None:
    row = cells.split(line, separator)
    for place, size in titles[2:]:
        unit = row[place].strip("()[]") if place < len(row) else ""
        if metres(unit) not in (None, size):
            raise InputError(f"the line under the titles gives the unit {unit}. Put it in the title, as in x ({unit}).")
