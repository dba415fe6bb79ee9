"""Refuse a destination that cannot or must not be written, and replace one only by a whole file."""

import errno
import hashlib
import os
import secrets
import tempfile
from collections.abc import Collection, Iterator, Set
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxtex.errors import InputError
from jaxtex.io.paths.inputs import file_identities
from jaxtex.io.paths.sidecars import stale_sidecars

NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)


class _WriteError(OSError):
    """It names its file already."""

    def __str__(self) -> str:
        return str(self.strerror)


def check_output(path: Path, suffixes: Collection[str], inputs: Set[tuple[int, int]] = frozenset()) -> None:
    """`inputs` holds the `file_identities` that must not be overwritten."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in {' or '.join(suffixes)}.")
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder. Name a file.")
        refuse_input(path, inputs)
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise InputError(f"{path}: cannot write there: it is read-only, or no ordinary file. Choose another name.")
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        if error.errno in NO_ROOM:
            raise _write_error(path, error) from error
        advice = "Make its folder first." if error.errno == errno.ENOENT else "Choose another name or folder."
        raise InputError(f"{path}: cannot write there: {error.strerror}. {advice}") from error


def refuse_input(path: Path, inputs: Set[tuple[int, int]]) -> None:
    """Writing `path` replaces that file and removes its sidecars, so none of them may be among `inputs`."""
    for file in (path, *stale_sidecars(path)) if inputs else ():
        if file_identities([file]) & inputs:
            subject = "this" if file == path else f"writing it would remove {file}, which"
            raise InputError(
                f"{path}: {subject} is an input or a part of one, and inputs are never overwritten. "
                "Choose another name."
            )


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffix. It becomes `path` only if the block succeeds."""
    target = path.resolve()  # a link keeps pointing at the file
    temporary = target.with_name(f"{_partial_prefix(target)}{secrets.token_hex(8)}{path.suffix.lower()}")
    try:
        yield temporary
        with temporary.open("r+b") as file:  # a network disk or a quota may refuse the bytes only now
            os.fsync(file.fileno())
        for sidecar in stale_sidecars(path):
            sidecar.unlink(missing_ok=True)
        temporary.replace(target)
    except OSError as error:
        if isinstance(error, _WriteError) or error.errno is None or isinstance(error, ConnectionError):
            raise
        raise _write_error(path, error) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def remove_partials(path: Path) -> None:
    """Delete what a killed run had begun to write for `path`. Call it only when no other run can be writing that."""
    target = path.resolve()
    with suppress(OSError):
        for partial in target.parent.glob(f"{_partial_prefix(target)}*"):
            partial.unlink()


def _partial_prefix(target: Path) -> str:
    """A digest, since the name itself may be as long as a name can be."""
    return f".partial-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]}-"


def _write_error(path: Path, error: OSError) -> OSError:
    advice = "Free some space, or choose another disk" if error.errno in NO_ROOM else "Choose another name or folder"
    return _WriteError(error.errno, f"{path}: cannot write it: {error.strerror}. Nothing was replaced. {advice}.")
