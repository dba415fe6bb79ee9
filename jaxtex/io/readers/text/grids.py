"""From a text file to an image: a grid of a GIS, a list of points, or a plain grid."""

import re
from contextlib import suppress

import numpy as np
import xarray as xr

from jaxtex.errors import InputError
from jaxtex.io.readers.bands import with_bands
from jaxtex.io.readers.request import Request
from jaxtex.io.readers.text import cells, gis, points
from jaxtex.io.readers.text.cells import Lines
from jaxtex.io.readers.text.edges import without_labels
from jaxtex.io.readers.text.headers import described
from jaxtex.io.readers.text.sections import sections
from jaxtex.io.readers.text.tables import Table, read_table
from jaxtex.io.readers.unknown import unknown_format

_LONGEST_CELL = 32  # bytes, for judging a file by its size
_OPENING = 2000  # lines that show the layout of a long list


def read_text(request: Request) -> xr.DataArray:
    request.check_size([request.path.stat().st_size // _LONGEST_CELL])
    if (text := cells.decode(request.path.read_bytes())) is None:
        raise unknown_format()
    lines = dict(enumerate(re.split("\r\n|\n|\r", text.replace("\f", "\n")), 1))
    if (image := gis.read_gis_grid(lines, request)) is not None:
        return with_bands(image, request.band)
    separator = cells.find_separator(list(cells.uncommented(lines).values()) or [""])
    if (table := _long_list(lines, separator)) is None:
        lines, request = sections(lines, separator, request)
        table = read_table(lines, separator)
    request.check_size(table.values.shape)
    remarks = [line for number, line in lines.items() if number < table.first_line and line.strip()]
    if (image := points.gridded(table, remarks, request)) is None:
        request.refuse_variable()
        image = without_labels(table)
    return with_bands(described(image, remarks), request.band)


def _long_list(lines: Lines, separator: str) -> Table | None:
    """NumPy reads a million points in a second, if nothing but plain numbers follows the header."""
    if len(lines) > _OPENING:
        with suppress(InputError, ValueError):
            head = read_table({number: lines[number] for number in range(1, _OPENING)}, separator)
            if head.values.shape[1] <= points.WIDEST_LIST and head.mark == ".":
                rest = list(lines.values())[head.first_line - 1 :]
                values = np.loadtxt(rest, delimiter=separator.strip(" ") or None, comments=None, ndmin=2)
                return head._replace(values=values) if values.shape[1] == head.values.shape[1] else None
    return None
