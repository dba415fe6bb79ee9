"""Let one run at a time write an output. The system holds the lock, so it ends with its process, however that ends."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxtex.errors import InputError
from jaxtex.io.paths.inputs import file_identities
from jaxtex.io.paths.outputs import remove_partials

_HELD = (errno.EAGAIN, errno.EACCES)


@contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Refuse if another run is within this block for the same file. A disk that has no locks refuses nobody."""
    target = path.resolve()
    lock = target.with_name(f".{target.name}.lock")
    descriptor, is_ours = _acquired(lock, path)
    try:
        if is_ours:
            remove_partials(path)
        yield
    finally:
        if descriptor is not None:
            with suppress(OSError):  # Windows removes no open file, and one that stays blocks nobody
                lock.unlink()
            os.close(descriptor)


def _acquired(lock: Path, path: Path) -> tuple[int | None, bool]:
    """The open lock file, and whether the system holds it for us."""
    while True:
        try:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError:
            return None, False
        try:
            _lock(descriptor)
        except OSError as error:
            if error.errno not in _HELD:
                return descriptor, False
            os.close(descriptor)
            raise InputError(
                f"{path}: another run of jaxtex is writing this file. Wait for it, stop it, or choose another name."
            ) from None
        facts = os.fstat(descriptor)
        if (facts.st_dev, facts.st_ino) in file_identities([lock]):
            return descriptor, True
        os.close(descriptor)  # the last holder removed the file between our opening and our locking it


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
