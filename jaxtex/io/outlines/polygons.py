"""Polygons on the ground, from GeoJSON, shapefiles and GeoPackage, and QuPath's polygons in pixels."""

import json
import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
import xarray as xr

from jaxtex.data.georeference import crs_of
from jaxtex.data.rasters import cell_transform
from jaxtex.data.status import warn
from jaxtex.data.units import parsed_crs
from jaxtex.errors import InputError
from jaxtex.io.outlines.drawing import Canvas, Layers
from jaxtex.io.paths import first_bytes, printable
from jaxtex.io.readers.request import from_extra, without_warnings

_WGS_84, _PIXELS = "EPSG:4326", "pixels"
_OF_QUPATH = {"objecttype", "object_type", "islocked"}
_MOST_NAMED = 10


class Feature(NamedTuple):
    name: str
    geometry: Any  # as GeoJSON has it
    crs: str | None  # None where the file names none


def read_geojson(path: Path, image: xr.DataArray) -> xr.DataArray:
    try:
        document = json.loads(path.read_bytes())  # which tells UTF-8, 16 and 32 apart
    except UnicodeDecodeError as error:
        raise InputError(
            "its text is in a legacy code page, which GeoJSON does not allow. Save it as UTF-8."
        ) from error
    except json.JSONDecodeError as error:
        raise InputError(f"it is no valid JSON, or is cut short: {error}. Export it again as GeoJSON.") from error
    members = document if isinstance(document, list) else document.get("features") or [document]
    crs, features = None if isinstance(document, list) else _declared_crs(document), []
    for member in (member if isinstance(member, dict) else {} for member in members):
        given = member.get("properties")
        properties = {key.lower(): value for key, value in given.items()} if isinstance(given, dict) else {}
        geometry = member.get("geometry", member)
        features.append(Feature(_name(properties, member), geometry, _PIXELS if _OF_QUPATH & set(properties) else crs))
    return _drawn(features, image, unnamed=_WGS_84)


def read_vector_file(path: Path, image: xr.DataArray, kind: str) -> xr.DataArray:
    """Every layer that has geometry, one after the other."""
    pyogrio, features = from_extra("pyogrio", "gis", kind), []
    if path.suffix.lower() in (".shp", ".shx") and not any(path.with_suffix(end).exists() for end in (".shx", ".SHX")):
        raise InputError(f"a shapefile is several files, and {path.stem}.shx is missing. Copy them all.")
    source = _source(path)
    with without_warnings("pyogrio"):
        try:
            layers = [name for name, shape in pyogrio.list_layers(source) if shape is not None]
        except pyogrio.errors.DataSourceError as error:
            raise InputError(
                f"GDAL cannot open it as {kind} ({error}). Check that it has its own suffix and is whole, "
                "or export it as GeoJSON."
            ) from error
        for layer in layers:
            facts, _, shapes, columns = pyogrio.raw.read(source, layer=layer, force_2d=True)
            for row, shape in enumerate(shapely.from_wkb(shapes, on_invalid="fix")):
                name = _name({key.lower(): column[row] for key, column in zip(facts["fields"], columns, strict=True)})
                name = f"{layer}: {name}".removesuffix(": ") if len(layers) > 1 else name
                features.append(Feature(name, None if shape is None else shape.__geo_interface__, facts["crs"]))
    return _drawn(features, image, unnamed=None)


def _source(path: Path) -> str:
    """GDAL finds a shapefile only at the top of an archive."""
    if not first_bytes(path).startswith(b"PK"):
        return str(path.absolute())
    with zipfile.ZipFile(path) as archive:
        first = min((name for name in archive.namelist() if name.lower().endswith(".shp")), key=len)
    return f"/vsizip/{{{path.absolute().as_posix()}}}/{first.rpartition('/')[0]}"


def _declared_crs(document: dict[str, Any]) -> str | None:
    """The standard knows only WGS 84, but GDAL and QGIS name any other CRS that they write."""
    if (name := ((document.get("crs") or {}).get("properties") or {}).get("name")) is None:
        return None
    if code := re.search(r"EPSG.*?(\d+)$", str(name).strip(), re.IGNORECASE):
        return f"EPSG:{code[1]}"
    if not str(name).strip().endswith("CRS84"):
        raise InputError(f"its CRS, {name!r}, has no EPSG code. Export the file in WGS 84.")
    return _WGS_84


def _name(properties: Mapping[str, Any], feature: Mapping[str, Any] | None = None) -> str:
    kind = properties.get("classification")  # QuPath's class
    kind = kind.get("name") or ": ".join(kind.get("names", ())) if isinstance(kind, dict) else kind
    candidates = properties.get("name"), properties.get("label"), kind, properties.get("id"), (feature or {}).get("id")
    return next((str(value) for value in candidates if value is not None and value == value and value != ""), "")


def _drawn(features: Sequence[Feature], image: xr.DataArray, unnamed: str | None) -> xr.DataArray:
    """`unnamed` is the CRS that the format implies."""
    outlines = _outlines(features)
    if not any(outlines.values()):
        raise InputError("it holds no polygon that can be read. Points and lines enclose no pixels.")
    implied = None
    if bare := {number: own for number, own in outlines.items() if features[number - 1].crs is None and own}:
        is_of_qupath = any(feature.crs == _PIXELS for feature in features)
        implied = _PIXELS if is_of_qupath else _implied_crs(bare, image, unnamed)
    spaces = {number: features[number - 1].crs or implied for number, own in outlines.items() if own}
    stacked = [dim for dim in ("time", "z") if dim in image.dims[:-2] and _PIXELS in spaces.values()]
    layers = Layers(image, (*stacked, *image.dims[-2:]), {number: features[number - 1].name for number in outlines})
    canvases = {crs: _canvas(image, str(crs)) for crs in set(spaces.values())}
    for number, crs in spaces.items():
        plane = _plane(number, features[number - 1].geometry, image, stacked)
        patches = (patch for rings in outlines[number] for patch in canvases[crs].patches(rings))
        layers.add(number, [((*plane, *window), inside) for window, inside in patches])
    if in_pixels := [rings[0] for number, crs in spaces.items() if crs == _PIXELS for rings in outlines[number]]:
        (right, bottom), (height, width) = np.concatenate(in_pixels).max(0), image.shape[-2:]
        if right > width + 1 or bottom > height + 1:
            message = (
                f"polygons reach column {right:.0f} and row {bottom:.0f}, but the image has {width} columns and "
                f"{height} rows. They count pixels of the whole slide, at full resolution."
            )
            if not layers.layers:
                raise InputError(f"its {message}")
            warn(f"The {message}")
    if not layers.layers:
        raise InputError("none of its polygons holds a pixel of the image. GeoJSON gives longitude, then latitude.")
    return layers.labels()


def _outlines(features: Sequence[Feature]) -> dict[int, list[list[np.ndarray]]]:
    """The rings of each polygon of each feature, by its number. One that is malformed keeps its row, with none."""
    outlines, left_out = {}, []
    for number, feature in enumerate(features, 1):
        called = f"feature {number}" + f" ({printable(feature.name)})" * bool(feature.name)
        try:
            if polygons := list(_polygons(feature.geometry)):
                outlines[number] = polygons
            else:
                left_out.append(f"{called} is {(feature.geometry or {}).get('type') or 'empty'}")
        except (AttributeError, KeyError, TypeError, ValueError):
            outlines[number] = []
            left_out.append(f"{called} has coordinates that cannot be read")
    if left_out and any(outlines.values()):
        more = f"; and {len(left_out) - _MOST_NAMED} more" * (len(left_out) > _MOST_NAMED)
        warn(f"These enclose no pixels, and are not measured: {printable('; '.join(left_out[:_MOST_NAMED]))}{more}.")
    return outlines


def _polygons(part: Mapping[str, Any] | None) -> Iterator[list[np.ndarray]]:
    if part and part.get("type") == "GeometryCollection":
        for member in part["geometries"]:
            yield from _polygons(member)
    elif part and part.get("type") in ("Polygon", "MultiPolygon"):
        for given in filter(None, [part["coordinates"]] if part["type"] == "Polygon" else part["coordinates"]):
            rings = [np.array([point[:2] for point in ring], float) for ring in given]
            if not all(
                ring.ndim == ring.shape[-1] == 2 and len(ring) > 2 and np.isfinite(ring).all() for ring in rings
            ):
                raise ValueError
            yield rings


def _implied_crs(outlines: Mapping[int, list[list[np.ndarray]]], image: xr.DataArray, unnamed: str | None) -> str:
    beyond = [number for number, own in outlines.items() if any((np.abs(rings[0]) > (360, 90)).any() for rings in own)]
    crs = crs_of(image, image.dims[-2:])
    if not beyond:
        return _WGS_84
    if crs is None and unnamed is not None:
        return _PIXELS
    if unnamed is not None:
        raise InputError(f"feature {beyond[0]} is not in longitude and latitude. Export the file in WGS 84.")
    if crs is not None:
        warn("The polygons name no CRS, as a .prj file would, so they are taken to be in that of the image.")
    return crs or _WGS_84


def _plane(number: int, geometry: Mapping[str, Any], image: xr.DataArray, stacked: Sequence[str]) -> tuple[int, ...]:
    """QuPath draws on one plane of a stack, and names it unless it is the first."""
    plane = {dim: int((geometry.get("plane") or {}).get(dim[0], 0)) for dim in ("time", "z")}
    for dim, index in plane.items():
        if not 0 <= index < (image.sizes[dim] if dim in stacked else 1):
            raise InputError(f"feature {number} was drawn at {dim} {index}, which this image does not have.")
    return tuple(plane[dim] for dim in stacked)


def _canvas(image: xr.DataArray, crs: str) -> Canvas:
    if crs == _PIXELS:  # from the corner of the image
        return Canvas(image.shape[-2:], lambda columns, rows: (columns + 0.5, rows + 0.5))
    from pyproj import Transformer

    if (own := crs_of(image, image.dims[-2:])) is None:
        raise InputError(
            "polygons on the ground need an image with a CRS and a regular grid, and this has none. "
            'Give a label image; or, if these count pixels, give them the property "objectType", as QuPath does.'
        )
    try:
        grid = cell_transform(image, image.dims[-2:]).reshape(2, 3)
    except InputError as error:
        raise InputError("polygons need an image whose pixels are evenly spaced. Give a label image.") from error
    source, target = parsed_crs(own), parsed_crs(crs)
    transformer = Transformer.from_crs(source.to_wkt(), target.to_wkt(), always_xy=True)

    def project(columns: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = (start + across * (columns + 0.5) + down * (rows + 0.5) for start, across, down in grid)
        return transformer.transform(x, y)

    return Canvas(image.shape[-2:], project, 2 * np.pi / target.units_factor[1] if target.is_geographic else None)
