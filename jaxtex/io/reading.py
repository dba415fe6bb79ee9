"""Pick a reader by the content of a file."""

import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from jaxtex.data.georeference import anchored
from jaxtex.data.images import as_data_array, size_text
from jaxtex.data.status import warn
from jaxtex.errors import InputError
from jaxtex.io import gdal
from jaxtex.io.paths import PathArgument, first_bytes, printable, reading
from jaxtex.io.readers import arrays, ascii_grids, cells, dicom, hdf5, photographs, rasters, surfaces, text, volumes
from jaxtex.io.readers.bands import BANDS_LAST, with_bands
from jaxtex.io.readers.planes import PLANE, STORED_DIMS, Plane, checked_plane, in_plane, plane_dims
from jaxtex.io.readers.request import Request, stays_in_file, without_nodata
from jaxtex.io.readers.tiff import read_tiff
from jaxtex.io.readers.unknown import named_refusal
from jaxtex.io.sources import HDF5_SIGNATURE

_Reader = Callable[[Request], xr.DataArray | np.ndarray]

_NIFTI = rb".{344}n\+1\0|.{4}n\+2\0"
# A signature, its reader, and the GDAL driver that takes over when a sidecar describes the picture.
_FORMATS: list[tuple[bytes, _Reader, str | None]] = [
    (dicom.SIGNATURE, dicom.read_dicom, None),  # its preamble may be a TIFF header
    (rb"\x89PNG", photographs.read_png, "PNG"),
    (rb"\xff\xd8\xff", photographs.read_jpeg, "JPEG"),
    (rb"II[*+]\0(?!.{4}CR)|MM\0[*+]", read_tiff, None),
    (rb"\x93NUMPY", arrays.read_npy, None),
    (rb"PK\x03\x04", arrays.read_npz, None),
    (rb"MATLAB.{118}\0\x02IM", arrays.read_matlab_73, None),
    (rb"MATLAB.{118}(?:\0\x01IM|\x01\0MI)", arrays.read_matlab_5, None),
    (rb"[\0\x0a\x14\x1e\x28\x32]\0{3}.{3}\0.{3}\0{5}[\x02-\x40]\0{3}[A-Za-z]\w*\0", arrays.read_matlab_5, None),  # v4
    (rb"CDF[\x01\x02]", hdf5.read_netcdf_3, None),
    (HDF5_SIGNATURE, hdf5.read_hdf5, None),
    (_NIFTI, volumes.read_nifti, None),
    (rb"NRRD000", volumes.read_nrrd, None),
    (rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0", photographs.pillow_reader("Bmp"), "BMP"),
    (rb"GIF8[79]a", photographs.pillow_reader("Gif"), "GIF"),
    (rb"RIFF.{4}WEBP", photographs.pillow_reader("WebP"), None),
    (rb"P5\s+(?:#|\d+\s)", photographs.read_netpbm, "PNM"),
    (rb"P[236]\s+(?:#|\d+\s)", photographs.read_netpbm, None),
    (rb"P[14f]\s+(?:#|\d+\s)", photographs.pillow_reader("Ppm"), None),
]
# These would claim a text grid: by the header of another file with the same stem.
_GREEDY_DRIVERS = ("EHdr", "ENVI", "GenBin", "ISCE", "PAux", "ROI_PAC")


def read_image(
    path: PathArgument,
    *,
    band: int | None = None,
    variable: str | None = None,
    max_pixels: float | None = None,
    lazy: bool = False,
    nodata: float | None = None,
    plane: str | tuple[int, int] | None = None,
) -> xr.DataArray:
    """Read a file as physical values at full bit depth, shaped `(..., y, x)`, with NaN for missing pixels.

    It reads TIFF, GeoTIFF and GDAL's other rasters, PNG, JPEG, BMP, PGM, NetCDF, HDF5, NPY, NPZ, MATLAB, text grids
    and XYZ lists, and tells them by content. The `medical` extra adds DICOM, a folder of its slices, NIfTI and NRRD;
    the `surface` extra adds the files of atomic force microscopes and profilometers. A colour photograph becomes its
    Rec. 601 luminance; the bands of a raster stay bands. The file's georeferencing or pixel size becomes coordinates.
    A path is never opened as a URL.

    Args:
        band: One band or colour, counting from 1.
        variable: The image to read from a file that holds several.
        max_pixels: The most values to load. By default `JAXTEX_MAX_PIXELS` from the environment, or else 10⁹.
        lazy: Leave a large raster, grey TIFF, NetCDF, HDF5 or NPY file on disk, whatever its size. A map then reads
            it by windows, and so does indexing.
        nodata: A value that marks missing pixels, for a file that does not declare it. Where the file scales its
            numbers, give the stored number or the physical value.
        plane: The two axes that are the image: their numbers from 0, rows first, such as `(0, 1)` for a cube stored
            (y, x, band); or "axial", "coronal" or "sagittal". `band` then picks along the axis that remains.

    Raises:
        InputError: The file is missing, damaged, ambiguous, too large, of an unknown format or no image.
    """
    image = read_in_silence(Path(path), band, variable, max_pixels, lazy, nodata, plane)
    if (shape := image.encoding.pop(BANDS_LAST, None)) and plane is None:
        warn(
            f"{printable(str(path))}: its last axis looks like bands, but {size_text(shape)} is read as {shape[0]} "
            f"images of {size_text(shape[1:])}. If it is stored (y, x, band), give --plane 0 1, or plane=(0, 1); "
            "if it is not, --plane 1 2."
        )
    return image


def read_in_silence(
    path: Path,
    band: int | None = None,
    variable: str | None = None,
    max_pixels: float | None = None,
    lazy: bool = False,
    nodata: float | None = None,
    plane: object = None,
) -> xr.DataArray:
    """`read_image` with no doubt about the axes. Those of labels follow from their image's."""
    request = Request.checked(path, band, variable, max_pixels, lazy, nodata)
    chosen, start = None if plane is None else checked_plane(plane), None if path.is_dir() else first_bytes(path)
    with reading(path):
        reader = _folder_reader(request.path) if start is None else _reader_for(start, request.path)
        image = as_data_array(reader(request)) if chosen is None else _read_plane(reader, request, chosen)
        image = anchored(without_nodata(image, request))
    if set(image.encoding.get(STORED_DIMS, ())) != set(image.dims):
        image.encoding.pop(STORED_DIMS, None)
    image.encoding |= {"source": str(path.resolve()), "by_windows": stays_in_file(request, image.shape)}
    return image


def _read_plane(reader: _Reader, request: Request, plane: Plane) -> xr.DataArray:
    whole = as_data_array(reader(replace(request, band=None)))
    image = in_plane(whole, chosen := plane_dims(whole, plane))
    if chosen != whole.dims[-2:] or request.band is None:
        return with_bands(image, request.band)
    picked = as_data_array(reader(request))  # the band may be a colour, which only the reader sees
    picked.encoding[PLANE] = image.encoding[PLANE]
    return picked


def _folder_reader(path: Path) -> _Reader:
    if dicom.is_dicom_folder(path):
        return dicom.read_dicom_folder
    if (path / "main.xml").is_file():
        return partial(surfaces.read_surface, kind="x3p")
    if driver := gdal.driver_for(path):  # such as an ArcInfo grid
        return partial(rasters.read_raster, driver=driver)
    raise InputError("this is a directory with no DICOM slices in it. Name its files, or the folder of one series.")


def _reader_for(start: bytes, path: Path) -> _Reader:
    for signature, reader, driver in _FORMATS:
        if re.match(signature, start, re.DOTALL):
            has_sidecar = driver is not None and rasters.is_described_by_a_sidecar(path, driver)
            return partial(rasters.read_picture, driver=driver) if driver and has_sidecar else reader
    with suppress(zlib.error):
        if re.match(_NIFTI, zlib.decompressobj(wbits=31).decompress(start, 352), re.DOTALL):
            return volumes.read_nifti
    opening = cells.decode(start)
    if opening and ascii_grids.needs_tolerant_reading(opening, path):
        return text.read_text
    instrument = surfaces.surface_format(start)
    if driver := _gdal_driver(path, opening, is_last_hope=not instrument and not named_refusal(start)):
        return partial(rasters.read_raster, driver=driver)
    if instrument:
        return partial(surfaces.read_surface, kind=instrument)
    if opening is not None and not named_refusal(start):
        return text.read_text
    if dicom.is_bare(start):
        return dicom.read_dicom
    return partial(surfaces.read_as_last_resort, start=start)


def _gdal_driver(path: Path, opening: str | None, is_last_hope: bool) -> str | None:
    """GDAL is asked before a weak signature is trusted, since raw pixels can begin with any bytes."""
    is_grid = opening and len(re.findall(r"[-\d\s.,;]", opening)) > len(opening) / 2  # raw 8-bit pixels look like text
    try:
        return gdal.driver_for(path, without=("XYZ", *(_GREEDY_DRIVERS if is_grid else ())))
    except OSError as error:
        if not is_last_hope:
            return None
        raise InputError(
            f"GDAL cannot open it ({' '.join(str(error).split())}). It is cut short, or its format is unknown: "
            "export it as GeoTIFF or NPY."
        ) from error
