"""Units of length and of angle. Coordinates carry their own, which need not be those of the CRS."""

import json
import math
import re
from typing import Any

from jaxtex.errors import InputError

EQUATORIAL_RADIUS, ECCENTRICITY_SQUARED = 6378137.0, 6.69437999014e-3  # of WGS 84
_PREFIXES = {"": 1.0, "k": 1e3, "kilo": 1e3, "d": 0.1, "deci": 0.1, "c": 0.01, "centi": 0.01}
_PREFIXES |= {"m": 1e-3, "milli": 1e-3, "u": 1e-6, "µ": 1e-6, "micro": 1e-6, "n": 1e-9, "nano": 1e-9, "p": 1e-12}
_METRES = {prefix + name: size for prefix, size in _PREFIXES.items() for name in ("m", "metre", "meter")}
_METRES |= dict.fromkeys(("ft", "foot", "feet", "international foot", "international feet"), 0.3048)
_METRES |= dict.fromkeys(("us survey foot", "us survey feet", "us-ft", "ftus", "foot us"), 1200 / 3937)
_METRES |= dict.fromkeys(("å", "angstrom"), 1e-10)
_METRES |= {"yd": 0.9144, "yard": 0.9144, "mi": 1609.344, "mile": 1609.344, "nmi": 1852.0, "nautical mile": 1852.0}
_RADIANS = {prefix + name: size for prefix, size in _PREFIXES.items() for name in ("rad", "radian")}
_RADIANS |= {"deg": math.pi / 180, "degree": math.pi / 180, "°": math.pi / 180, "grad": math.pi / 200}
_FEET_DIFFER_BY = 3e-6  # "ft" on a CRS in survey feet means the CRS's own foot


def metres(units: str) -> float | None:
    """The length of one of `units`, if they are a length."""
    return _size(unit_symbol(units), _METRES)


def unit_symbol(unit: str) -> str:
    """One spelling for the micrometre and one for the ångström."""
    unit = unit.strip().replace("\u03bc", "µ").replace("\u212b", "Å")
    return "µm" if unit.lower() in ("um", "micron", "microns", "micrometer", "micrometre") else unit


def parsed_crs(text: str) -> Any:
    from rasterio import Env
    from rasterio.crs import CRS
    from rasterio.errors import CRSError

    with Env():  # GDAL prints its errors outside of one
        try:
            if text.upper().startswith("EPSG:") and text[5:].isdigit():
                return CRS.from_epsg(int(text[5:]))
            if "[" in text and not text.startswith("{"):
                return CRS.from_wkt(text)
            if "/" not in text or text.startswith(("+", "{")):  # GDAL would open a path or a URL
                return CRS.from_user_input(text)
        except (CRSError, ValueError):
            pass
    raise InputError(f"The CRS {text[:60]!r} is not understood. Give it as WKT, or as a code such as EPSG:32633.")


def crs_units(text: str | None) -> str:
    if text is None:
        return ""
    crs = parsed_crs(text)
    return "degree" if crs.is_geographic else str(crs.linear_units)


def crs_units_in(units: str, crs: Any) -> float:
    """How many of the CRS's own units make one of `units`."""
    if units in ("", "1", "unknown") or not (crs.is_geographic or crs.is_projected):
        return 1.0
    own_name, own_size = crs.units_factor  # in radians or in metres
    if units.lower() == own_name.lower():
        return 1.0
    size = _size(units, _RADIANS if crs.is_geographic else _METRES)
    if size is None and (angle := _size(units, _RADIANS)) and (projection := crs.to_dict()).get("proj") == "geos":
        size = angle * projection["h"]  # a scanning angle, seen from the satellite's height
    if size is None:
        raise InputError(
            f"The coordinates are in {units!r}, which cannot be turned into the {own_name} of their CRS. "
            "Correct their `units` attribute, or save as .nc."
        )
    return 1.0 if math.isclose(size, own_size, rel_tol=_FEET_DIFFER_BY) else size / own_size


def restated(crs: Any, units: str) -> str:
    """The WKT of the same projection with axes in `units`."""
    size = crs_units_in(units, crs) * crs.units_factor[1]

    def with_units(node: dict[str, Any]) -> dict[str, Any]:
        if node.get("type") == "ProjectedCRS":
            for axis in node["coordinate_system"]["axis"]:
                axis["unit"] = {"type": "LinearUnit", "name": units, "conversion_factor": size}
        if node.get("type") in ("ProjectedCRS", "CompoundCRS"):
            return {key: node[key] for key in node if key not in ("id", "remarks")}  # they stand for the old units
        return node

    described = json.loads(json.dumps(crs.to_dict(projjson=True)), object_hook=with_units)
    return parsed_crs(json.dumps(described)).to_wkt(version="WKT2_2019")


def _size(units: str, sizes: dict[str, float]) -> float | None:
    """UDUNITS allows plurals and a leading number, such as "100 km"."""
    count, name = re.fullmatch(r"(\d+\.?\d*(?:e[-+]?\d+)?)?[ *]*(.*)", units.lower(), re.DOTALL).groups()  # type: ignore[union-attr]
    name = re.sub(r"(?<=degree)s?_?(north|east|n|e)$", "", name).replace("_", " ")
    size = sizes.get(name) or sizes.get(name.removesuffix("s"))
    return size and size * float(count or 1)
