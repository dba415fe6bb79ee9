"""Lines on the terminal, in which text from users and their files stays text."""

import sys
from pathlib import Path
from typing import Any, TextIO

from jaxtex.errors import FURTHER_LINE
from jaxtex.io.paths import printable

__all__ = ["PlainText", "printable", "remind_to_save", "tell", "warn"]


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
