"""Find the table of numbers among the lines of a text."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxtex.errors import InputError
from jaxtex.io.readers.text import cells as text_cells
from jaxtex.io.readers.text.cells import Lines, is_number, is_word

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
    rows = [_Row(number, text_cells.split(line, separator)) for number, line in text_cells.uncommented(lines).items()]
    header, body = _header_and_body(rows)
    if len(rows) - len(body) > len(body) * len(body[0].cells):  # prose with a small table in it
        raise InputError(_NO_GRID)
    start = 1 if _has_named_index(header, body) else 0
    corner = body[0].cells[0] if not start and not is_number(body[0].cells[0]) and header is None else None
    if corner is not None:
        body[0].cells[0] = ""
    mark = text_cells.decimal_mark([row.cells[start:] for row in body], separator)
    values = np.stack([text_cells.numbers(row.cells[start:], mark, row.line, start + 1) for row in body])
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
