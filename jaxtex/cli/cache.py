"""JAX's cache of compiled code on disk, which spares later runs the compilation."""

import glob
import os
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path

_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_MOST_BYTES = 500_000_000
_TROUBLE = re.compile(r"Error (?:reading|writing) persistent compilation cache entry for '(.*?)': ")
_COMPRESSIONS = ("zlib", "compression.zstd", "zstandard")  # JAX uses the best that is installed


def keep_compiled_code() -> None:
    """Turn the cache on. JAX reads these settings when it is imported."""
    if os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "").lower() in ("0", "f", "false", "n", "no", "off"):
        return
    own = "*-program"  # in a folder of the user's, JAX's entries may be those of other programs
    if _FOLDER not in os.environ:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxtex"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):  # no home to write in: slower, and otherwise the same
            return
        if not os.access(folder, os.W_OK):
            return
        os.environ[_FOLDER], own = str(folder), "*-*"
    _prune(Path(os.environ[_FOLDER]), own)
    os.environ.setdefault("JAXTEX_PROGRAMS", os.environ[_FOLDER])  # see jaxtex.engine.programs
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def _prune(folder: Path, pattern: str) -> None:
    """Remove the entries that have lain unused for longest."""
    with suppress(OSError):  # another run is at it too
        entries, kept = [(entry.stat(), entry) for entry in folder.glob(pattern)], 0
        for status, entry in sorted(entries, key=lambda both: -max(both[0].st_atime, both[0].st_mtime)):
            if (kept := kept + status.st_size) > _MOST_BYTES:
                entry.unlink()


def route_warnings(receive: Callable[[str], object]) -> None:
    """Hand warnings to `receive`, but for those about the cache, which is mended instead.

    A full disk or a kill leaves an entry cut short, and JAX never replaces one. It warns before it compiles the
    function again, so an entry that is removed at that moment is written anew by the same run.
    """

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if trouble := _TROUBLE.match(str(message)):
            _remove_damaged(trouble[1])
        else:
            receive(str(message))

    warnings.showwarning = show


def _remove_damaged(function: str) -> None:
    """The warning names the function, which has an entry for each shape."""
    for entry in Path(os.environ[_FOLDER]).glob(f"{glob.escape(function)}-*-cache") if _FOLDER in os.environ else ():
        with suppress(OSError):
            if not _is_whole(entry.read_bytes()):
                entry.unlink()


def _is_whole(entry: bytes) -> bool:
    for module in _COMPRESSIONS:
        with suppress(Exception):  # each has an error class of its own, if it is there at all
            return bool(import_module(module).decompress(entry))
    return False
