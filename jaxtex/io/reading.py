"""Pick a reader by the content of a file."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr

from jaxtex import arguments
from jaxtex.errors import InputError
from jaxtex.images import as_data_array
from jaxtex.io.photographs import read_photograph, read_png
from jaxtex.io.tiff import read_tiff
from jaxtex.paths import PathArgument, first_bytes, reading


def read_image(path: PathArgument, *, band: int | None = None, variable: str | None = None) -> xr.DataArray:
    """Read a PNG, JPEG, TIFF, GeoTIFF or NPY file at full bit depth, as `(..., y, x)` with NaN for missing pixels.

    A colour photograph becomes its Rec. 601 luminance; the bands of a GeoTIFF stay bands. `band` picks one band or
    colour, counting from 1.

    Raises:
        InputError: The file is missing, damaged or no image.
    """
    path = Path(path)
    band = None if band is None else arguments.whole_number("band", band, minimum=1)
    start = first_bytes(path)
    with reading(path):
        reader = next((reader for signatures, reader in _READERS if start.startswith(signatures)), None)
        if reader is None:
            raise InputError("this is no PNG, JPEG, TIFF or NPY file.")
        image = as_data_array(reader(path, band))
    image.encoding["source"] = str(path.resolve())
    return image


def _read_npy(path: Path, band: int | None) -> np.ndarray:
    if band not in (None, 1):
        raise InputError("an NPY file has no bands.")
    try:
        return np.load(path, allow_pickle=False)
    except ValueError as error:
        if "allow_pickle" in str(error):
            raise InputError("the file holds Python objects, not numbers.") from error
        raise


_READERS: list[tuple[tuple[bytes, ...], Callable[[Path, int | None], xr.DataArray | np.ndarray]]] = [
    ((b"\x89PNG",), read_png),
    ((b"\xff\xd8\xff",), read_photograph),
    ((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), read_tiff),
    ((b"\x93NUMPY",), _read_npy),
]
