"""Write results and images, and read results back."""

from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.errors import InputError
from jaxtex.images import as_data_array
from jaxtex.paths import PathArgument, check_output, file_identities, first_bytes, reading, replacing
from jaxtex.version import FORMAT_VERSION

RESULT_SUFFIXES = (".nc",)
IMAGE_SUFFIXES = (".tif", ".tiff", ".png", ".npy")


def save(result: Any, path: PathArgument) -> None:
    """Write a result as NetCDF (`.nc`), or the pixels of an image as TIFF, NPY or PNG.

    TIFF and NPY keep every value. PNG keeps 8- and 16-bit unsigned integers, and stretches other types over 16 bits.
    The file appears only once it is complete.
    """
    path = Path(path)
    is_result = isinstance(result, xr.Dataset)
    source = getattr(result, "encoding", {}).get("source")
    check_output(
        path,
        RESULT_SUFFIXES if is_result else IMAGE_SUFFIXES,
        file_identities([source] if source and not is_result else []),
    )
    with replacing(path) as temporary:
        if is_result:
            result.to_netcdf(temporary, engine="h5netcdf")
        else:
            _write_image(as_data_array(result).values, temporary)


def load(path: PathArgument) -> xr.Dataset:
    """Read a result that `save` or the command line wrote."""
    path = Path(path)
    start = first_bytes(path)
    with reading(path):
        if not start.startswith(b"\x89HDF"):
            raise InputError("this is no NetCDF-4 file. Images are read with jaxtex.read_image.")
        result = xr.load_dataset(path.resolve(), engine="h5netcdf")
        version = result.attrs.get("jaxtex_format")
        if not isinstance(version, Integral):
            raise InputError("this is no jaxtex result: it has no jaxtex_format attribute.")
        if int(version) > FORMAT_VERSION:
            raise InputError(f"it has format {version}, and this jaxtex reads up to {FORMAT_VERSION}. Upgrade jaxtex.")
    return result


def _write_image(pixels: np.ndarray, path: Path) -> None:
    if path.suffix == ".npy":
        np.save(path, pixels, allow_pickle=False)
    elif path.suffix == ".png":
        import imagecodecs

        path.write_bytes(imagecodecs.png_encode(_png_levels(pixels)))
    else:
        import tifffile

        tifffile.imwrite(path, pixels, photometric="minisblack")


def _png_levels(pixels: np.ndarray) -> np.ndarray:
    if pixels.ndim > 2 or not np.isfinite(pixels).all():
        raise InputError("A PNG holds one image with no missing pixels. Save as .tif or .npy.")
    if pixels.dtype in (np.uint8, np.uint16):
        return np.ascontiguousarray(pixels)
    shifted = pixels.astype(np.float64) - pixels.min()
    return np.round(shifted / (shifted.max() or 1) * 65535).astype(np.uint16, order="C")
