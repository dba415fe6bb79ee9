"""PNG, JPEG, BMP, GIF, WebP and the Netpbm formats."""

import re
import struct
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module

import numpy as np

from jaxtex.errors import InputError
from jaxtex.io.readers.bands import ORIENTATION_TAG, to_grey, upright
from jaxtex.io.readers.request import Request, captured_log, without_warnings

_JPEG_FRAMES = {*range(0xC0, 0xD0), 0xF7} - {0xC4, 0xC8, 0xCC}  # the marks that give the size and the kind of coding
_GAP = rb"(?:\s|#[^\r\n]*+)++"
_NETPBM_HEADER = re.compile(rb"P([2356])" + (_GAP + rb"(\d+)") * 3 + rb"\s")


def read_png(request: Request) -> np.ndarray:
    import imagecodecs  # Pillow silently reduces 16-bit colour to 8 bits

    request.refuse_variable()
    data = request.path.read_bytes()
    width, height = struct.unpack_from(">II", data, 16)
    request.check_size((height, width))
    chunks = _png_chunks(data)
    frames = struct.unpack_from(">I", chunks[b"acTL"]) if b"acTL" in chunks else ()
    request.check_size((*frames, height, width))
    with captured_log("imagecodecs"):  # libpng remarks on interlacing and on colour profiles
        samples = (imagecodecs.apng_decode if frames else imagecodecs.png_decode)(data)
    grey = to_grey(samples.reshape(*frames, height, width, -1), request.band)
    return upright(grey, _orientation(bytes(chunks[b"eXIf"]))) if b"eXIf" in chunks else grey


def read_jpeg(request: Request) -> np.ndarray:
    """Pillow knows neither 12-bit nor lossless JPEG, which medical and scientific cameras write."""
    data, start = request.path.read_bytes(), 2
    while (start := data.index(0xFF, start)) and data[start + 1] not in _JPEG_FRAMES:
        start += 1 if data[start + 1] in (0, 0xFF) else 2 + int.from_bytes(data[start + 2 : start + 4])
    bits, height, width = struct.unpack_from(">BHH", data, start + 4)
    if bits == 8 and data[start + 1] in (0xC0, 0xC1, 0xC2):
        return pillow_reader("Jpeg")(request)
    import imagecodecs

    request.refuse_variable()
    request.check_size((height, width))
    if b"\xff\xd9" not in data[start:]:
        raise ValueError("it has no end mark")
    decode = imagecodecs.jpegls_decode if data[start + 1] == 0xF7 else imagecodecs.jpeg_decode
    return to_grey(decode(data).reshape(height, width, -1), request.band)


def pillow_reader(plugin: str) -> Callable[[Request], np.ndarray]:
    def read(request: Request) -> np.ndarray:
        request.refuse_variable()
        # `Image.open` would apply Pillow's own size limit, which is a global setting, in place of ours.
        opener = getattr(import_module(f"PIL.{plugin}ImagePlugin"), f"{plugin}ImageFile")
        with without_warnings("PIL"), opener(request.path) as file:
            request.check_size(file.size[::-1])
            count = getattr(file, "n_frames", 1)
            request.check_size((count, *file.size[::-1]))
            frames = []
            for index in range(count):
                file.seek(index)
                mode = "RGBA" if file.has_transparency_data else file.mode if file.mode in ("L", "F") else "RGB"
                frames.append(to_grey(np.atleast_3d(np.asarray(file.convert(mode))), request.band))
            return upright(np.stack(frames) if count > 1 else frames[0], file.getexif().get(ORIENTATION_TAG))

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


def _orientation(data: bytes) -> object:
    from PIL import Image

    exif = Image.Exif()
    with without_warnings("PIL"), suppress(SyntaxError, struct.error):  # the pixels are sound all the same
        exif.load(data)
        return exif.get(ORIENTATION_TAG)
    return None


def _png_chunks(data: bytes) -> dict[bytes, memoryview]:
    chunks, start = {}, 8
    while b"IEND" not in chunks:
        if start + 12 > len(data):
            raise ValueError("it has no end mark")
        length, kind = struct.unpack_from(">I4s", data, start)
        chunks[kind] = memoryview(data)[start + 8 : start + 8 + length]
        start += length + 12
    return chunks
