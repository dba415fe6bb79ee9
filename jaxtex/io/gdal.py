"""Open local rasters through rasterio, and never anything on a network."""

import threading
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from jaxtex.errors import InputError

# Their files describe a web service, or list sources that could be one.
_REMOTE_DRIVERS = {
    *("DAAS", "DERIVED", "EEDA", "EEDAI", "GDALG", "GTI", "HTTP", "KMLSUPEROVERLAY", "MAP", "NGW", "OGCAPI"),
    *("PLMOSAIC", "PostGISRaster", "STACIT", "STACTA", "WCS", "WMS", "WMTS"),
}
_SETTINGS = {
    # Any other way out, such as a label file that names a remote image, ends before a connection is tried.
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    "GDAL_HTTP_PROXY": "none://none",
    "GDAL_HTTPS_PROXY": "none://none",
    "GDAL_VRT_ENABLE_PYTHON": "NO",
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",
    "AAIGRID_DATATYPE": "Float64",
    "GRASSASCIIGRID_DATATYPE": "Float64",
}
_DEEPEST_MOSAIC = 8
WARNING_FILTERS = threading.RLock()  # they are global, and files are read in threads


@contextmanager
def local_gdal() -> Iterator[set[str]]:
    """Yield the names of the drivers that may be used."""
    import rasterio

    with rasterio.Env(**_SETTINGS) as environment:
        yield set(environment.drivers()) - _REMOTE_DRIVERS


@contextmanager
def placed_or_not() -> Iterator[None]:
    """Opening a raster with no georeferencing is no cause for a warning."""
    from rasterio.errors import NotGeoreferencedWarning

    with WARNING_FILTERS, warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        yield


def open_raster(name: Path | str, drivers: Collection[str]) -> Any:
    """Open an absolute path, or one of its subdatasets, within `local_gdal`."""
    from rasterio.io import DatasetReader

    if isinstance(name, Path) and is_mosaic(name):
        _check_sources(name, drivers, depth=0)
    with placed_or_not():
        return DatasetReader(str(name), driver=sorted(drivers))  # `rasterio.open` takes only one driver


def driver_for(path: Path, *, without: Collection[str] = ()) -> str | None:
    """The driver that recognises a file, if any does."""
    from rasterio.errors import RasterioIOError

    with local_gdal() as drivers:
        try:
            with open_raster(path, drivers - set(without)) as file:
                return file.driver
        except RasterioIOError as error:
            if "not recognized as" in str(error) or path.is_dir():
                return None
            raise


def is_mosaic(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return b"<VRTDataset" in file.read(1024)


def mosaic_sources(mosaic: Path) -> Iterator[tuple[str, Path, bool]]:
    """For each file that a VRT names: the name, its path, and whether it holds bare pixels with no header."""
    root = ElementTree.parse(mosaic).getroot()
    raw = {source for band in root.iter("VRTRasterBand") for source in band.findall("SourceFilename")}
    for element in root.iter():
        if element.tag.lower() in ("sourcefilename", "sourcedataset"):
            name = (element.text or "").strip()
            default = "1" if element in raw else "0"
            flag = {key.lower(): value for key, value in element.attrib.items()}.get("relativetovrt", default)
            # GDAL follows a link to the VRT before it looks for the sources.
            yield name, ((mosaic.resolve().parent if flag == "1" else Path()) / name).absolute(), element in raw


def _check_sources(mosaic: Path, drivers: Collection[str], depth: int) -> None:
    """GDAL opens whatever a VRT names, with any driver, and reads a lost source as zeros."""
    if depth > _DEEPEST_MOSAIC:
        raise InputError("its sources refer to each other without end. Build the VRT again from the rasters.")
    for name, source, is_raw in mosaic_sources(mosaic):
        if "://" in name or not source.is_file():
            raise InputError(f"its source {name} is no local file, and nothing else is opened. Put a copy there.")
        if is_mosaic(source):
            _check_sources(source, drivers, depth + 1)
        elif not is_raw:
            open_raster(source, drivers).close()
