"""Decode a text file, split it into cells, and read them as numbers in the file's own notation."""

import codecs
import csv
import re
from collections.abc import Sequence
from statistics import fmean

import numpy as np

from jaxtex.errors import InputError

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
