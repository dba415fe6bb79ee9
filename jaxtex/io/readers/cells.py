"""Find the table of numbers in a text, as programs, instruments and spreadsheets write them."""

import codecs
import csv
import math
import re
from collections import Counter
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxtex.errors import InputError

# Decoding a file, splitting it into cells, and reading them as numbers in the file's own notation


_MARKS = (  # UTF-32's mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile("[\0-\x08\x0e-\x19\x1c-\x1f]")
_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\ufeff": None, "\x1a": None})
_SEPARATORS = ("\t", ";", "|", ",", " ")
_MISSING = {"", "nan", "na", "n/a", "#n/a", "#nv", "null", "none", "-", "--", ".", "*"}
_GROUPS = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_NUMBER = re.compile(r"[-+]?(?:[.,]?\d[\d.,]*(?<!,)(?:[ed][-+]?\d+)?|inf|infinity|nan)", re.IGNORECASE)
_SAMPLED_LINES = 20
_COMMENT = re.compile(r"\s*\"?(#(?![A-Z/0]+[!?]|N/A|NV)|%|//|sep=)")

Lines = dict[int, str]  # by their numbers in the file


def decode(data: bytes) -> str | None:
    """The text in `data`, or None if it is binary. Only digits matter, so a legacy code page does no harm."""
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    for first_zero, unmarked in enumerate(("utf-16-be", "utf-16-le")):
        if encoding is None and data[first_zero:4096:2].count(0) > 0.4 * len(data[:4096]):
            encoding = unmarked
    try:
        text = codecs.getincrementaldecoder(encoding or "utf-8")().decode(data)  # `data` may end within a character
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return None if _CONTROL.search(text) else text if text.isascii() else text.translate(_PLAIN)


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def uncommented(lines: Lines) -> Lines:
    """Without blank lines too. Tabs alone are a row of empty cells."""
    return {number: line for number, line in lines.items() if (line.strip() or "\t" in line) and not is_comment(line)}


def split(line: str, separator: str) -> list[str]:
    if '"' in line:
        cells = next(
            csv.reader([line.strip() if separator == " " else line], delimiter=separator, skipinitialspace=True)
        )
    else:
        cells = line.split(None if separator == " " else separator)
    return [cell.strip() for cell in cells]


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(_GROUPS.sub("", cell)) is not None


def is_word(cell: str) -> bool:
    return not is_number(cell) and cell.lower() not in _MISSING


def find_separator(lines: Sequence[str]) -> str:
    """The first separator that leaves the fewest words in lines from all over the file."""
    sample = lines[:: max(1, len(lines) // _SAMPLED_LINES)]

    def merit(separator: str) -> float:
        rows = [row for line in sample if len(row := split(line, separator)) > 1]
        return round(sum(fmean(not is_word(cell) for cell in row[1:]) for row in rows) / len(sample), 1)

    return max(_SEPARATORS, key=merit)


def decimal_mark(rows: Sequence[Sequence[str]], separator: str) -> str:
    """The point or the comma. A mark that is always followed by three digits could also group thousands."""
    groups: dict[str, str] = {}
    grouped = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
    for cell in (cell for row in rows for cell in row if ("." in cell or "," in cell) and is_number(cell)):
        marks = [mark for mark in ".," if mark in cell]
        if len(marks) == 2:
            return max(marks, key=cell.rindex)
        if not grouped[marks[0]].fullmatch(cell):
            return marks[0]
        if cell.count(marks[0]) > 1:
            return "," if marks[0] == "." else "."
        groups.setdefault(marks[0], cell)
    if not groups:
        return "."
    # With three decimals everywhere, only labels and coordinates are whole numbers.
    marked = {column for row in rows for column, cell in enumerate(row) if column and ("." in cell or "," in cell)}
    beside = (cell for row in rows[1:] for column, cell in enumerate(row) if column in marked)
    below_a_thousand = any(re.fullmatch(r"[-+]?[1-9]\d?\d?", cell) for cell in beside)
    if len(groups) == 1 and not below_a_thousand and ("." in groups or separator == ";"):
        return next(iter(groups))
    mark, cell = min(groups.items())
    raise InputError(
        f"{cell!r} is ambiguous: it could be {cell.replace(mark, '')} or a number with three decimals. "
        "Save the file with a decimal point, another number of decimals, and no thousands separator."
    )


def numbers(cells: Sequence[str], mark: str, line: int, first_column: int) -> np.ndarray:
    """One row of cells as numbers, with NaN for those that are empty or say so."""
    if "_" not in (joined := "\n".join(cells)) and (mark == "." or "." not in joined):
        try:
            return np.array(joined.replace(mark, ".").split("\n"), float)
        except ValueError:
            pass
    thousands = "," if mark == "." else "."
    with_groups = re.compile(rf"[-+]?\d{{1,3}}(\{thousands}\d{{3}})+(\{mark}\d*)?")
    row = np.full(len(cells), np.nan)
    for column, cell in enumerate(cells):
        if cell.lower() not in _MISSING:
            text = _GROUPS.sub("", cell).lower()
            text = text.replace(thousands, "") if with_groups.fullmatch(text) else text
            if not is_number(text) or thousands in text or text.count(mark) > 1:
                raise InputError(
                    f"line {line}, column {first_column + column}: {cell[:40]!r} is not a number. "
                    "Mend that cell, or write NaN."
                )
            row[column] = float(text.replace(mark, ".").replace("d", "e"))
    return row


# The table among the lines


_INDEX_TITLES = ("", "index", "id", "unnamed: 0")
_NO_GRID = (
    "this is no image: it is text with no grid of numbers, or its format is unknown. Export it as TIFF, NPY or CSV."
)


class Table(NamedTuple):
    values: np.ndarray
    header: list[str] | None  # the titles of the columns of `values`
    has_index: bool  # a first column of labels has been left out
    corner: str | None  # the first cell, where it is no number and may mark axes
    first_line: int
    mark: str  # the decimal one


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(lines: Lines, separator: str) -> Table:
    rows = [_Row(number, split(line, separator)) for number, line in uncommented(lines).items()]
    header, body = _header_and_body(rows)
    if len(rows) - len(body) > len(body) * len(body[0].cells):  # prose with a small table in it
        raise InputError(_NO_GRID)
    start = 1 if _has_named_index(header, body) else 0
    corner = body[0].cells[0] if not start and not is_number(body[0].cells[0]) and header is None else None
    if corner is not None:
        body[0].cells[0] = ""
    mark = decimal_mark([row.cells[start:] for row in body], separator)
    values = np.stack([numbers(row.cells[start:], mark, row.line, start + 1) for row in body])
    return Table(values, header and header[start : start + values.shape[1]], bool(start), corner, body[0].line, mark)


def _header_and_body(rows: list[_Row]) -> tuple[list[str] | None, list[_Row]]:
    """Leave out titles, footnotes, and the empty cells around the grid."""
    numeric = [index for index, row in enumerate(rows) if holds_values(row.cells)]
    if not numeric:
        raise InputError(_NO_GRID)
    width = Counter(len(rows[index].cells) for index in reversed(numeric)).most_common(1)[0][0]
    while len(numeric) > 1 and _is_remark(rows[numeric[0]].cells, width, len(numeric) - 1):
        numeric.pop(0)
    above, body, below = rows[: numeric[0]], rows[numeric[0] : numeric[-1] + 1], rows[numeric[-1] + 1 :]
    for row in below:
        if len(row.cells) == width and sum(map(bool, row.cells)) > width / 2:
            body.append(row)  # too full for a footnote, so its words are faults
    if len(body[0].cells) == width - 1 and len(body) > 2 and all(map(is_number, body[0].cells)):
        body[0].cells.insert(0, "")  # R writes no corner cell
        if [row.cells[0] for row in body[1:3]] not in (["0", "1"], ["1", "2"]):
            body[0].cells.pop(0)
    for row in body:
        if len(row.cells) != width and any(row.cells):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells where most have {width}. The file may be cut short, "
                "or mark missing values by spaces: write nan for those."
            )
    body = [row for row in body if len(row.cells) == width]
    used = [column for column in range(width) if any(row.cells[column] for row in body)]
    while len(used) > 2 < len(body) and all(is_word(row.cells[used[-1]] or "none given") for row in body):
        used.pop()  # a column of remarks
    body = [_Row(row.line, row.cells[used[0] : used[-1] + 1]) for row in body]
    if (empty := [row for row in body if not any(row.cells)]) and all(all(row.cells) for row in body if any(row.cells)):
        raise InputError(
            f"line {empty[0].line} has only separators, which is ambiguous: a gap, or a row of missing pixels. "
            "Delete it, or fill it with nan."
        )
    gaps = [column for column in range(used[0], used[-1]) if column not in used]
    if gaps and all(row.cells[column - used[0]] for row in body for column in used):
        raise InputError(
            f"column {gaps[0] + 1} is empty, which is ambiguous: a gap between two images, or missing pixels. "
            "Save each image in a file of its own, or fill it with nan."
        )
    titles = [row.cells for row in above if sum(map(bool, row.cells)) >= max(2, len(body[0].cells) - 1)]
    # R writes no title over the names of rows. Without such names, a title of one word fewer is no header.
    firsts = [row.cells[0] for row in body]
    is_indexed = len(set(firsts)) == len(firsts) and all(cell.isdigit() or is_word(cell) for cell in firsts)
    headers = [[""] * (width - len(cells)) + cells for cells in titles if width - len(cells) in (0, is_indexed)]
    return headers[-1][used[0] :] if headers else None, body


def holds_values(cells: list[str]) -> bool:
    """Whether numbers, or marks such as NA, outweigh words. The first cell may be a label."""
    filled = [cell for cell in (cells[1:] or cells)[:200] if cell] or [cell for cell in cells[1:] if cell]
    words = sum(map(is_word, filled))
    return len(filled) > 2 * words if filled else is_number(cells[0])


def _is_remark(cells: list[str], width: int, height: int) -> bool:
    """Such as "Exposure;20", or the line "480 640" that gives the size."""
    filled = [cell for cell in cells if cell]
    is_size = sorted(filled) == sorted([str(width), str(height)]) and width > 2
    is_size |= len(cells) < width and all(map(str.isdigit, filled)) and math.prod(map(int, filled)) == height  # points
    is_rule = set("".join(filled)) == {"-"}  # under a header, for units that there are none of
    return is_size or is_rule or (is_word(filled[0]) and (len(filled) < width / 2 or len(cells) < width <= 4))


def _has_named_index(header: list[str] | None, body: list[_Row]) -> bool:
    if len(body[0].cells) < 2:
        return False
    titles = [title.lower() for title in header or ()]
    is_row_number = titles[:1] == ["row"] and titles[1:2] not in (["col"], ["column"])
    untitled = is_row_number or (header is not None and titles[0] in _INDEX_TITLES)
    return untitled or ((header is not None or len(body) > 1) and all(is_word(row.cells[0]) for row in body))


# Whether a first row or column labels a grid or is part of it


_SHORTEST_AXIS = 8  # fewer values can be in order by chance
_EXACT, _ROUNDED = 1e-3, 0.15  # of a step: how far from a line the values of an even axis lie
_LONG_AXIS = 20  # the same, for one uneven axis alone
_ROUGH = 1 / 3  # of the steps along a row run against its neighbour's: half in noise, none on a slope
_CONTRAST = 10  # how much an axis must differ from the pixels beside it


def without_labels(table: Table) -> xr.DataArray:
    grid, corner = table.values, table.corner
    if min(grid.shape) > 1 and (corner is not None or not (table.header or table.has_index)):
        is_in_order = _is_ordered(grid[0, 1:]) and _is_ordered(grid[1:, 0])
        if is_in_order and (corner is not None or (_is_axis(grid[:, 1:]) and _is_axis(grid[1:].T))):
            axes = {"y": grid[1:, 0], "x": grid[0, 1:]}
            return xr.DataArray(grid[1:, 1:], {} if all(map(_counts, axes.values())) else axes, ("y", "x"))
    if corner is not None and is_word(corner):
        raise InputError(
            f"line {table.first_line}, column 1: {corner[:40]!r} is not a number. Mend that cell, or write NaN."
        )
    if table.header is None and _numbers_the_others(grid, "row"):
        grid = grid[1:]
    if not table.has_index and _numbers_the_others(grid.T, "column"):
        grid = grid[:, 1:]
    return xr.DataArray(grid, dims=("y", "x"))


def _is_ordered(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return steps.size > 0 and bool(np.isfinite(values).all() and ((steps > 0).all() or (steps < 0).all()))


def _counts(values: np.ndarray) -> bool:
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _unevenness(values: np.ndarray) -> float:
    """The furthest that ordered values lie from even spacing, in steps."""
    if not _is_ordered(values):
        return np.inf
    line, step = np.linspace(values[0], values[-1], values.size, retstep=True)
    return float(abs(values - line).max() / abs(step))


def _is_axis(rows: np.ndarray) -> bool:
    """Whether the first row is an axis. In a ramp it is in order too, but then the next rows continue it."""
    if rows.shape[1] < 3 or not _is_ordered(rows[0]):
        return False
    own, beside = _unevenness(rows[0]), _unevenness(rows[1])
    if own <= _EXACT < beside:
        return True
    if rows.shape[1] < _SHORTEST_AXIS:
        return False
    if own <= _ROUNDED and beside > _CONTRAST * max(own, _EXACT):
        return True
    if np.mean(np.diff(rows[1]) * (rows[0, 1] - rows[0, 0]) < 0) >= _ROUGH:
        return True
    bends = abs(np.diff(rows[:4], 2, axis=0))
    bends = bends[:, np.isfinite(bends).all(0)]
    if len(bends) < 2 or not bends.size:
        return False
    rounding = _EXACT * abs(np.diff(rows[0])).mean()
    return bool(np.median(bends[0]) > _CONTRAST * max(bends[1].mean(), rounding))


def _numbers_the_others(rows: np.ndarray, kind: str) -> bool:
    """Whether the first row runs 0, 1, 2 or 1, 2, 3. Any other axis has nothing to mark it as one."""
    edge = rows[0]
    if len(rows) < 2 or not _is_axis(rows):
        return False
    if _counts(edge):
        return True
    is_even = _unevenness(edge) <= _ROUNDED
    if edge.size >= (_SHORTEST_AXIS if is_even else _LONG_AXIS):
        raise InputError(
            f"its first {kind} ({edge[0]:g}, {edge[1]:g}, {edge[2]:g}, ...) is "
            f"{'evenly spaced' if is_even else 'in order'}, which is ambiguous: coordinates or pixels. "
            "Delete coordinates; save pixels as NPY or TIFF."
        )
    return False
