"""Run a compiled function over any number of images, in chunks of one shape."""

import math
from collections.abc import Callable, Mapping

import jax
import numpy as np

from jaxtex.batch.progress import progress_bar
from jaxtex.cores import on_all_cores
from jaxtex.images import Items, working_dtype

_PIXELS_PER_CHUNK = 2**19  # large enough to hide dispatch, small enough to stay near the cache
_PIXELS_IN_FLIGHT = 2**24  # bounds memory when the images are large and the cores are many

# Takes pixels (chunk, y, x) and their flat positions in the batch (chunk,). Every output starts with the chunk axis.
Kernel = Callable[[np.ndarray, np.ndarray], Mapping[str, jax.Array | np.ndarray]]


def chunk_size_for(image_shape: tuple[int, int]) -> int:
    """Depends on the image shape alone, so that the number of images never causes a compilation."""
    return max(1, _PIXELS_PER_CHUNK // math.prod(image_shape))


def map_items(kernel: Kernel, items: Items, *, chunk_size: int, progress: bool = False) -> dict[str, np.ndarray]:
    """Apply `kernel` to every item, with float64 available. Outputs start with the batch shape."""
    total = math.prod(items.batch_shape)
    starts = range(0, total, chunk_size)

    def run(start: int) -> dict[str, np.ndarray]:
        # The last chunk repeats its last item to keep its shape.
        positions = np.minimum(np.arange(start, start + chunk_size), total - 1)
        outputs = kernel(_gather(items, positions), positions)
        return {name: np.asarray(values)[: total - start] for name, values in outputs.items()}

    results: dict[str, np.ndarray] = {}
    at_once = _PIXELS_IN_FLIGHT // (chunk_size * math.prod(items.image_shape))
    with (
        progress_bar(total, items.noun, visible=progress) as advance,
        on_all_cores(run, starts, most=at_once) as chunks,
    ):
        for start, outputs in zip(starts, chunks, strict=True):
            for name, values in outputs.items():
                if name not in results:
                    results[name] = np.empty((total, *values.shape[1:]), values.dtype)
                results[name][start : start + chunk_size] = values
            advance(min(chunk_size, total - start))
    return {name: values.reshape(items.batch_shape + values.shape[1:]) for name, values in results.items()}


def _gather(items: Items, positions: np.ndarray) -> np.ndarray:
    pixels = items.pixels if items.batch_shape else items.pixels[np.newaxis]
    index = np.unravel_index(positions, pixels.shape[:-2])
    # One image needs no copy, and may be a large one.
    chunk = pixels[index] if len(positions) > 1 else pixels[tuple(axis[0] for axis in index)][np.newaxis]
    return np.ascontiguousarray(chunk, working_dtype(pixels.dtype))
