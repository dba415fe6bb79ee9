"""A file for libraries that cannot bear a failed write: HDF5 crashes on one, and NumPy may not notice it."""

import io
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_LARGEST_KEPT = 2**20  # bytes: HDF5 reads back its small records, but not the arrays that it wrote


@contextmanager
def guarded(path: Path) -> Iterator[Any]:
    """Open or create `path` for reading and writing. Every write seems to succeed; the error comes at the end."""
    with path.open("r+b" if path.exists() else "w+b", buffering=0) as raw, _interrupt_held(file := _Guarded(raw)):
        try:
            yield file
        finally:
            file.stop_if_failed()


class _Guarded(io.RawIOBase):
    """After a failure, writes go to memory, so that the library can still read them and close the file in order."""

    def __init__(self, raw: io.FileIO) -> None:
        self.error: BaseException | None = None
        self._raw, self._position, self._size = raw, 0, os.fstat(raw.fileno()).st_size
        self._unwritten: list[tuple[int, bytes]] = []

    def stop_if_failed(self) -> None:
        """For a long write to call between its calls of the library."""
        if self.error is not None:
            raise self.error

    def readable(self) -> bool:
        return True

    writable = seekable = readable

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def write(self, data: Any) -> int:
        view, done = memoryview(data).cast("B"), 0
        try:
            self._raw.seek(self._position)
            while self.error is None and done < len(view):
                done += self._raw.write(view[done:])
        except OSError as error:
            self.error = self.error or error
        if self.error is not None and len(view) <= _LARGEST_KEPT:
            self._unwritten.append((self._position, bytes(view)))
        self._size = max(self._size, self.seek(len(view), os.SEEK_CUR))
        return len(view)

    def readinto(self, buffer: Any) -> int:
        start = self._raw.seek(self._position)
        view, done = memoryview(buffer).cast("B")[: max(self._size - start, 0)], 0
        while count := self._raw.readinto(view[done:]):
            done += count
        view[done:] = bytes(len(view) - done)
        for position, data in self._unwritten:
            low, high = max(start, position), min(start + len(view), position + len(data))
            if low < high:
                view[low - start : high - start] = data[low - position : high - position]
        self._position += len(view)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        try:
            self._raw.truncate(self._size)
        except OSError as error:
            self.error = self.error or error
        return self._size


@contextmanager
def _interrupt_held(file: _Guarded) -> Iterator[None]:
    """Ctrl-C within a write would be a failed write too. It is kept as the file's error, unless it comes twice."""
    usual = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or usual is not signal.default_int_handler:
        yield
        return

    def hold(*_: object) -> None:
        file.error = KeyboardInterrupt()
        signal.signal(signal.SIGINT, usual)

    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    file.stop_if_failed()
