"""Check paths before the work starts, and write files whole or not at all."""

import os
import re
import secrets
import tempfile
from collections.abc import Collection, Iterable, Iterator, Set
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxtex.errors import InputError

PathArgument = str | os.PathLike[str]


def first_bytes(path: Path) -> bytes:
    """The start of an input file, which tells its format whatever its suffix."""
    try:
        with path.open("rb") as file:
            start = file.read(4096)
    except OSError as error:
        hint = " jaxtex opens no URL: download the file first." * bool(re.match(r"\w\w+:[/\\]|/vsi", str(path)))
        raise InputError(f"{path}: cannot read it: {error.strerror}.{hint}") from error
    if not start:
        raise InputError(f"{path}: the file is empty.")
    return start


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in whatever goes wrong. Decoders raise errors of every type for a damaged file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except MemoryError as error:
        raise InputError(f"{path}: it is too large for the memory that is free.") from error
    except ImportError:
        raise
    except Exception as error:
        cause = " ".join(str(error.__cause__ or error).split()) or type(error).__name__
        raise InputError(f"{path}: the file is damaged or cut short ({cause}).") from error


def file_identities(paths: Iterable[PathArgument]) -> set[tuple[int, int]]:
    """What tells files apart, whichever link or spelling leads to them."""
    identities = set()
    for path in paths:
        with suppress(OSError):
            facts = Path(path).stat()
            identities.add((facts.st_dev, facts.st_ino))
    return identities


def check_output(path: Path, suffixes: Collection[str], inputs: Set[tuple[int, int]] = frozenset()) -> None:
    """`inputs` holds the `file_identities` that must not be overwritten."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in {' or '.join(suffixes)}.")
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder.")
        if file_identities([path]) & inputs:
            raise InputError(f"{path}: this is an input, and inputs are never overwritten. Choose another name.")
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise InputError(f"{path}: cannot write there: it is read-only, or no ordinary file.")
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise InputError(f"{path}: cannot write there: {error.strerror}.") from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffix. It becomes `path` only if the block succeeds."""
    target = path.resolve()  # a link keeps pointing at the file
    temporary = target.with_name(f".partial-{secrets.token_hex(8)}{path.suffix.lower()}")
    try:
        yield temporary
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
