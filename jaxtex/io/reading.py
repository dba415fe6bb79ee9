"""Pick a reader by the content of a file."""

import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from jaxtex.errors import InputError
from jaxtex.images import as_data_array
from jaxtex.io import gdal
from jaxtex.io.readers import arrays, hdf5, medical, photographs, text_cells
from jaxtex.io.readers.bands import with_bands
from jaxtex.io.readers.missing import without_nodata
from jaxtex.io.readers.rasters import read_raster
from jaxtex.io.readers.request import Request
from jaxtex.io.readers.text_grids import read_text_grid
from jaxtex.io.readers.tiff import read_tiff
from jaxtex.io.readers.windows import stays_in_file
from jaxtex.paths import PathArgument, first_bytes, reading

_Reader = Callable[[Request], xr.DataArray | np.ndarray]

_NIFTI = rb".{344}n\+1\0|.{4}n\+2\0"
# A signature, its reader, and the GDAL driver that takes over when a world file lies beside the picture.
_FORMATS: list[tuple[bytes, _Reader, str | None]] = [
    (rb".{128}DICM", medical.read_dicom, None),  # its preamble may be a TIFF header
    (rb"\x89PNG", photographs.read_png, "PNG"),
    (rb"\xff\xd8\xff", photographs.pillow_reader("Jpeg"), "JPEG"),
    (rb"II[*+]\0|MM\0[*+]", read_tiff, "GTiff"),
    (rb"\x93NUMPY", arrays.read_npy, None),
    (rb"PK\x03\x04", arrays.read_npz, None),
    (rb"MATLAB.{118}\0\x02IM", arrays.read_matlab_73, None),
    (rb"MATLAB.{118}(?:\0\x01IM|\x01\0MI)", arrays.read_matlab_5, None),
    (rb"CDF[\x01\x02]", hdf5.read_netcdf_3, None),
    (rb"(?:.{512}|.{1024}|.{2048})?\x89HDF\r\n", hdf5.read_hdf5, None),
    (_NIFTI, medical.read_nifti, None),
    (rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0", photographs.pillow_reader("Bmp"), "BMP"),
    (rb"GIF8[79]a", photographs.pillow_reader("Gif"), "GIF"),
    (rb"RIFF.{4}WEBP", photographs.pillow_reader("WebP"), None),
    (rb"P[2356]\s+(?:#|\d+\s)", photographs.read_netpbm, None),
    (rb"P[14f]\s+(?:#|\d+\s)", photographs.pillow_reader("Ppm"), None),
]
# These would claim a text grid: by its first three columns, or by the header of another file with the same stem.
_GREEDY_DRIVERS = ("XYZ", "EHdr", "ENVI", "GenBin", "ISCE", "PAux", "ROI_PAC")


def read_image(
    path: PathArgument,
    *,
    band: int | None = None,
    variable: str | None = None,
    max_pixels: float | None = None,
    lazy: bool = False,
    nodata: float | None = None,
) -> xr.DataArray:
    """Read a file as physical values at full bit depth, shaped `(..., y, x)`, with NaN for missing pixels.

    It reads TIFF, GeoTIFF and GDAL's other rasters, PNG, JPEG, BMP, PGM, NetCDF, HDF5, NPY, NPZ, MATLAB, text grids,
    DICOM and NIfTI, and tells them by content. A colour photograph becomes its Rec. 601 luminance; the bands of a
    raster stay bands. The file's georeferencing or pixel size becomes coordinates. A path is never opened as a URL.

    Args:
        band: One band or colour, counting from 1.
        variable: The image to read from a file that holds several.
        max_pixels: The most values to load. By default `JAXTEX_MAX_PIXELS` from the environment, or else 10⁹.
        lazy: Leave a large raster, grey TIFF, NetCDF, HDF5 or NPY file on disk, whatever its size. A map then reads
            it by windows, and so does indexing.
        nodata: A value that marks missing pixels, for a file that does not declare it.

    Raises:
        InputError: The file is missing, damaged, ambiguous, too large or no image.
    """
    path = Path(path)
    request = Request.checked(path, band, variable, max_pixels, lazy, nodata)
    with reading(path):
        driver = gdal.driver_for(request.path) if path.is_dir() else None  # such as an ArcInfo grid
    start = b"" if driver else first_bytes(path)
    with reading(path):
        reader = partial(read_raster, driver=driver) if driver else _reader_for(start, request.path)
        image = without_nodata(as_data_array(reader(request)), request)
    image.encoding |= {"source": str(path.resolve()), "by_windows": stays_in_file(request, image.shape)}
    return image


def _reader_for(start: bytes, path: Path) -> _Reader:
    for signature, reader, driver in _FORMATS:
        if re.match(signature, start, re.DOTALL):
            return (
                partial(read_raster, driver=driver) if driver and gdal.is_placed_by_a_sidecar(path, driver) else reader
            )
    with suppress(zlib.error):
        if re.match(_NIFTI, zlib.decompressobj(wbits=31).decompress(start, 352), re.DOTALL):
            return medical.read_nifti
    text = text_cells.decode(start)
    is_grid = text and len(re.findall(r"[-\d\s.,;]", text)) > len(text) / 2  # raw 8-bit pixels can look like text
    skipped = () if path.suffix.lower() == ".xyz" else _GREEDY_DRIVERS if is_grid else ("XYZ",)
    if driver := gdal.driver_for(path, without=skipped):
        return partial(read_raster, driver=driver)
    if text is not None:
        return lambda request: with_bands(read_text_grid(request), request.band)
    if re.match(rb"[\x02\x08]\0[\0-\x16]\0", start):  # DICOM with no preamble
        return medical.read_dicom
    raise InputError("this is no image in a format that jaxtex or GDAL reads.")
