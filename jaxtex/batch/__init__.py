"""Cut work into patches and chunks, and run it on every core."""

from jaxtex.batch.blocks import map_items, map_singly
from jaxtex.batch.chunks import chunk_size_for
from jaxtex.batch.patches import as_items
