"""Lines on standard error, in which text from users stays text."""

import sys


def printable(text: str) -> str:
    """Spell out control characters and undecodable bytes, which a file name may hold."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def tell(message: str) -> None:
    print(printable(message), file=sys.stderr)
