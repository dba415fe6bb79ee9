"""PNG, JPEG, BMP, GIF, WebP and the Netpbm formats."""

import re
import struct
from collections.abc import Callable
from importlib import import_module

import numpy as np

from jaxtex.errors import InputError
from jaxtex.io.readers.bands import to_grey
from jaxtex.io.readers.request import Request

_ORIENTATION_TAG = 0x0112
_GAP = rb"(?:\s|#[^\r\n]*+)++"
_NETPBM_HEADER = re.compile(rb"P([2356])" + (_GAP + rb"(\d+)") * 3 + rb"\s")


def read_png(request: Request) -> np.ndarray:
    import imagecodecs  # Pillow silently reduces 16-bit colour to 8 bits
    from PIL import Image

    request.refuse_variable()
    data = request.path.read_bytes()
    width, height = struct.unpack_from(">II", data, 16)
    request.check_size((height, width))
    chunks = _png_chunks(data)
    frames = struct.unpack_from(">I", chunks[b"acTL"]) if b"acTL" in chunks else ()
    request.check_size((*frames, height, width))
    samples = (imagecodecs.apng_decode if frames else imagecodecs.png_decode)(data)
    exif = Image.Exif()
    exif.load(bytes(chunks.get(b"eXIf", b"")))
    return _upright(to_grey(samples.reshape(*frames, height, width, -1), request.band), exif.get(_ORIENTATION_TAG))


def pillow_reader(plugin: str) -> Callable[[Request], np.ndarray]:
    def read(request: Request) -> np.ndarray:
        request.refuse_variable()
        # `Image.open` would apply Pillow's own size limit, which is a global setting, in place of ours.
        with getattr(import_module(f"PIL.{plugin}ImagePlugin"), f"{plugin}ImageFile")(request.path) as file:
            request.check_size(file.size[::-1])
            count = getattr(file, "n_frames", 1)
            request.check_size((count, *file.size[::-1]))
            frames = []
            for index in range(count):
                file.seek(index)
                mode = "RGBA" if file.has_transparency_data else file.mode if file.mode in ("L", "F") else "RGB"
                frames.append(to_grey(np.atleast_3d(np.asarray(file.convert(mode))), request.band))
            return _upright(np.stack(frames) if count > 1 else frames[0], file.getexif().get(_ORIENTATION_TAG))

    return read


def read_netpbm(request: Request) -> np.ndarray:
    """PGM and PPM with their stored values. Pillow would stretch a 12-bit camera's counts over 16 bits."""
    request.refuse_variable()
    data = request.path.read_bytes()
    if (header := _NETPBM_HEADER.match(data)) is None:
        raise ValueError("the header is incomplete")
    kind, width, height, highest = map(int, header.groups())
    request.check_size((height, width))
    colours, dtype = 3 if kind in (3, 6) else 1, np.dtype(">u2" if highest > 255 else "u1")
    body = data[header.end() :]
    samples = np.frombuffer(body, dtype, len(body) // dtype.itemsize) if kind >= 5 else np.array(body.split(), dtype)
    if samples.size > (count := height * width * colours) and body[count * dtype.itemsize :].lstrip()[:1] == b"P":
        raise InputError("it holds several pictures, one after another. Save them as a multi-page TIFF.")
    return to_grey(samples[:count].reshape(height, width, colours), request.band)


def _png_chunks(data: bytes) -> dict[bytes, memoryview]:
    chunks, start = {}, 8
    while b"IEND" not in chunks:
        if start + 12 > len(data):
            raise ValueError("it has no end mark")
        length, kind = struct.unpack_from(">I4s", data, start)
        chunks[kind] = memoryview(data)[start + 8 : start + 8 + length]
        start += length + 12
    return chunks


def _upright(pixels: np.ndarray, orientation: object) -> np.ndarray:
    """Undo the eight orientations of EXIF."""
    if orientation in (5, 6, 7, 8):
        pixels = np.swapaxes(pixels, -1, -2)
    return pixels[..., :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]
