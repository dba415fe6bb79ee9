"""PNG and JPEG."""

from pathlib import Path

import numpy as np

from jaxtex.io.bands import to_grey


def read_png(path: Path, band: int | None) -> np.ndarray:
    import imagecodecs  # Pillow silently reduces 16-bit colour to 8 bits

    return to_grey(np.atleast_3d(imagecodecs.png_decode(path.read_bytes())), band)


def read_photograph(path: Path, band: int | None) -> np.ndarray:
    from PIL import Image, ImageOps

    with Image.open(path) as file:
        upright = ImageOps.exif_transpose(file)
        return to_grey(np.atleast_3d(np.asarray(upright if upright.mode == "L" else upright.convert("RGB"))), band)
