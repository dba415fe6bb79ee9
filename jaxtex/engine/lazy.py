"""The blocks of a batch as a dask graph."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from jaxtex.data.images import Items, flat_positions
from jaxtex.engine.cluster import Portable
from jaxtex.engine.jobs import Arrays


def map_lazily(
    run: Callable[..., Arrays],
    like: Arrays,
    items: Items,
    spans: list[list[slice]],
    survey: Callable[[xr.Variable], Any] | None = None,
) -> dict[str, Any]:
    """Dask arrays of `run(pixels, positions)` on each block. No pixel is read until they are computed.

    `like` has the outputs for a few items. With `survey`, `run` also gets what that finds of the block's layer.
    """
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
    record = np.dtype([(name, values.dtype, values.shape[1:]) for name, values in like.items()])
    measure = Portable(partial(_measure, run, spans, record))
    layers = [(1,) * count for count in (*items.source.shape[:-2], 1, 1)]
    surveyed = [] if survey is None else [Portable(partial(_survey, survey, items.source))]
    found = [
        da.map_blocks(_in_layer, one, chunks=layers, meta=np.empty((0,) * len(layers), object)) for one in surveyed
    ]
    records = windows.rechunk((*sizes, *[-1] * len(image_axes))).map_blocks(
        _in_block,
        measure,
        *found,
        chunks=[tuple(map(_length, along)) for along in spans],
        drop_axis=image_axes,
        meta=np.empty((0,) * len(spans), record),
    )
    return {name: records[name] for name in like}


def _length(span: slice) -> int:
    return span.stop - span.start


def _in_block(window: np.ndarray, measure: Portable, *found: np.ndarray, block_id: tuple[int, ...] = ()) -> np.ndarray:
    return measure(window, block_id, *(one.item() for one in found))


def _in_layer(survey: Portable, block_id: tuple[int, ...] = ()) -> np.ndarray:
    return survey(block_id[:-2])


def _survey(survey: Callable[[xr.Variable], Any], source: xr.Variable, layer: tuple[int, ...]) -> np.ndarray:
    """It reads for itself: as inputs of its task, all chunks of the layer would wait in memory for it."""
    found = np.empty((1,) * source.ndim, object)
    found[(0,) * source.ndim] = survey(source[layer])
    return found


def _measure(
    run: Callable[..., Arrays],
    spans: list[list[slice]],
    record: np.dtype,
    window: np.ndarray,
    block: tuple[int, ...],
    *found: Any,
) -> np.ndarray:
    key = tuple(along[index] for along, index in zip(spans, block, strict=True))
    positions = flat_positions(key, tuple(along[-1].stop for along in spans))
    records = np.empty(positions.shape, record)
    for name, values in run(np.asarray(window), positions, *found).items():
        records[name] = values
    return records
