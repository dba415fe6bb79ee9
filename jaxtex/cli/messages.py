"""Lines on the terminal, in which text from users and their files stays text."""

import re
import sys
from pathlib import Path
from typing import Any, TextIO

from jaxtex.errors import FURTHER_LINE
from jaxtex.io.paths import printable


class PlainText:
    """Standard output, on which no control character but the end of a line has its effect."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        return self._stream.write("\n".join(map(printable, text.split("\n"))))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def tell(message: str) -> None:
    print(printable(message), file=sys.stderr)


def warn(message: str) -> None:
    print("warning: " + FURTHER_LINE.join(map(printable, message.split(FURTHER_LINE))), file=sys.stderr)


def remind_to_save(output: Path | None, plot: Path | None, as_json: bool) -> None:
    """For a command whose table shows little of its result."""
    if output is None and plot is None and not as_json:
        tell("Nothing was written. Name a file with -o or --plot.")


# Running out of memory


# XLA raises no MemoryError, and the type of its error differs between calls and releases.
_XLA_WORDS = re.compile(r"RESOURCE_EXHAUSTED|out of memory|bad_alloc", re.IGNORECASE)


class _OutOfMemoryError(MemoryError):
    """It says what to do already."""


def is_out_of_memory(error: BaseException) -> bool:
    from_xla = isinstance(error, RuntimeError) or type(error) is ValueError
    return isinstance(error, MemoryError) or (from_xla and bool(_XLA_WORDS.search(str(error))))


def out_of_memory(subject: object = None, error: BaseException | None = None) -> MemoryError:
    """The error to report for `subject`, such as a file."""
    if isinstance(error, _OutOfMemoryError):
        return error
    advice = "Use a smaller image or patch, fewer draws or workers, or a machine with more memory."
    return _OutOfMemoryError(f"{f'{subject}: ' if subject else ''}out of memory. {advice}")
