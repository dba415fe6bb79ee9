"""Map a scene window by window, for kernels whose patches share their work and a look at the whole scene.

The windows follow from the patch, the stride and the device alone. So a map is the same however it is cut into blocks.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data.images import Items, flat_positions, working_dtype
from jaxtex.engine import blocks
from jaxtex.engine.chunks import chunk_size_for
from jaxtex.engine.cores import on_all_cores
from jaxtex.engine.jobs import Arrays, Step
from jaxtex.engine.progress import Advance

_MOST_OVERLAP = 64  # the pixels of all the patches of a window, over those of the smallest window
_FEWEST_WINDOWS = 8  # in a block, so that the cores have enough to share
_MOST_SAMPLES = 4096  # that are read in search of valid pixels
_GOLDEN = (math.sqrt(5) - 1) / 2

# Takes a window (y, x), the positions in the batch of its patches (row, column), and what the survey found.
# Outputs start with those rows and columns. A window at the border of the scene is smaller than the others.
WindowKernel = Callable[[np.ndarray, np.ndarray, Any], Arrays]


def patches_in_window(items: Items) -> tuple[int, int]:
    """A window holds half a chunk's pixels, or up to four times as many for large patches."""
    least = math.isqrt(chunk_size_for((1, 1)) // 2)

    def count(size: int, step: int) -> int:
        side = min(max(2 * size, least), 2 * least)
        return max(min((side - size) // step + 1, math.isqrt(_MOST_OVERLAP) * least // size), 1)

    rows, columns = map(count, items.image_shape, items.attrs["stride"])
    return rows, columns


def map_windows(
    kernel: WindowKernel,
    survey: Callable[[xr.Variable], Any],
    items: Items,
    counts: tuple[int, int],
    *,
    progress: bool,
    lazy: bool,
) -> Arrays:
    """Like `map_items` on patches. `survey` takes each (y, x) layer, unread, and returns NumPy arrays.

    A window holds `counts` patches along y and x.
    """
    windows = _Windows(kernel, counts, items.image_shape, tuple(items.attrs["stride"]))
    room = max(blocks.items_in_block(items, math.prod(counts), slow=False) // math.prod(counts), _FEWEST_WINDOWS)
    across = min(room, -(-items.batch_shape[-1] // counts[1]))  # as wide as it may be, since files store rows together
    sizes = [1] * (len(items.batch_shape) - 2) + [room // across * counts[0], across * counts[1]]
    spans = blocks.spans_of(items.batch_shape, sizes)
    if lazy and items.source.chunks is not None:
        from jaxtex.engine.lazy import map_lazily

        nothing = np.full(items.image_shape, np.nan, working_dtype(items.dtype))
        like = windows.run((nothing, np.zeros((1, 1), int), survey(xr.Variable(("y", "x"), nothing))), None)
        like = {name: values[0] for name, values in like.items()}
        return map_lazily(lambda *block: windows.run(block, None), like, items, spans, survey)

    def steps() -> Iterator[Step]:
        for layer in np.ndindex(items.batch_shape[:-2]):
            found = survey(items.source[layer])
            for key in itertools.product(*([slice(index, index + 1)] for index in layer), *spans[-2:]):
                positions = flat_positions(key, items.batch_shape)
                yield Step(blocks.step_name(key), partial(_read, items.block(key), positions, found), positions.size)

    return blocks.gather(windows.run, steps(), items, spans, progress)


def spread_samples(layer: xr.Variable, shape: tuple[int, int], enough: int) -> Iterator[np.ndarray]:
    """Patches from all over a layer, until they hold `enough` valid pixels. None is empty or constant."""
    rows, columns = (
        np.linspace(0, size - side, round(size / side)).astype(int)
        for size, side in zip(layer.shape, shape, strict=True)
    )
    total = rows.size * columns.size
    # A golden-ratio step down the rows, and another irrational one along them, leave no large gap at any count.
    steps = np.arange(min(4 * total, _MOST_SAMPLES))
    down, along = (steps * _GOLDEN % 1 * rows.size).astype(int), (steps * 2**0.5 % 1 * columns.size).astype(int)
    order = down * columns.size + along
    for number in list(dict.fromkeys([*order.tolist(), *range(min(total, _MOST_SAMPLES))]))[:_MOST_SAMPLES]:
        top, left = rows[number // columns.size], columns[number % columns.size]
        sample = layer[top : top + shape[0], left : left + shape[1]].values
        if (known := sample[np.isfinite(sample)]).size and known.min() < known.max():
            yield sample
            if (enough := enough - known.size) <= 0:
                return


def _read(block: Items, positions: np.ndarray, found: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    return block.source.values, positions, found


@dataclass(frozen=True)
class _Windows:
    kernel: WindowKernel
    counts: tuple[int, int]
    patch: tuple[int, int]
    stride: tuple[int, ...]

    def run(self, block: tuple[Any, ...], advance: Advance | None) -> Arrays:
        pixels, positions, found = block
        plane, grid = pixels.reshape(pixels.shape[-2:]), positions.reshape(positions.shape[-2:])
        keys = list(itertools.product(*blocks.spans_of(grid.shape, list(self.counts))))

        blanks: dict[tuple[int, ...], Arrays] = {}  # for windows with no valid pixel, by their shape

        def one(key: tuple[slice, ...]) -> Arrays:
            sides = zip(key, self.stride, self.patch, strict=True)
            window = plane[tuple(slice(span.start * step, (span.stop - 1) * step + size) for span, step, size in sides)]
            if not (np.isnan(window[0, 0]) and np.isnan(window).all()):
                return self.kernel(window, grid[key], found)
            if window.shape not in blanks:
                blanks[window.shape] = self.kernel(window, grid[key], found)
            return blanks[window.shape]

        results: Arrays = {}
        with on_all_cores(one, keys, most=len(keys) if advance else 1) as finished:
            for key, outputs in zip(keys, finished, strict=True):
                for name, values in outputs.items():
                    if name not in results:
                        results[name] = np.empty(grid.shape + values.shape[2:], values.dtype)
                    results[name][key] = values
                if advance is not None:
                    advance(grid[key].size)
        return {name: values.reshape(positions.shape + values.shape[2:]) for name, values in results.items()}
