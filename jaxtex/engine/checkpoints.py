"""A folder of finished steps, from which the same command resumes."""

import hashlib
import json
import shutil
import zipfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxtex.errors import InputError
from jaxtex.io.paths import replacing

UNFINISHED = ".unfinished"  # ends the name of the folder

_MARK = "settings.json"
_JOB = "jaxtex_job"  # in each step: a digest of the settings, for disks on which no lock keeps two runs apart


class Checkpoints:
    """The folder appears with the first finished step. It serves one job of one release, and is no file format."""

    def __init__(self, folder: Path, settings: Mapping[str, Any]) -> None:
        self.folder = folder
        self._unwritten: dict[str, str] = {}
        self._steps: set[str] = set()
        self._job = hashlib.sha256(json.dumps(settings, default=str, sort_keys=True).encode()).hexdigest()
        if not self.has_steps:  # whatever is there binds this run to nothing
            self.remove()
        self.resumed = self._is_ours()
        if folder.exists() and not self.resumed and (folder.is_file() or any(folder.glob("[!.]*"))):
            raise InputError(f"{folder}: jaxtex needs this name for unfinished work. Move or delete what is there.")
        self._expect(_MARK, {**settings, _JOB: None}, "the setting {} has changed")

    @property
    def has_steps(self) -> bool:
        return self.folder.is_dir() and any(self.folder.glob("[!.]*.npz"))

    def expect_files(self, label: str, paths: Iterable[Path]) -> None:
        """Refuse to go on if any of these differs from what the kept steps were computed from."""
        if stamps := {str(path): stamp(path) for path in paths}:
            self._expect(f"{label}.json", stamps, "the input {} has changed")

    def arrays(self, name: str) -> dict[str, np.ndarray] | None:
        """A step that a power cut damaged fails its checksum, and is computed again."""
        with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), np.load(self.folder / f"{name}.npz") as kept:
            arrays = dict(kept)
            return arrays if str(arrays.pop(_JOB, "")) == self._job else None
        return None

    def keep_arrays(self, name: str, arrays: Mapping[str, Any]) -> None:
        self.folder.mkdir(exist_ok=True)
        for label, text in list(self._unwritten.items()):
            with replacing(self.folder / label) as path:
                path.write_text(text, encoding="utf-8")
            del self._unwritten[label]
        with replacing(self.folder / f"{name}.npz") as path:
            np.savez(path, **{**arrays, _JOB: np.array(self._job)})
        self._steps.add(name)

    def drop(self, prefix: str) -> None:
        """Delete the steps of the job named `prefix`, once a later record stands for them."""
        for name in [name for name in self._steps if name.startswith(f"{prefix}-")]:
            (self.folder / f"{name}.npz").unlink(missing_ok=True)
        self._steps.clear()

    def remove(self) -> None:
        if self._is_ours():
            shutil.rmtree(self.folder)
        with suppress(OSError):  # an empty one, from a run that had no room even for its settings
            self.folder.rmdir()

    def _is_ours(self) -> bool:
        """Other programs have a settings.json too."""
        with suppress(OSError):
            return f'"{_JOB}": null'.encode() in (self.folder / _MARK).read_bytes()
        return False

    def _expect(self, name: str, facts: Mapping[str, Any], change: str) -> None:
        text = json.dumps(facts, default=str)
        if not (self.folder / name).exists():
            self._unwritten[name] = text
            return
        try:
            before, now = json.loads((self.folder / name).read_text(encoding="utf-8")), json.loads(text)
            changes = [change.format(key) for key in {**now, **before} if before.get(key) != now.get(key)]
        except ValueError:
            changes = [f"its {name} is damaged"]
        if changes:
            raise InputError(
                f"Cannot resume from {self.folder}: {changes[0]}. "
                "Repeat the first command on the same input, or delete that folder to start anew."
            )


def stamp(path: Path) -> list[tuple[int, int, int]]:
    """The change time also moves when a tool keeps a file's size and modification time."""
    files = sorted(file for file in path.rglob("*") if _is_data(file.relative_to(path))) if path.is_dir() else [path]
    return [(facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns) for facts in (f.stat() for f in files if f.is_file())]


def _is_data(name: Path) -> bool:
    """An output may go into the folder that is read, and its lock and checkpoints with it."""
    return not any(part.startswith(".") or part.endswith(UNFINISHED) for part in name.parts)
