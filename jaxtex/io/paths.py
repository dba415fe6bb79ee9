"""Check paths before the work starts, name them in whatever goes wrong, and write files whole or not at all."""

import errno
import glob
import hashlib
import io
import os
import re
import secrets
import signal
import sys
import tempfile
import threading
from collections.abc import Collection, Iterable, Iterator, Set
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jaxtex.errors import InputError, StatusWarning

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
    except (ImportError, StatusWarning):  # the second where warnings are errors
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


# Outputs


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


# One run at a time writes an output. The system holds the lock, so it ends with its process, however that ends.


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


# A file for libraries that cannot bear a failed write: HDF5 crashes on one, and NumPy may not notice it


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


# The files beside a raster in which GDAL and QGIS keep its overviews, statistics, mask and place


_ENDINGS = (".aux.xml", ".ovr", ".ovr.aux.xml", ".ovr.ovr", ".msk", ".msk.ovr", ".msk.aux.xml", ".aux")
_PICTURES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".bmp", ".gif")
_ERDAS_TAG = b"EHFA_HEADER_TAG"
_ERDAS_HEADER = 2**16  # bytes within which a pyramid file names the raster that it belongs to


def sidecars(path: Path) -> list[Path]:
    """Those that exist."""
    return _existing(_own(path) + _by_stem(path)) + _erdas_pyramids(path)


def stale_sidecars(path: Path) -> list[Path]:
    """Those that would describe the old raster once `path` is written anew. A link has some under each name."""
    stale = []
    for name in dict.fromkeys([path, path.resolve()] if path.is_symlink() else [path]):
        stale += _existing(_own(name)) + _erdas_pyramids(name)
        if name.exists() and (placing := _existing(_by_stem(name))):
            namesakes = set(name.parent.glob(f"{glob.escape(name.stem)}.*")) - {name}
            shared = {file for other in namesakes for file in _existing(_by_stem(other))}
            stale += [file for file in placing if file not in shared]
    return stale


def world_files(path: Path) -> list[Path]:
    """Those that exist: scene.wld, scene.tifw and scene.tfw. Beside scene.TIF there may also be scene.TIFw."""
    endings = dict.fromkeys((*_world_endings(path.suffix), *_world_endings(path.suffix.lower())))
    return _existing([(str(path.with_suffix("")), ending) for ending in endings])


def _world_endings(suffix: str) -> tuple[str, ...]:
    return ".wld", f"{suffix}w", f"{suffix[:2]}{suffix[-1:]}w"


def _own(path: Path) -> list[tuple[str, str]]:
    return [(str(path), ending) for ending in _ENDINGS]


def _by_stem(path: Path) -> list[tuple[str, str]]:
    """World files and RPCs, which scene.tif and scene.png may share."""
    if (suffix := path.suffix.lower()) not in _PICTURES:
        return []
    return [(str(path.with_suffix("")), ending) for ending in (*_world_endings(suffix), ".rpb", "_rpc.txt")]


def _existing(names: list[tuple[str, str]]) -> list[Path]:
    found = []
    for start, ending in names:
        for file in (Path(start + ending), Path(start + ending.upper())):
            with suppress(OSError):  # such as a name that has grown too long
                found += [file] * file.is_file()
    return found


def _erdas_pyramids(path: Path) -> list[Path]:
    """scene.aux may as well belong to another raster, or to LaTeX."""
    with suppress(OSError, ValueError), path.with_suffix(".aux").open("rb") as file:
        start = file.read(_ERDAS_HEADER)
        if start.startswith(_ERDAS_TAG) and path.name.encode(errors="replace") + b"\0" in start:
            return [path.with_suffix(".aux")]
    return []
