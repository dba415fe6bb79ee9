"""Map a scene window by window, for kernels whose patches share their work and a look at the whole scene.

The windows follow from the patch and the stride alone. So a map is the same however it is cut into blocks.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data.images import Items, working_dtype
from jaxtex.engine import blocks
from jaxtex.engine.cores import on_all_cores
from jaxtex.engine.jobs import Arrays, Step
from jaxtex.engine.progress import Advance

_SIDES = 512, 1024  # of a window, for small and for large patches
_MOST_PATCH_PIXELS = 2**24  # of all the patches of a window, which overlap
_FEWEST_WINDOWS = 8  # in a block, so that the cores have enough to share
_MOST_SAMPLES = 4096  # that are read in search of valid pixels
_GOLDEN = (math.sqrt(5) - 1) / 2

# Takes a window (y, x), filled up with NaN, and what the survey found. Outputs start with its rows and columns.
WindowKernel = Callable[[np.ndarray, Any], Mapping[str, Any]]


def patches_in_window(items: Items) -> tuple[int, int]:
    def count(size: int, step: int) -> int:
        side = min(max(2 * size, _SIDES[0]), _SIDES[1])
        return max(min((side - size) // step + 1, math.isqrt(_MOST_PATCH_PIXELS) // size), 1)

    rows, columns = map(count, items.image_shape, items.attrs["stride"])
    return rows, columns


def map_windows(
    kernel: WindowKernel, survey: Callable[[xr.Variable], Any], items: Items, *, progress: bool, lazy: bool
) -> Arrays:
    """Like `map_items` on patches. `survey` takes each (y, x) layer, unread, and returns NumPy arrays."""
    counts = patches_in_window(items)
    windows = _Windows(kernel, counts, items.image_shape, tuple(items.attrs["stride"]), working_dtype(items.dtype))
    room = max(blocks.items_in_block(items, math.prod(counts), slow=False) // math.prod(counts), _FEWEST_WINDOWS)
    across = min(room, -(-items.batch_shape[-1] // counts[1]))  # as wide as it may be, since files store rows together
    sizes = [1] * (len(items.batch_shape) - 2) + [room // across * counts[0], across * counts[1]]
    spans = blocks.spans_of(items.batch_shape, sizes)
    if lazy and items.source.chunks is not None:
        from jaxtex.engine.lazy import map_lazily

        nothing = np.full(items.image_shape, np.nan, windows.dtype)
        like = windows.run((nothing, survey(xr.Variable(("y", "x"), nothing))), None)
        like = {name: values[0] for name, values in like.items()}
        return map_lazily(lambda window, _, found: windows.run((window, found), None), like, items, spans, survey)

    def steps() -> Iterator[Step]:
        for layer in np.ndindex(items.batch_shape[:-2]):
            found = survey(items.source[layer])
            for key in itertools.product(*([slice(index, index + 1)] for index in layer), *spans[-2:]):
                block = items.block(key)
                yield Step(blocks.step_name(key), partial(_read, block, found), math.prod(block.batch_shape))

    return blocks.gather(windows.run, steps(), items, spans, progress)


def spread_samples(layer: xr.Variable, side: int, enough: int) -> Iterator[np.ndarray]:
    """Squares from all over a layer, until they hold `enough` valid pixels. None is empty, and each is `side` wide."""
    rows, columns = (
        np.linspace(0, max(size - side, 0), max(round(size / side), 1)).astype(int) for size in layer.shape
    )
    total = rows.size * columns.size
    # A golden-ratio step down the rows, and another irrational one along them, leave no large gap at any count.
    steps = np.arange(min(4 * total, _MOST_SAMPLES))
    down, along = (steps * _GOLDEN % 1 * rows.size).astype(int), (steps * 2**0.5 % 1 * columns.size).astype(int)
    order = down * columns.size + along
    for number in list(dict.fromkeys([*order.tolist(), *range(min(total, _MOST_SAMPLES))]))[:_MOST_SAMPLES]:
        top, left = rows[number // columns.size], columns[number % columns.size]
        sample = _filled_up(
            layer[top : top + side, left : left + side].values, (side, side), working_dtype(layer.dtype)
        )
        if (known := sample[np.isfinite(sample)]).size and known.min() < known.max():
            yield sample
            if (enough := enough - known.size) <= 0:
                return


def _read(block: Items, found: Any) -> tuple[np.ndarray, Any]:
    return block.source.values, found


def _filled_up(pixels: np.ndarray, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    if pixels.shape == shape:
        return np.ascontiguousarray(pixels, dtype)
    whole = np.full(shape, np.nan, dtype)
    whole[: pixels.shape[0], : pixels.shape[1]] = pixels
    return whole


@dataclass(frozen=True)
class _Windows:
    kernel: WindowKernel
    counts: tuple[int, int]
    patch: tuple[int, int]
    stride: tuple[int, ...]
    dtype: np.dtype

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple((np.subtract(self.counts, 1) * self.stride + self.patch).tolist())

    def run(self, block: tuple[np.ndarray, Any], advance: Advance | None) -> Arrays:
        pixels, found = block
        leading, plane = pixels.shape[:-2], pixels.reshape(pixels.shape[-2:])
        rows, columns = (np.subtract(plane.shape, self.patch) // self.stride + 1).tolist()
        corners = list(itertools.product(range(0, rows, self.counts[0]), range(0, columns, self.counts[1])))
        blank: Arrays = {}

        def one(corner: tuple[int, int]) -> Arrays:
            top, left = np.multiply(corner, self.stride)
            window = _filled_up(plane[top : top + self.shape[0], left : left + self.shape[1]], self.shape, self.dtype)
            empty = np.isnan(window[0, 0]) and np.isnan(window).all()
            if empty and blank:
                return blank
            outputs = {name: np.asarray(values) for name, values in self.kernel(window, found).items()}
            blank.update(outputs if empty else {})
            return outputs

        results: Arrays = {}
        with on_all_cores(one, corners, most=len(corners) if advance else 1) as finished:
            for (top, left), outputs in zip(corners, finished, strict=True):
                for name, values in outputs.items():
                    if name not in results:
                        results[name] = np.empty((rows, columns, *values.shape[2:]), values.dtype)
                    inside = values[: rows - top, : columns - left]
                    results[name][top : top + self.counts[0], left : left + self.counts[1]] = inside
                if advance is not None:
                    advance(math.prod(inside.shape[:2]))
        return {name: values.reshape(leading + values.shape) for name, values in results.items()}
