"""Pictures that a file beside them places, masks or scales."""

import codecs
import re
from contextlib import suppress
from pathlib import Path

import xarray as xr

from jaxtex.data.images import with_missing
from jaxtex.errors import InputError
from jaxtex.io.gdal import is_placed_by_a_sidecar, local_gdal, open_raster
from jaxtex.io.paths import world_files
from jaxtex.io.readers.bands import to_grey, turned
from jaxtex.io.readers.rasters.layers import Levels, read_raster
from jaxtex.io.readers.request import Request


def is_described_by_a_sidecar(path: Path, driver: str) -> bool:
    """Whether a file beside a picture places it, masks it, or gives its nodata value or scale."""
    _check_encodings(path)
    if any(Path(f"{path}.{ending}").exists() for ending in ("msk", "MSK")):
        return True
    with suppress(OSError):
        if re.search(rb"<(NoDataValue|Scale|Offset|UnitType|GCPList)\b", Path(f"{path}.aux.xml").read_bytes()):
            return True
    return is_placed_by_a_sidecar(path, driver)


def _check_encodings(path: Path) -> None:
    """GDAL passes in silence over a sidecar that an editor has saved with a byte-order mark."""
    worlds = world_files(path)
    for sidecar in (*worlds, Path(f"{path}.aux.xml")):
        marks = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, *[codecs.BOM_UTF8] * (sidecar in worlds))
        with suppress(OSError), sidecar.open("rb") as file:
            if file.read(3).startswith(marks):
                raise InputError(f"{sidecar.name} beside it has a byte-order mark. Save that as plain ASCII text.")


def read_picture(request: Request, driver: str, levels: Levels | None = None) -> xr.DataArray:
    """A picture that GDAL must read for the sake of a sidecar. Unless that places it, its colours become grey."""
    image = read_raster(request, driver, levels)
    if "spatial_ref" in image.coords:
        return image
    with local_gdal(), open_raster(request.path, [driver]) as file:
        meanings = [meaning.name for meaning in file.colorinterp]
        nodata, orientation = file.nodata, int(file.tags().get("EXIF_Orientation", 1))
    if image.sizes.get("band") == 3 and meanings[:3] == ["red", "green", "blue"]:
        transparent = image.isnull().all("band").values  # nodata names a colour, such as black, and not one sample
        grey = to_grey(image.fillna(nodata or 0).transpose(..., "band").values, None)
        image = image.isel(band=0, drop=True).copy(data=with_missing(grey, transparent))
    return turned(image, orientation)
