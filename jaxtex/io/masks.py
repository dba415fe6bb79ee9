"""Read a mask, however it was drawn."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from jaxtex.io.paths import PathArgument, first_bytes, reading
from jaxtex.io.reading import read_image
from jaxtex.io.sources import TIFF_SIGNATURE

_TIFF_ALPHA = {1, 2}  # kinds of extra sample


def read_mask(path: PathArgument) -> xr.DataArray:
    """True where pixels are to be ignored, with the file's coordinates. The pages of a stack stay a dimension.

    On a transparent layer that is whatever was painted, in any colour. Otherwise it is every value but 0. Pixels that
    the file calls missing are ignored too, unless it holds no 0: then they are its background, as with nodata 0.
    """
    image = read_image(path)
    if "band" in image.dims:  # the colours of a raster
        image = image.isel(band=0, drop=True).copy(data=abs(image.astype(float)).max("band").values)
    return as_mask(image, bool(image.isnull().any()) and has_transparency(Path(path)))


def as_mask(image: xr.DataArray, transparent: bool) -> xr.DataArray:
    """`transparent` says that the missing pixels of `image` are those that were left unpainted."""
    missing, zero = np.isnan(image.values), image.values == 0
    # A picture that is mostly opaque black is no layer of paint, even if a corner of it is transparent.
    is_layer = transparent and missing.any() and (zero.mean() <= 0.5 or (zero | missing).all())
    mask = image.copy(data=~missing if is_layer or not zero.any() else ~zero)
    mask.attrs.pop("units", None)
    return mask


def has_transparency(path: Path) -> bool:
    start = b"" if path.is_dir() else first_bytes(path)
    with reading(path):
        if re.match(TIFF_SIGNATURE, start):
            import tifffile

            with tifffile.TiffFile(path) as file:
                return bool(_TIFF_ALPHA & set(file.pages.first.extrasamples))
        if re.match(rb"\x89PNG|GIF8|RIFF.{4}WEBP|BM", start, re.DOTALL):
            from PIL import Image

            with Image.open(path) as picture:
                return picture.has_transparency_data
    return False
