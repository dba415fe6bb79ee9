"""Cut work into patches and chunks, and run it on every core."""

from jaxtex.engine.blocks import map_items, map_singly
from jaxtex.engine.chunks import chunk_size_for
from jaxtex.engine.patches import as_items
