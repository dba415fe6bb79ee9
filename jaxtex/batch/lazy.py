"""The blocks of a batch as a dask graph."""

import itertools
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from jaxtex.batch.chunks import Chunks
from jaxtex.batch.cluster import Portable
from jaxtex.images import Items, as_patches, flat_positions


def map_lazily(chunks: Chunks, items: Items, spans: list[list[slice]]) -> dict[str, Any]:
    """Dask arrays of the kernel's outputs. No pixel is read until they are computed."""
    windows = items.source.data
    for axis, along in enumerate(spans):
        pixels = [items.pixel_span(axis, span) for span in along]
        if any(one.stop != following.start for one, following in itertools.pairwise(pixels)):
            # Each block gets its own copy of the pixels that it shares with the next.
            windows = da.concatenate([windows[(slice(None),) * axis + (span,)] for span in pixels], axis)
        windows = windows[(slice(None),) * axis + (slice(sum(span.stop - span.start for span in pixels)),)]
    sizes = [tuple(_length(items.pixel_span(axis, span)) for span in along) for axis, along in enumerate(spans)]
    image_axes = list(range(len(spans), windows.ndim))
    # One record for each item, so that a block is computed once for all its variables.
    record = np.dtype([(name, values.dtype, values.shape[1:]) for name, values in chunks.blank.items()])
    measure = Portable(partial(_measure, chunks, items.patch, items.stride, spans, record))
    records = windows.rechunk((*sizes, *[-1] * len(image_axes))).map_blocks(
        _in_block,
        measure,
        chunks=[tuple(map(_length, along)) for along in spans],
        drop_axis=image_axes,
        meta=np.empty((0,) * len(spans), record),
    )
    return {name: records[name] for name in chunks.blank}


def _length(span: slice) -> int:
    return span.stop - span.start


def _in_block(window: np.ndarray, measure: Portable, block_id: tuple[int, ...] = ()) -> np.ndarray:
    return measure(window, block_id)


def _measure(
    chunks: Chunks,
    patch: tuple[int, int] | None,
    stride: tuple[int, int] | None,
    spans: list[list[slice]],
    record: np.dtype,
    window: np.ndarray,
    block: tuple[int, ...],
) -> np.ndarray:
    key = tuple(along[index] for along, index in zip(spans, block, strict=True))
    positions = flat_positions(key, tuple(along[-1].stop for along in spans))
    records = np.empty(positions.shape, record)
    for name, values in chunks.run(as_patches(np.asarray(window), patch, stride), positions).items():
        records[name] = values
    return records
