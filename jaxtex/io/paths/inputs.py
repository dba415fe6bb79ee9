"""Open input files, and name them in whatever goes wrong."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxtex.errors import InputError

PathArgument = str | os.PathLike[str]

PLACEHOLDER = "{name}"  # in a path, for the name of an input
_ADVICE = {FileNotFoundError: "Check the name and the folder.", IsADirectoryError: "Name the files in it."}
_ANY_ADVICE = "Check the path and your rights to it."


def printable(text: str) -> str:
    """Spell out control characters and undecodable bytes, which the name of a file or a label in it may hold."""
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def named_after(pattern: Path, file: Path, page: int | None = None) -> Path:
    """`pattern` with the name of an input, and the number of its page, in place of the placeholder."""
    stem = Path(file.stem).stem if file.suffix.lower() == ".gz" else file.stem
    return Path(str(pattern).replace(PLACEHOLDER, stem + (f"-{page:04d}" if page else "")))


def first_bytes(path: Path) -> bytes:
    """The start of an input file, which tells its format whatever its suffix."""
    try:
        with path.open("rb") as file:
            start = file.read(4096)
    except OSError as error:
        is_remote = re.match(r"\w\w+:[/\\]|/vsi", str(path))
        advice = "jaxtex opens no URL: download the file first." if is_remote else _ADVICE.get(type(error), _ANY_ADVICE)
        raise InputError(f"{path}: cannot read it: {error.strerror}. {advice}") from error
    if not start:
        raise InputError(f"{path}: the file is empty. Copy or export it again.")
    return start


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in whatever goes wrong. Decoders raise errors of every type for a damaged file."""
    try:
        yield
    except InputError as error:
        raise InputError(printable(f"{path}: {error}")) from error
    except MemoryError as error:
        raise InputError(
            f"{path}: it is too large for the memory that is free. Crop it, or map it with --patch."
        ) from error
    except ImportError:
        raise
    except Exception as error:
        cause = " ".join(str(error.__cause__ or error).split()) or type(error).__name__
        message = f"{path}: the file is damaged or cut short ({cause}). Copy or export it again."
        raise InputError(printable(message)) from error


def file_identities(paths: Iterable[PathArgument]) -> set[tuple[int, int]]:
    """What tells files apart, whichever link or spelling leads to them."""
    identities = set()
    for path in paths:
        with suppress(OSError):
            facts = Path(path).stat()
            identities.add((facts.st_dev, facts.st_ino))
    return identities
