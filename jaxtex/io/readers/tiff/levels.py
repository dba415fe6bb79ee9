"""What the stored grey levels of a TIFF stand for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxtex.data.images import with_missing
from jaxtex.errors import InputError

# ImageJ's calibration functions, by its numbers for them. The first four are polynomials.
_CURVES: dict[int, Callable[..., np.ndarray]] = {
    4: lambda x, a, b: a * np.exp(b * x),
    5: lambda x, a, b: a * x**b,
    6: lambda x, a, b: a * np.log(b * x),
    7: lambda x, a, b, c, d: d + (a - d) / (1 + (x / c) ** b),
    8: lambda x, a, b, c, d: np.where(x > a, b * (x - a) ** c * np.exp((a - x) / d), 0),
    9: lambda x, a, b, c: a + b * np.log(x - c),
    10: lambda x, a, b, c, d: c * ((x - a) / (d - x)) ** (1 / b),
    11: lambda x, a, b, c: a * np.exp(-b * x) + c,
    12: lambda x, a, b, c, d: a + (b - a) * np.exp(-((x - c) ** 2) / (2 * d**2)),
    13: lambda x, a, b, c: a * (1 - np.exp(-b * x)) + c,
    21: lambda x: np.log10(255 / np.maximum(x, 0.5)),  # "uncalibrated OD"
}
_NO_CURVE = 20


@dataclass(frozen=True)
class Levels:
    """A function from stored to measured values, which can be sent to another process."""

    white: int | None = None  # the top of the scale, where the file stores white as 0
    curve: int | None = None
    coefficients: tuple[float, ...] = ()
    units: str = ""

    @classmethod
    def of(cls, page: Any, file: Any) -> "Levels":
        kind = getattr(page.dtype, "kind", "?")  # tifffile has no type for some that GDAL reads
        if file.is_imagej:  # its WhiteIsZero, like its palette, only displays the measured values
            said = file.imagej_metadata or {}
            if said.get("cf", _NO_CURVE) == _NO_CURVE or kind != "u" or page.samplesperpixel > 1:
                return cls()
            if said["cf"] not in (*range(4), *_CURVES):
                raise InputError(f"its ImageJ calibration (function {said['cf']}) is unknown. Save it as 32-bit.")
            coefficients = tuple(float(said[f"c{order}"]) for order in range(5) if f"c{order}" in said)
            units = str(said.get("vunit", ""))
            return cls(None, said["cf"], coefficients, "" if units.lower() == "gray value" else units)
        # tifffile marks every array of booleans as WhiteIsZero, and a mask must not come back inverted.
        is_mask = kind == "b" and page.software == "tifffile.py"
        if page.tags.valueof(262) != 0 or kind not in "biu" or is_mask:
            return cls()
        return cls(white=-1 if kind == "i" else 2**page.bitspersample - 1)

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        if self.white is not None:
            return ~stored if stored.dtype == bool else self.white - stored
        if self.curve is None:
            return stored
        levels = stored.astype(np.float64)
        if self.curve not in _CURVES:
            return np.polynomial.polynomial.polyval(levels, self.coefficients)
        with np.errstate(all="ignore"):
            values = _CURVES[self.curve](levels, *self.coefficients)
        return with_missing(values, np.isinf(values))
