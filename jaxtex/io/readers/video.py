"""MP4, MOV, AVI and Matroska videos, frame by frame."""

import re
import threading
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from jaxtex.errors import InputError
from jaxtex.io.paths import first_bytes
from jaxtex.io.readers.bands import to_grey
from jaxtex.io.readers.request import Request, from_extra
from jaxtex.io.times import Recording

# FFmpeg is told the container. Left to guess, it would also follow playlists to other files and hosts.
_CONTAINERS = {
    rb".{4}(?:ftyp(?!avi[fs]|hei[cx]|mif1)|moov|mdat|wide)": "mov",
    rb"RIFF.{4}AVI ": "avi",
    rb"\x1a\x45\xdf\xa3": "matroska",
}
_OBLONG = 0.005  # scaling a video to an even size leaves its pixels off square by less

_lock = threading.Lock()


def container_of(path: Path) -> str | None:
    start = b"" if path.is_dir() else first_bytes(path)
    return next((name for signature, name in _CONTAINERS.items() if re.match(signature, start, re.DOTALL)), None)


def survey(request: Request) -> Recording:
    """Count and time the frames, and decode only the first."""
    with _opened(request.path) as (container, stream):
        packets = [(packet.pts, packet.is_discard) for packet in container.demux(stream) if packet.size]
        stated, rate = stream.frames, stream.average_rate or stream.guessed_rate
        aspect = stream.sample_aspect_ratio or stream.codec_context.sample_aspect_ratio or 1
        tick = float(stream.time_base or 1)
    stamps = [stamp for stamp, is_cut in packets if not is_cut]
    times = None if None in stamps else [tick * stamp for stamp in sorted(stamps)]
    doubts = []
    # AVI counts a dropped frame too.
    if len(packets) < stated and not (times and rate and (times[-1] - times[0]) * rate + 1.5 > stated):
        doubts.append(f"it should have {stated} frames and has {len(packets)}, so it may be cut short")
    if abs(aspect - 1) > _OBLONG:
        doubts.append(
            f"its pixels are stored {float(aspect):.3g} times as wide as high, so u and v have different scales. "
            "Give a --calibration"
        )
    with closing(_decoded(request.path)) as frames:
        if getattr(next(frames, None), "interlaced_frame", False):
            doubts.append(
                "it is interlaced: its odd and even rows were taken at different times, which blurs the flow. "
                "Deinterlace it first, as with ffmpeg -vf yadif=1"
            )
    return Recording(len(stamps), times, tick, rate=float(rate) if rate else None, doubts=doubts)


def read_frame(request: Request, index: int) -> np.ndarray:
    """Decode forwards from an earlier frame. Seeking would be quicker, but it can land on a neighbouring frame."""
    facts = request.path.stat()
    with _lock:
        cursors = _cursors(request.path, facts.st_size, facts.st_mtime_ns)
        cursor = max((one for one in cursors if one.index <= index), key=lambda one: one.index, default=None)
        if cursor is None:
            cursors.sort(key=lambda one: one.index)
            cursors[0].frames.close()
            cursor = cursors[0] = _Cursor(request.path)
        frame = cursor.advance_to(index)
        request.check_size((frame.height, frame.width))
        is_deep = max(component.bits for component in frame.format.components) > 8
        if request.band is None and not (frame.format.is_rgb or frame.format.has_palette):
            pixels = frame.to_ndarray(format="gray16le" if is_deep else "gray")
        else:
            pixels = to_grey(frame.to_ndarray(format="rgb48le" if is_deep else "rgb24"), request.band)
        return _as_shown(pixels, frame.side_data.get("DISPLAYMATRIX")).copy()


def _as_shown(pixels: np.ndarray, display_matrix: Any) -> np.ndarray:
    """The matrix takes (x, y) to (ax + cy, bx + dy), which may mirror as well as turn."""
    a, b, _, c, d = (1, 0, 0, 0, 1) if display_matrix is None else np.frombuffer(bytes(display_matrix), np.int32)[:5]
    pixels, down, across = (pixels, d, a) if abs(a) >= abs(c) else (pixels.T, b, c)
    return pixels[:: -1 if down < 0 else 1, :: -1 if across < 0 else 1]


class _Cursor:
    def __init__(self, path: Path) -> None:
        self.frames, self.index, self.frame = _decoded(path), -1, None

    def advance_to(self, index: int) -> Any:
        while self.index < index:
            if (frame := next(self.frames, None)) is None:
                raise ValueError(f"nothing can be decoded after frame {self.index + 1}")
            self.frame, self.index = frame, self.index + 1
        if self.frame is None or self.frame.is_corrupt:
            raise ValueError("this frame is corrupt")
        return self.frame


@lru_cache(maxsize=2)
def _cursors(path: Path, size: int, modified: int) -> list[_Cursor]:
    """One for the first frames of pairs and one for the second, which may lie far ahead."""
    return [_Cursor(path), _Cursor(path)]


def _decoded(path: Path) -> Generator[Any, None, None]:
    with _opened(path) as (container, stream):
        yield from container.decode(stream)


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    av = from_extra("av", "video", "a video")
    with path.open("rb") as file, av.open(file, "r", format=container_of(path)) as container:
        if not container.streams.video:
            raise InputError("it holds no video. Check that this is the right file.")
        yield container, container.streams.video[0]
