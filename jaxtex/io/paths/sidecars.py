"""The files beside a raster in which GDAL and QGIS keep its overviews, statistics, mask and place."""

import glob
from contextlib import suppress
from pathlib import Path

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
