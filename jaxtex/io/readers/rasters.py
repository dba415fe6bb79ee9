"""GeoTIFF and the other rasters that GDAL reads: their bands and subdatasets, as physical values."""

import codecs
import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data.images import with_missing
from jaxtex.data.rasters import raster_coordinates
from jaxtex.errors import InputError
from jaxtex.io.gdal import local_gdal, open_raster
from jaxtex.io.paths import world_files
from jaxtex.io.readers.bands import check_band, physical_values, to_grey, turned
from jaxtex.io.readers.request import Request, equal_to, read_pixels

ESRI_NODATA = -9999.0  # of an ASCII grid that names none
# What a format makes of its stored values. It is given where GDAL would take a way of showing them for a palette.
Levels = Callable[[np.ndarray], np.ndarray]


def read_raster(request: Request, driver: str, levels: Levels | None = None) -> xr.DataArray:
    with local_gdal() as drivers, ExitStack() as stack:
        file = stack.enter_context(open_raster(request.path, drivers if driver == "VRT" else [driver]))
        names = [name for key, name in file.tags(ns="SUBDATASETS").items() if key.endswith("_NAME")]
        if driver == "AAIGrid" and file.nodata is None and request.nodata is None:
            request = replace(request, nodata=ESRI_NODATA)
        if not names:
            return _read_bands(file, request, _chosen_bands(file, request.band, request.variable, request), levels)
        parts = {
            str(number) if driver == "GTiff" else name.rsplit(":")[-1].strip("/"): stack.enter_context(
                open_raster(name, [driver])
            )
            for number, name in enumerate(names, 1)
        }
        grids = {(part.count, part.shape, part.transform) for part in parts.values()}
        if driver == "GTiff" and request.variable is None and len(grids) == 1:  # the pages of one stack
            bands = _chosen_bands(file, request.band, None, request)
            request.check_size((len(parts), len(bands), *file.shape))
            request = replace(request, nodata=file.nodata) if request.nodata is None else request  # a sidecar's
            return xr.concat([_read_bands(part, request, bands, levels) for part in parts.values()], "image")
        part = parts[request.choose({name: (part.count, *part.shape) for name, part in parts.items()})]
        return _read_bands(part, request, _chosen_bands(part, request.band, None, request), levels)


def _alpha_bands(file: Any) -> list[int]:
    return [index for index, meaning in zip(file.indexes, file.colorinterp, strict=True) if meaning.name == "alpha"]


def _has_palette(file: Any, index: int) -> bool:
    """Values that have a scale or units are measurements, and their colours only show them."""
    is_measured = file.units[index - 1] or (file.scales[index - 1], file.offsets[index - 1]) != (1, 0)
    return file.colorinterp[index - 1].name == "palette" and not is_measured


def _chosen_bands(file: Any, band: int | None, name: str | None, request: Request) -> list[int]:
    if not file.count:
        raise InputError("it holds no raster. Export it as a GeoTIFF.")
    if name is not None:
        named = {text: index for index, text in zip(file.indexes, file.descriptions, strict=True) if text}
        return [named[request.choose(dict.fromkeys(named, file.shape))]]
    if band is not None and not (file.count == 1 and _has_palette(file, 1) and band <= 3):
        check_band(band, file.count)
        return [band]
    return [index for index in file.indexes if index not in _alpha_bands(file)] or list(file.indexes)


def _read_bands(file: Any, request: Request, bands: list[int], levels: Levels | None) -> xr.DataArray:
    if levels is not None and request.band is not None:
        check_band(request.band, file.count)
    if file.driver == "ENVI":  # GDAL reads what is cut off as zeros
        header = file.tags(ns="ENVI")
        pixels = file.count * file.height * file.width
        needed = int(header.get("header_offset", 0)) + pixels * np.dtype(file.dtypes[0]).itemsize
        if header.get("file_compression", "0") == "0" and request.path.stat().st_size < needed:
            raise ValueError(f"its header describes {needed:,} bytes")
    read = partial(_read_window, file.name, file.driver, bands, request, levels)
    values = read_pixels(request, (len(bands), *file.shape), read)
    units = {file.units[index - 1] for index in bands}
    attrs = {"units": units.pop()} if len(units) == 1 and all(units) else {}
    image = xr.DataArray(values, {"band": bands, **raster_coordinates(file)}, ("band", "y", "x"), attrs=attrs)
    image.encoding["files"] = file.files
    return image if len(bands) > 1 else image.squeeze("band", drop=request.band is None)


def _read_window(
    name: str, driver: str, bands: list[int], request: Request, levels: Levels | None, key: tuple[slice, ...]
) -> np.ndarray:
    window = tuple((span.start, span.stop) for span in key[1:])
    with local_gdal() as drivers, open_raster(name, drivers if driver == "VRT" else [driver]) as file:
        planes = [_physical_band(file, index, window, request, levels) for index in bands[key[0]]]
    return np.stack(planes) if len(planes) > 1 else planes[0][np.newaxis]


def _physical_band(file: Any, index: int, window: Any, request: Request, levels: Levels | None) -> np.ndarray:
    """GDAL's mask follows only one of the nodata value, a stored mask and alpha. Here all three count."""
    stored, nodata = file.read(index, window=window), file.nodatavals[index - 1]
    missing = np.zeros(stored.shape, bool) if nodata is None else stored == nodata
    kinds = {flag.name for flag in file.mask_flag_enums[index - 1]}
    # GDAL also matches a float whose nodata value was rounded when it was written as text.
    if not kinds & {"all_valid", "alpha"} and (kinds != {"nodata"} or stored.dtype.kind == "f"):
        missing |= file.read_masks(index, window=window) == 0
    for alpha in set(_alpha_bands(file)) - {index}:
        missing |= file.read(alpha, window=window) == 0
    if levels is None and _has_palette(file, index):
        return with_missing(_greys(file.colormap(index), request.band if file.count == 1 else None, stored), missing)
    measured = stored if levels is None else levels(stored)
    if measured is stored or measured.dtype != stored.dtype:  # turned about, black would be lost with white
        missing |= equal_to(stored, request.nodata)
    return physical_values(measured, missing, file.scales[index - 1], file.offsets[index - 1])


def _greys(palette: dict[int, tuple[int, ...]], colour: int | None, indices: np.ndarray) -> np.ndarray:
    """An index beyond the palette has no colour, and is missing."""
    colours = np.array([*(palette[index] for index in range(len(palette))), (0, 0, 0, 0)], np.uint8)
    indices = np.where((indices >= 0) & (indices < len(palette)), indices.astype(np.int32), len(palette))
    return with_missing(to_grey(colours[:, :3], colour)[indices], (colours[:, 3] == 0)[indices])


# Pictures that a file beside them places, masks or scales


def is_described_by_a_sidecar(path: Path, driver: str) -> bool:
    """Whether a file beside a picture places it, masks it, or gives its nodata value or scale."""
    _check_encodings(path)
    if any(Path(f"{path}.{ending}").exists() for ending in ("msk", "MSK")):
        return True
    with suppress(OSError):
        if re.search(rb"<(NoDataValue|Scale|Offset|UnitType|GCPList)\b", Path(f"{path}.aux.xml").read_bytes()):
            return True
    if not world_files(path) and not any(Path(f"{path}{ending}").exists() for ending in (".aux.xml", ".AUX.XML")):
        return False
    with local_gdal(), open_raster(path, [driver]) as file:
        return not file.transform.is_identity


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


def placed(
    image: xr.DataArray, corner: Sequence[float], steps: Sequence[float], crs: Any, units: str = ""
) -> xr.DataArray:
    """Label an image as a raster whose first cell has its outer corner at `corner`. Both pairs run (x, y)."""
    from rasterio import Affine

    transform = Affine(steps[0], 0, corner[0], 0, steps[1], corner[1])
    grid = SimpleNamespace(transform=transform, crs=crs, gcps=([], None), rpcs=None, shape=image.shape[-2:])
    grid.height, grid.width = grid.shape
    image = image.assign_coords(raster_coordinates(grid))
    return image.assign_coords({dim: image[dim].assign_attrs(units=units) for dim in "yx"}) if units else image
