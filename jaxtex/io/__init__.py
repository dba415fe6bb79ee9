"""Files in and out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxtex.io.reading import read_image

if TYPE_CHECKING:
    from jaxtex.io.pairs import read_pairs
    from jaxtex.io.saving import load, save

_MODULES = {"load": "saving", "save": "saving", "read_pairs": "pairs"}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that reading an image does not wait for JAX.
    if name in _MODULES:
        return getattr(import_module(f"jaxtex.io.{_MODULES[name]}"), name)
    raise AttributeError(f"module 'jaxtex.io' has no attribute {name!r}")
