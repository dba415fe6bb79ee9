"""What a caller asked of a file, and the checks that every reader makes before it loads pixels."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

from jaxtex.data import arguments
from jaxtex.data.images import size_text
from jaxtex.errors import InputError

_MAX_PIXELS = 10**9
_LIMIT_VARIABLE = "JAXTEX_MAX_PIXELS"
_MOST_NAMES = 20
_WIDEST_TABLE = 4
_SMALLEST_IMAGE = 16  # too small for a texture, so more likely a matrix of settings


@dataclass(frozen=True)
class Request:
    path: Path  # absolute, so that no library takes it for a URL
    band: int | None
    variable: str | None
    max_pixels: int
    lazy: bool
    nodata: float | None = None

    @classmethod
    def checked(
        cls, path: Path, band: object, variable: object, max_pixels: object, lazy: bool, nodata: object = None
    ) -> "Request":
        if variable is not None and not isinstance(variable, str):
            raise InputError(f"variable must be a name, not {variable!r}.")
        band = None if band is None else arguments.whole_number("band", band, minimum=1)
        if nodata is not None and (isinstance(nodata, bool) or not isinstance(nodata, Real)):
            raise InputError(f"nodata must be one number, not {nodata!r}.")
        nodata = None if nodata is None else float(nodata)
        return cls(path.absolute(), band, variable, _pixel_limit(max_pixels), lazy, nodata)

    def check_size(self, shape: Sequence[int]) -> None:
        if (count := math.prod(map(int, shape))) > self.max_pixels:
            raise InputError(
                f"it is too large to load whole: {_shape_text(shape)} is {count:,} values, and the limit is "
                f"{self.max_pixels:,}. If memory allows, raise {_LIMIT_VARIABLE} or max_pixels."
                + " A map (--patch, or lazy=True) reads a GeoTIFF, NetCDF or NPY file by windows."
                * (not self.lazy)
            )

    def choose(
        self,
        shapes: Mapping[str, Sequence[int]],
        *,
        auxiliary: Sequence[str] = (),
        closed: Sequence[str] = (),
        tables_too: bool = False,
    ) -> str:
        """The variable that was asked for, or the only image.

        `auxiliary` ones are read only by name. `closed` names what cannot be looked into, and might hold the image.
        """
        breadths = {name: sorted(shape)[-2] for name, shape in shapes.items() if len(shape) >= 2}
        grids = [name for name in breadths if name not in auxiliary]
        # Beside an image, a table of a few columns is a calibration or a colour map. MATLAB's vectors have one row.
        images = [name for name in grids if breadths[name] > _WIDEST_TABLE or tables_too]
        images = images or [name for name in grids if breadths[name] > 1] or grids
        if (
            self.variable is None
            and closed
            and len(images) < 2
            and all(breadths[name] < _SMALLEST_IMAGE for name in images)
        ):
            raise InputError(
                f"its image may be in {', '.join(closed[:_MOST_NAMES])}, which jaxtex cannot open. "
                "Save it as a plain numeric array." + " To read a small matrix, name it with variable=." * bool(images)
            )
        listed = ", ".join(f"{name} ({_shape_text(shapes[name])})" for name in images[:_MOST_NAMES])
        listed += f" and {len(images) - _MOST_NAMES} more" * (len(images) > _MOST_NAMES)
        if self.variable is not None:
            wanted = self.variable.strip("/")
            images = [wanted] if wanted in shapes else [name for name in shapes if name.endswith(f"/{wanted}")]
            if not images:
                raise InputError(f"it has no numeric variable {self.variable!r}. Its images: {listed or 'none'}.")
        if not images:
            raise InputError(
                "it holds no image: no variable is a numeric array with two dimensions or more. "
                "Check that this is the right file."
            )
        if len(images) > 1:
            raise InputError(f"it holds several images: {listed}. Choose one with variable= or --variable.")
        return images[0]

    def refuse_variable(self) -> None:
        if self.variable is not None:
            raise InputError(
                f"it has no variable {self.variable!r}: it holds one image, with no name. Leave the variable out."
            )


def _pixel_limit(given: object) -> int:
    name = "max_pixels"
    if given is None:
        name, text = _LIMIT_VARIABLE, os.environ.get(_LIMIT_VARIABLE)
        try:
            given = float(text) if text else _MAX_PIXELS
        except ValueError:
            given = text
    return arguments.whole_number(name, int(arguments.finite_number(name, given)), minimum=1)


def _shape_text(shape: Sequence[int]) -> str:
    return size_text(tuple(shape[len(shape) > 2 and shape[0] == 1 :]))
