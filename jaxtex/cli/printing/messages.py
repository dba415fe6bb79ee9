"""Lines on standard error, in which text from users stays text."""

import sys
from pathlib import Path


def printable(text: str) -> str:
    """Spell out control characters and undecodable bytes, which a file name may hold."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def tell(message: str) -> None:
    print(printable(message), file=sys.stderr)


def remind_to_save(output: Path | None, plot: Path | None, as_json: bool) -> None:
    """For a command whose table shows little of its result."""
    if output is None and plot is None and not as_json:
        tell("Nothing was written. Name a file with -o or --plot.")
