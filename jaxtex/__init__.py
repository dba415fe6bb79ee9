"""Texture and motion in scientific images, with honest error bars."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxtex.errors import InputError, StatusWarning
from jaxtex.version import __version__

if TYPE_CHECKING:
    from jaxtex import carma, fbm, flow, multifractal, plot
    from jaxtex.io import load, read_image, read_pairs, save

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
    "save",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `jaxtex --help` does not wait for JAX.
    if name in ("load", "read_image", "read_pairs", "save"):
        return getattr(import_module("jaxtex.io"), name)
    if name in __all__:
        return import_module(f"jaxtex.{name}")
    raise AttributeError(f"module 'jaxtex' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
