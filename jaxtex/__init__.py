"""Texture and motion in scientific images, with honest error bars."""

from typing import TYPE_CHECKING

from jaxtex.errors import InputError, StatusWarning
from jaxtex.lazy import loaded_on_use
from jaxtex.version import __version__

if TYPE_CHECKING:
    from jaxtex import carma, fbm, flow, multifractal, plot
    from jaxtex.io.pairs import read_pairs
    from jaxtex.io.reading import read_image
    from jaxtex.io.regions import read_regions
    from jaxtex.io.saving import load, save

__all__ = [
    "InputError",
    "StatusWarning",
    "__version__",
    "carma",
    "fbm",
    "flow",
    "load",
    "multifractal",
    "plot",
    "read_image",
    "read_pairs",
    "read_regions",
    "save",
]

# So that `jaxtex --help` does not wait for JAX.
__getattr__ = loaded_on_use(
    __name__,
    {name: name for name in ("carma", "fbm", "flow", "multifractal", "plot")}
    | {"load": "io.saving", "save": "io.saving", "read_image": "io.reading", "read_pairs": "io.pairs"}
    | {"read_regions": "io.regions"},
)


def __dir__() -> list[str]:
    return list(__all__)
