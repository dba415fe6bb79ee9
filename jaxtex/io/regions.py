"""Regions from a file: a label image, or outlines as other programs save them."""

import re
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import xarray as xr

from jaxtex.data.anatomy import place_of
from jaxtex.data.images import as_data_array
from jaxtex.io import gdal
from jaxtex.io.paths import PathArgument, first_bytes, reading
from jaxtex.io.readers import dicom, planes
from jaxtex.io.readers.request import Request, without_warnings
from jaxtex.io.readers.unknown import GEOPACKAGE, SHAPEFILE
from jaxtex.io.reading import read_in_silence

_PALETTE_FORMATS = {b"\x89PNG": "PNG", b"GIF8": "GIF", b"BM": "BMP", b"II": "GTiff", b"MM": "GTiff"}
_JSON = rb'(?:\xef\xbb\xbf|\xff\xfe|\xfe\xff)?\s*(?:\[\s*)?\{\s*"'


def read_regions(path: PathArgument, image: xr.DataArray) -> xr.DataArray:
    """Read a file of regions for `image`, with their names, as labels for the `regions` of a verb.

    It reads label images, 3D Slicer's .seg.nrrd, DICOM SEG and RTSTRUCT, GeoJSON on the ground or in QuPath's pixels,
    and, with the `gis` extra, shapefiles and GeoPackage. Polygons are numbered from 1 in the file's order. A pixel
    belongs to every outline that holds its centre: regions that overlap lie in layers, along a leading dimension.

    Raises:
        InputError: The file holds no region, or it cannot be placed on this image.
    """
    path, image = Path(path), as_data_array(image)
    if (labels := read_outlines(path, image)) is None:
        labels = read_in_silence(path)
        with reading(path):
            indices = _palette_indices(path.absolute(), b"" if path.is_dir() else first_bytes(path), labels)
        labels = stored_like(image, labels if indices is None else labels.copy(data=indices), path)
    labels.encoding["source"] = str(path.resolve())
    return labels


def stored_like(image: xr.DataArray, overlay: xr.DataArray, path: Path) -> xr.DataArray:
    """Unless both have a place, a volume of labels is taken to be stored as its image is, and gets the same plane."""
    plane = image.encoding.get(planes.PLANE)
    if plane is None or overlay.ndim < -min(plane) or (place_of(image) and place_of(overlay)):
        return overlay
    with reading(path):
        return planes.in_plane(overlay, planes.plane_dims(overlay, plane))


def read_outlines(path: Path, image: xr.DataArray) -> xr.DataArray | None:
    """None for a file that holds pixels instead."""
    if path.is_dir():  # archives give each DICOM object a folder
        with reading(path):
            files = list(dicom.dicom_files(path))
        return read_outlines(files[0], image) if len(files) == 1 else None
    start = first_bytes(path)
    with reading(path):
        if re.match(dicom.SIGNATURE, start, re.DOTALL) or dicom.is_bare(start):
            from jaxtex.io.outlines import dicom as outlines

            with without_warnings("pydicom"):
                if outlines.holds_outlines(file := dicom.open_dicom(path)):
                    return outlines.read_outlines(file, image, Request.checked(path, None, None, None, False))
        elif re.match(_JSON, start[:256].replace(b"\0", b"")) or path.suffix.lower() == ".geojson":
            from jaxtex.io.outlines.polygons import read_geojson

            return read_geojson(path, image)
        elif kind := _vector_kind(path, start):
            from jaxtex.io.outlines.polygons import read_vector_file

            return read_vector_file(path, image, kind)
    return None


def _vector_kind(path: Path, start: bytes) -> str | None:
    if re.match(GEOPACKAGE, start, re.DOTALL):  # it may hold a raster of labels instead
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro&immutable=1", uri=True)) as database:
            features = database.execute("SELECT 1 FROM gpkg_contents WHERE data_type = 'features'").fetchone()
        return "a GeoPackage" if features else None
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            return "a shapefile" if any(name.lower().endswith(".shp") for name in archive.namelist()) else None
    return "a shapefile" if re.match(SHAPEFILE, start, re.DOTALL) else None


def _palette_indices(path: Path, start: bytes, labels: xr.DataArray) -> np.ndarray | None:
    """`read_image` gives a palette's colours, but its indices are the labels."""
    driver = next((name for signature, name in _PALETTE_FORMATS.items() if start.startswith(signature)), None)
    driver = driver or (gdal.driver_for(path) if "spatial_ref" in labels.coords else None)
    if driver is None or labels.ndim > 2:
        return None
    with gdal.local_gdal() as drivers, gdal.open_raster(path, drivers if driver == "VRT" else [driver]) as file:
        has_palette = file.count and file.colorinterp[0].name == "palette" and file.shape == labels.shape
        return file.read(1, masked=True).filled(0) if has_palette else None
