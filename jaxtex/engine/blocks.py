"""Cut a batch into blocks: what is read at once, sent to one worker, and kept when a job is interrupted."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from jaxtex.data.devices import devices, thread_count
from jaxtex.data.images import Items, as_patches, flat_positions, working_dtype
from jaxtex.engine.chunks import Chunks, Kernel
from jaxtex.engine.jobs import Arrays, Step, Work, run_steps
from jaxtex.engine.progress import Advance, progress_bar
from jaxtex.errors import InputError

_FEWEST_CHUNKS = 32  # in a block, so that few cores stand idle at its end
_FEWEST_ITEMS = 128  # in a block, so that a checkpoint or a task is worth its cost
_WINDOW_PIXELS = 2**24  # of a block, which bounds the memory
_ROWS_OF_PATCHES = 8  # with the usual strides, windows then end where a file's tiles do
_MOST_ITEMS = 10**8  # whose variables would fill several gigabytes


def map_items(
    kernel: Kernel, items: Items, *, chunk_size: int, progress: bool = False, lazy: bool = False, slow: bool = False
) -> dict[str, np.ndarray]:
    """Apply `kernel` to every item, with float64 available. Outputs start with the batch shape.

    With `lazy`, a batch that dask holds gives dask arrays, so the caller must do no more than label them.
    Items that are `slow`, a second or so each, go into small blocks.
    """
    chunks = Chunks(kernel, chunk_size, items.image_shape, working_dtype(items.dtype))
    spans = spans_of(items.batch_shape, _block_shape(items, items_in_block(items, chunk_size, slow)))
    if lazy and items.source.chunks is not None and items.batch_shape:
        from jaxtex.engine.lazy import map_lazily

        return map_lazily(partial(_measure_window, chunks, items.patch, items.stride), chunks.blank, items, spans)

    def steps() -> Iterator[Step]:
        for key in itertools.product(*spans):
            positions = flat_positions(key, items.batch_shape)
            yield Step(step_name(key), partial(_read, items.block(key), positions), positions.size)

    return gather(partial(_measure, chunks), steps(), items, spans, progress)


def gather(work: Work, steps: Iterator[Step], items: Items, spans: list[list[slice]], progress: bool) -> Arrays:
    """Run a step for each block, in C order, and join their outputs."""
    if (total := math.prod(items.batch_shape)) > _MOST_ITEMS:
        raise InputError(f"{total:,} {items.noun} are too many for one result in memory. Use a larger stride, or dask.")
    results: Arrays = {}
    with progress_bar(total, items.noun, visible=progress) as advance:
        for key, outputs in zip(itertools.product(*spans), run_steps(work, steps, advance), strict=True):
            for name, values in outputs.items():
                if name not in results:
                    results[name] = np.empty(items.batch_shape + values.shape[len(key) :], values.dtype)
                results[name][key] = values
    return results


def step_name(key: tuple[slice, ...]) -> str:
    return "_".join(f"{span.start}-{span.stop}" for span in key)


def map_singly(
    measure: Callable[[np.ndarray, int], Mapping[str, Any]], items: Items, *, progress: bool = False, **options: Any
) -> dict[str, np.ndarray]:
    """`map_items` for a function of one image and its position. Fits differ too much in length to share a chunk."""

    def kernel(pixels: np.ndarray, positions: np.ndarray) -> Arrays:
        return {name: np.asarray(value)[np.newaxis] for name, value in measure(pixels[0], int(positions[0])).items()}

    return map_items(kernel, items, chunk_size=1, progress=progress, **options)


def _read(block: Items, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return block.pixels, positions


def _measure(chunks: Chunks, block: tuple[np.ndarray, np.ndarray], advance: Advance | None) -> Arrays:
    return chunks.run(*block, advance)


def _measure_window(chunks: Chunks, patch: Any, stride: Any, window: np.ndarray, positions: np.ndarray) -> Arrays:
    return chunks.run(as_patches(window, patch, stride), positions)


def items_in_block(items: Items, chunk_size: int, slow: bool) -> int:
    chunks = max(_FEWEST_CHUNKS, 4 * thread_count())
    pixels = math.prod(np.maximum(items.image_shape, items.stride or 0))
    room = max(min(max(chunks * chunk_size, _FEWEST_ITEMS), _WINDOW_PIXELS * chunks // _FEWEST_CHUNKS // pixels), 1)
    return max(min(room, 4 * thread_count()) if slow else room, chunk_size, len(devices()))


def _block_shape(items: Items, room: int) -> list[int]:
    """A block is as wide as it may be, since files store rows together."""
    sizes: list[int] = []
    for axis, count in enumerate(reversed(items.batch_shape)):
        size = room // min(items.batch_shape[-2], _ROWS_OF_PATCHES) if items.patch and axis == 0 else room
        if items.patch and axis == 1 and _ROWS_OF_PATCHES < size < count:
            size -= size % _ROWS_OF_PATCHES
        sizes.insert(0, max(1, min(size, count)))
        room //= sizes[0]
    return sizes


def spans_of(shape: tuple[int, ...], sizes: list[int]) -> list[list[slice]]:
    """The slices along each batch dimension."""
    return [
        [slice(start, min(start + size, count)) for start in range(0, count, size)]
        for count, size in zip(shape, sizes, strict=True)
    ]
