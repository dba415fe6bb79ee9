"""A text file may hold several images, one below another, such as the channels of a scan."""

import re
from dataclasses import replace
from itertools import groupby, pairwise

from jaxtex.io.readers.request import Request
from jaxtex.io.readers.text import cells
from jaxtex.io.readers.text.cells import Lines
from jaxtex.io.readers.text.headers import channel_name, settings
from jaxtex.io.readers.text.points import WIDEST_LIST
from jaxtex.io.readers.text.tables import holds_values

_MOST_SETTINGS = 3  # cells in a line such as "Exposure;20;ms"


def sections(lines: Lines, separator: str, request: Request) -> tuple[Lines, Request]:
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
    is_list = shapes[0][1] <= WIDEST_LIST  # gnuplot parts the scan lines of a list by blank lines
    is_named = all("channel" in settings(heading) for heading in headings[1:])
    if not (is_named or all(headings[is_list:])) and (is_list or len(set(shapes)) > 1):
        return lines, request
    names = [channel_name(heading) for heading in headings]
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
