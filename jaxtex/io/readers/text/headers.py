"""What the lines above a grid say about it: its size, its units, its name and its nodata value."""

import re
from collections.abc import Sequence

import xarray as xr

from jaxtex.data.images import with_missing
from jaxtex.errors import InputError
from jaxtex.io.readers.bands import unit_symbol, with_pixel_size
from jaxtex.io.readers.missing import equal_to

_METRES = {"km": 1e3, "m": 1, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "nm": 1e-9, "Å": 1e-10, "pm": 1e-12}
_NUMBER = r"[-+]?\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?"
_NODATA = re.compile(
    rf"\W*(?:_?(?:no[ _-]?data|missing|fill)(?:[ _]?value)?|null)[\s:=,;]+({_NUMBER})[\s,;]*", re.IGNORECASE
)
_SETTING = re.compile(r"[#%/\s]*([^:=]+?)\s*[:=][\s,;]*(.*?)[\s,;]*")
# Gwyddion writes its header in the user's language, and always in this order.
_GWYDDION_KEYS = ("channel", "width", "height", "value units")
_CHANNEL_ABROAD = ("kanal", "kanál", "canal", "canale", "канал", "チャネル", "チャンネル", "채널")


def settings(remarks: Sequence[str]) -> dict[str, str]:
    """Lines of the form "key: value", by their keys in lower case."""
    found = {pair[1].lower(): pair[2] for line in remarks if (pair := _SETTING.fullmatch(line.replace('"', "")))}
    is_translated = len(found) == len(_GWYDDION_KEYS) and next(iter(found)) in _CHANNEL_ABROAD
    return dict(zip(_GWYDDION_KEYS, found.values(), strict=True)) if is_translated else found


def channel_name(heading: Sequence[str]) -> str:
    said = settings(heading)
    title = heading[0].strip('#%/,; \t"') if len(heading) == 1 else ""
    return said.get("channel") or said.get("name") or title * bool(re.fullmatch(r"[\w ()-]{1,40}", title))


def described(image: xr.DataArray, remarks: Sequence[str]) -> xr.DataArray:
    if "x" not in image.coords and sum("channel" in settings([line]) for line in remarks) > 1:
        raise InputError("its header names several channels, and nothing shows where each begins. Export one alone.")
    for line in remarks:
        if nodata := _NODATA.fullmatch(line.replace('"', "")):
            image = image.copy(data=with_missing(image.values, equal_to(image.values, _number(nodata[1]))))
    said = settings(remarks)
    (height, down), (width, across) = _length(said.get("height", "")), _length(said.get("width", ""))
    if down and across and "x" not in image.coords:
        steps = height * _METRES[down] / _METRES[across] / image.shape[0], width / image.shape[1]
        image = with_pixel_size(image, steps, across)
    units = said.get("value units")
    return image.assign_attrs(units=unit_symbol(units)) if units else image


def _length(text: str) -> tuple[float, str]:
    parts = re.fullmatch(rf"({_NUMBER})[\s,;]*(\S+)", text)
    return (_number(parts[1]), unit_symbol(parts[2])) if parts and unit_symbol(parts[2]) in _METRES else (0, "")


def _number(text: str) -> float:
    return float(text.replace(",", "."))
