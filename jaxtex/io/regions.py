"""Regions from a file: a label image, or GeoJSON polygons drawn on the grid of an image."""

import json
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data.georeference import crs_of
from jaxtex.data.rasters import cell_transform
from jaxtex.errors import InputError, StatusWarning
from jaxtex.io import gdal
from jaxtex.io.paths import PathArgument, first_bytes, reading
from jaxtex.io.reading import read_image

_WGS_84 = "EPSG:4326"
_PALETTE_FORMATS = {b"\x89PNG": "PNG", b"GIF8": "GIF", b"BM": "BMP", b"II": "GTiff", b"MM": "GTiff"}


def read_regions(path: PathArgument, image: xr.DataArray) -> xr.DataArray:
    """Labels for `regions=`: a label image as it is, or GeoJSON polygons drawn on the grid of `image`.

    Polygons are numbered from 1 in the file's order, and keep their `name` property. A pixel belongs to the polygon
    that holds its centre.
    """
    path = Path(path)
    start = b"" if path.is_dir() else first_bytes(path)
    if re.match(rb'(\xef\xbb\xbf)?\s*\{\s*"', start):
        with reading(path):
            return _drawn(json.loads(path.read_text(encoding="utf-8-sig")), image)
    labels = read_image(path)
    with reading(path):
        indices = _palette_indices(path.absolute(), start, labels)
    return labels if indices is None else labels.copy(data=indices)


def _palette_indices(path: Path, start: bytes, labels: xr.DataArray) -> np.ndarray | None:
    """`read_image` gives a palette's colours, but its indices are the labels."""
    driver = next((name for signature, name in _PALETTE_FORMATS.items() if start.startswith(signature)), None)
    driver = driver or (gdal.driver_for(path) if "spatial_ref" in labels.coords else None)
    if driver is None or labels.ndim > 2:
        return None
    with gdal.local_gdal() as drivers, gdal.open_raster(path, drivers if driver == "VRT" else [driver]) as file:
        has_palette = file.count and file.colorinterp[0].name == "palette" and file.shape == labels.shape
        return file.read(1, masked=True).filled(0) if has_palette else None


def _drawn(document: dict[str, Any], image: xr.DataArray) -> xr.DataArray:
    from rasterio import Affine
    from rasterio.crs import CRS
    from rasterio.features import rasterize
    from rasterio.warp import transform_geom

    dims, features = image.dims[-2:], document.get("features", [document])
    if not (outlines := [(number, part) for number, one in enumerate(features, 1) for part in _polygons(one)]):
        raise InputError("it holds no GeoJSON polygon. Points and lines enclose no pixels.")
    if (crs := crs_of(image, dims)) is None:
        raise InputError("polygons need an image with a CRS and a regular grid, and this has none. Give a label image.")
    try:
        grid = Affine.from_gdal(*cell_transform(image, dims))
    except InputError as error:
        raise InputError("polygons need an image whose pixels are evenly spaced. Give a label image.") from error
    source, shapes = _declared_crs(document), []
    with gdal.local_gdal():
        target = CRS.from_user_input(crs)
        for number, rings in outlines:
            if source == _WGS_84 and (np.abs(rings[0]) > (360, 90)).any():
                raise InputError(f"feature {number} is not in longitude and latitude. Export the file in WGS 84.")
            try:
                placed = transform_geom(source, target, {"type": "Polygon", "coordinates": [r.tolist() for r in rings]})
            except Exception:  # too far away for the projection; rasterio's error class is private
                continue
            for part in _polygons(placed):
                for turn in (0, 360, -360) if target.is_geographic else (0,):  # a grid may run from 0 to 360
                    shapes.append(
                        ({"type": "Polygon", "coordinates": [np.add(r, [turn, 0]).tolist() for r in part]}, number)
                    )
        with gdal.placed_or_not():
            labels, reverse = (
                rasterize(order, image.shape[-2:], transform=grid, dtype="int32") if shapes else np.zeros(())
                for order in (shapes, shapes[::-1])
            )
    if not labels.any():
        raise InputError("none of its polygons holds a pixel of the image. GeoJSON gives longitude, then latitude.")
    if shared := np.count_nonzero(labels != reverse):
        message = f"Polygons overlap on {shared} pixels. Each of these counts for the last polygon that holds it."
        warnings.warn(message, StatusWarning, stacklevel=3)
    coords = {name: coord for name, coord in image.coords.items() if set(coord.dims) <= set(dims)}
    names = {number: _name(features[number - 1]) for number, _ in outlines}
    return xr.DataArray(labels, coords, dims, attrs={"region_names": names})


def _polygons(part: dict[str, Any] | None) -> Iterator[list[np.ndarray]]:
    """The rings of each polygon in a feature or a geometry, without heights."""
    kind = part.get("type") if part else None
    if part and kind in ("Feature", "GeometryCollection"):
        for member in part.get("geometries") or [part.get("geometry")]:
            yield from _polygons(member)
    elif part and kind in ("Polygon", "MultiPolygon"):
        for rings in filter(None, [part["coordinates"]] if kind == "Polygon" else part["coordinates"]):
            yield [np.array([point[:2] for point in ring], float) for ring in rings]


def _declared_crs(document: dict[str, Any]) -> str:
    """The standard knows only WGS 84, but GDAL and QGIS name any other CRS that they write."""
    name = str(((document.get("crs") or {}).get("properties") or {}).get("name", "CRS84"))
    if code := re.search(r"EPSG.*?(\d+)$", name, re.IGNORECASE):
        return f"EPSG:{code[1]}"
    if not name.endswith("CRS84"):
        raise InputError(f"its CRS, {name!r}, has no EPSG code. Export the file in WGS 84.")
    return _WGS_84


def _name(feature: dict[str, Any]) -> str:
    properties = {key.lower(): value for key, value in (feature.get("properties") or {}).items()}
    candidates = (properties.get("name"), properties.get("label"), properties.get("id"), feature.get("id"))
    return next((str(value) for value in candidates if value is not None), "")
