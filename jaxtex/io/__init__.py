"""Files in and out."""

from typing import TYPE_CHECKING

from jaxtex.lazy import loaded_on_use

if TYPE_CHECKING:
    from jaxtex.io.pairs import read_pairs
    from jaxtex.io.reading import read_image
    from jaxtex.io.saving import load, save

# So that reading an image does not wait for JAX, and `paths` waits for nothing.
__getattr__ = loaded_on_use(
    __name__, {"load": "saving", "save": "saving", "read_image": "reading", "read_pairs": "pairs"}
)
