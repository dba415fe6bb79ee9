"""Grids of numbers in text, as programs and spreadsheets write them."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxtex.errors import InputError
from jaxtex.io.readers import text_cells
from jaxtex.io.readers.request import Request
from jaxtex.io.readers.text_cells import is_number, is_word

_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A|NV)|%|//|sep=)")
_INDEX_TITLES = ("", "index", "id", "row", "unnamed: 0")
_LONGEST_CELL = 32  # bytes, for judging a file by its size
_SHORTEST_AXIS = 8  # fewer evenly spaced values can be chance


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_text_grid(request: Request) -> np.ndarray:
    request.refuse_variable()
    request.check_size([request.path.stat().st_size // _LONGEST_CELL])
    text = text_cells.decode(request.path.read_bytes())
    if text is None:
        raise ValueError("it starts as text and goes on with binary data")
    lines = {
        number: line
        for number, line in enumerate(re.split("\r\n|\n|\r", text), 1)
        if (line.strip() or "\t" in line) and not _COMMENT.match(line)
    }
    separator = text_cells.find_separator(list(lines.values()) or [""])
    rows = [_Row(number, text_cells.split(line, separator)) for number, line in lines.items()]
    header, body = _header_and_body(rows)
    request.check_size((len(body), len(body[0].cells)))
    start = 1 if _has_named_index(header, body) else 0
    corner_is_label = not start and not is_number(body[0].cells[0]) and header is None
    corner = body[0].cells[0]
    if corner_is_label:
        body[0].cells[0] = ""
    mark = text_cells.decimal_mark([row.cells[start:] for row in body], separator)
    grid = np.stack([text_cells.numbers(row.cells[start:], mark, row.line, start + 1) for row in body])
    if corner_is_label and _is_ordered(grid[0, 1:]) and _is_ordered(grid[1:, 0]):
        return grid[1:, 1:]
    if corner_is_label and is_word(corner):
        raise InputError(f"line {body[0].line}, column 1: {corner[:40]!r} is not a number.")
    if header is None and _is_counter(grid[0], grid[1:2], "row"):
        grid = grid[1:]
    return grid[:, 1:] if not start and _is_counter(grid[:, 0], grid[:, 1:2].T, "column") else grid


def _header_and_body(rows: list[_Row]) -> tuple[list[str] | None, list[_Row]]:
    """Leave out titles, footnotes, and the empty cells around the grid."""
    numeric = [index for index, row in enumerate(rows) if _holds_values(row.cells)]
    if not numeric:
        raise InputError("this is no image: it is text with no grid of numbers.")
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
    titles = [row.cells for row in above if sum(map(bool, row.cells)) >= max(2, len(body[0].cells) - 1)]
    headers = [["", *cells] if len(cells) == width - 1 else cells for cells in titles if width - len(cells) in (0, 1)]
    return headers[-1][used[0] :] if headers else None, body


def _holds_values(cells: list[str]) -> bool:
    """Whether numbers, or marks such as NA, outweigh words. The first cell may be a label."""
    filled = [cell for cell in (cells[1:] or cells)[:200] if cell] or [cell for cell in cells[1:] if cell]
    words = sum(map(is_word, filled))
    return len(filled) > 2 * words if filled else is_number(cells[0])


def _is_remark(cells: list[str], width: int, height: int) -> bool:
    """Such as "Exposure;20", or the line "480 640" that gives the size."""
    filled = [cell for cell in cells if cell]
    is_size = sorted(filled) == sorted([str(width), str(height)]) and width > 2
    is_rule = set("".join(filled)) == {"-"}  # under a header, for units that there are none of
    return is_size or is_rule or (is_word(filled[0]) and len(filled) < width / 2)


def _has_named_index(header: list[str] | None, body: list[_Row]) -> bool:
    if len(body[0].cells) < 2:
        return False
    untitled = header is not None and header[0].lower() in _INDEX_TITLES
    return untitled or ((header is not None or len(body) > 1) and all(is_word(row.cells[0]) for row in body))


def _is_ordered(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return steps.size > 0 and bool((steps > 0).all() or (steps < 0).all())


def _is_even(values: np.ndarray) -> bool:
    return _is_ordered(values) and np.allclose(np.diff(values), np.diff(values).mean(), rtol=1e-3, atol=0)


def _is_counter(edge: np.ndarray, beside: np.ndarray, kind: str) -> bool:
    """Whether the first row or column numbers the others, as 0, 1, 2 or 1, 2, 3. In a ramp, its neighbour rises too."""
    if edge.size < 3 or not beside.size or not _is_even(edge) or _is_even(beside[0]):
        return False
    if edge[0] in (0, 1) and edge[1] == edge[0] + 1:
        return True
    if edge.size >= _SHORTEST_AXIS:
        raise InputError(
            f"its first {kind} ({edge[0]:g}, {edge[1]:g}, {edge[2]:g}, ...) is evenly spaced, which is ambiguous: "
            "coordinates or pixels. Delete coordinates; save pixels as NPY or TIFF."
        )
    return False
