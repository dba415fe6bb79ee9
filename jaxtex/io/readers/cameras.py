"""The files of high-speed and PIV cameras, frame by frame: Phantom CINE, Photron MRAW and DaVis IM7."""

import re
from collections.abc import Callable
from contextlib import closing
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from jaxtex.data.images import with_missing
from jaxtex.data.units import metres
from jaxtex.errors import InputError
from jaxtex.io.paths import first_bytes
from jaxtex.io.readers.bands import to_grey
from jaxtex.io.readers.cells import decode
from jaxtex.io.readers.request import Request, from_extra, without_warnings
from jaxtex.io.times import Recording

CINE_SIGNATURE = rb"CI\x2c\0"
PHOTRON_HEADERS = (".cihx", ".cih")
_MICROSECOND = 1e-6


class Camera(NamedTuple):
    survey: Callable[[Request], Recording]
    read_frame: Callable[[Request, int], np.ndarray]


def camera_of(path: Path) -> Camera | None:
    """Raw pixels and DaVis's files have no signature."""
    if path.is_dir():
        return None
    if re.match(CINE_SIGNATURE, first_bytes(path)):
        return Camera(_survey_cine, _read_cine)
    if path.suffix.lower() in (".mraw", *PHOTRON_HEADERS):
        return Camera(_survey_mraw, _read_mraw)
    return Camera(_survey_im7, _read_im7) if path.suffix.lower() in (".im7", ".imx") else None


def _kept(load: Callable[[Path], Any]) -> Callable[[Path], Any]:
    """For the next frames of the same file, while that stays unchanged."""
    cached = lru_cache(maxsize=2)(lambda path, size, modified: load(path))
    return lambda path: cached(path, path.stat().st_size, path.stat().st_mtime_ns)


def _whole_frames(stated: int, found: int) -> list[str]:
    if not found:
        raise ValueError("it has no whole frame")
    return [f"it should have {stated} frames and has {found}, so it may be cut short"] * (found < stated)


# Phantom. Its "pixels a metre" are those of the sensor, so it gives no scale.


def _open_cine(path: Path) -> Any:
    with without_warnings("pims"):
        return from_extra("pims", "cameras", "a Phantom file").Cine(str(path))


def _survey_cine(request: Request) -> Recording:
    with closing(_open_cine(request.path)) as cine:
        if cine.compression:
            raise InputError(
                "its pixels are compressed, or raw colour. Save it from PCC as an interpolated Cine, or as TIFF."
            )
        ends = np.add(cine.image_locations, cine.bitmapinfo_dict["bi_image_size"])
        count, stamps = int(np.sum(ends < request.path.stat().st_size)), cine.frame_time_stamps
        times = [moment.timestamp() - stamps[0][0].timestamp() + fraction for moment, fraction in stamps[:count]]
        return Recording(count, times, _MICROSECOND, in_seconds=True, doubts=_whole_frames(len(cine), count))


_cine = _kept(_open_cine)


def _read_cine(request: Request, index: int) -> np.ndarray:
    cine = _cine(request.path)
    request.check_size(cine.frame_shape)
    return _grey(np.array(cine[index]), request.band)


def _grey(pixels: np.ndarray, band: int | None) -> np.ndarray:
    if pixels.ndim == 2 and band not in (None, 1):
        raise InputError(f"it is grey, so it has no band {band}. Leave the band out.")
    return pixels if pixels.ndim == 2 else to_grey(pixels, band)


# Photron: raw pixels, and a header beside them


class _Photron(NamedTuple):
    pixels: Path
    shape: tuple[int, int]
    bits: int
    stated: int  # frames
    step: float  # seconds

    @property
    def frame_bytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.bits // 8


def _beside(path: Path, suffixes: tuple[str, ...], role: str) -> Path:
    names = [path.with_suffix(spelt) for suffix in suffixes for spelt in (suffix, suffix.upper())]
    if not (found := [path] if path.suffix.lower() in suffixes else [name for name in names if name.is_file()]):
        raise InputError(
            f"its {role}, {' or '.join(name.name for name in names[::2])}, is missing. Put it beside this file."
        )
    return found[0]


def _pymraw() -> Any:
    return from_extra("pyMRAW", "cameras", "a Photron file")


@_kept
def _photron(header: Path) -> _Photron:
    text = header.read_bytes()
    with TemporaryDirectory() as folder:  # pyMRAW knows one encoding, and suffixes in small letters only
        plain = Path(folder, "header").with_suffix(header.suffix.lower())
        lines = (decode(text) or text.decode(errors="ignore")).splitlines()
        plain.write_text("\n".join(map(str.rstrip, lines)), "ascii", errors="ignore")
        facts = _pymraw().get_cih(str(plain))
    if missing := {"Image Height", "Image Width", "Color Bit", "Total Frame", "Record Rate(fps)"} - facts.keys():
        raise ValueError(f"{header.name} gives no {min(missing)}")
    if str(facts.get("File Format", "mraw")).lower() != "mraw":
        raise InputError(f"it describes {facts['File Format']} files. Name those instead.")
    if facts["Color Bit"] not in (8, 12, 16):
        raise InputError("it is in colour, which pyMRAW does not read. Export it from PFV as TIFF.")
    # pyMRAW does not pass this on, though a file may hold only every 1000th frame that was recorded.
    skip = re.search(rb"<skipFrame>\s*(\d+)", text)
    step = max(int(skip[1] if skip else facts.get("Save Step", 1)), 1) / float(facts["Record Rate(fps)"])
    shape = facts["Image Height"], facts["Image Width"]
    return _Photron(
        _beside(header, (".mraw",), "file of pixels"), shape, facts["Color Bit"], facts["Total Frame"], step
    )


def _survey_mraw(request: Request) -> Recording:
    file = _photron(_beside(request.path, PHOTRON_HEADERS, "header"))
    count = min(file.stated, file.pixels.stat().st_size // file.frame_bytes)
    times = [index * file.step for index in range(count)]
    return Recording(count, times, in_seconds=True, doubts=_whole_frames(file.stated, count))


def _read_mraw(request: Request, index: int) -> np.ndarray:
    file = _photron(_beside(request.path, PHOTRON_HEADERS, "header"))
    request.check_size(file.shape)
    if file.bits == 12:  # `load_images` would unpack the whole film
        packed = np.memmap(file.pixels, np.uint8, "r", index * file.frame_bytes, file.frame_bytes)
        return _grey(_pymraw().nb_read_uint12(packed).reshape(file.shape), request.band)
    film = _pymraw().load_images(str(file.pixels), *file.shape, index + 1, file.bits, roll_axis=False)
    return _grey(np.array(film[index]), request.band)


# DaVis


@_kept
def _buffer(path: Path) -> Any:
    buffer = from_extra("lvpyio", "davis", "a DaVis file").read_buffer(str(path))
    # lvpyio reads a file that is cut short without a word. DaVis writes its attributes after the pixels.
    if buffer.attributes.keys() <= {"LoadFile", "_Header_PackType"}:
        raise ValueError("the attributes at its end are missing")
    return buffer


def _davis_frames(request: Request) -> list[Any]:
    """Those of one camera. The two frames of camera 1 are called 1A and 1B."""
    cameras: dict[str, list[Any]] = {}
    for frame in _buffer(request.path).frames:
        if not hasattr(frame, "images"):
            raise InputError("it holds vectors, and no images. Name the camera's own files.")
        cameras.setdefault(re.sub(r"(?<=\d)[AB]\b", "", str(frame.attributes.get("CameraName"))), []).append(frame)
    if (request.band is None and len(cameras) > 1) or (request.band or 1) > len(cameras):
        count = f"{len(cameras)} camera{'s' * (len(cameras) > 1)}"
        raise InputError(f"it holds the frames of {count}. Pick one with --band, counting from 1.")
    return list(cameras.values())[(request.band or 1) - 1]


def _survey_im7(request: Request) -> Recording:
    frames = _davis_frames(request)
    # The start of the shot, and the delay of each frame within it.
    parts = [[frame.attributes.get(name) for name in ("AcqTimeSeries", "Acq.Time")] for frame in frames]
    times = [_MICROSECOND * sum(map(_microseconds, one)) for one in parts]
    sides = [
        abs(axis.slope) * (metres(axis.unit.strip("[]")) or 0) for axis in (frames[0].scales.x, frames[0].scales.y)
    ]
    is_square = bool(np.isclose(sides[0], sides[1], rtol=1e-3, atol=0))
    doubts = ["its pixels are not square, so its scale is not used. Give a --calibration"] * (not is_square)
    size = float(f"{sides[0]:.7g}") if is_square else 0
    return Recording(len(frames), times, in_seconds=True, shares_clock=True, pixel_size=size or None, doubts=doubts)


def _microseconds(value: Any) -> float:
    """A number, or a text such as "500 µs". NaN in any other unit."""
    if not isinstance(value, str):
        return 0.0 if value is None else float(np.ravel(value)[0])
    return float(found[1]) if (found := re.fullmatch(r"\s*([-+\d.e]+)\s*(?:[^mn\d\s]s)?\s*", value)) else np.nan


def _read_im7(request: Request, index: int) -> np.ndarray:
    frame = _davis_frames(request)[index]
    request.check_size(frame.shape)
    return with_missing(np.array(frame.images[0]), frame.masks[0] == 0)
