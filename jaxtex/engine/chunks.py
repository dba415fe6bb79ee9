"""Run a compiled function over images in memory, in chunks of one shape."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np

from jaxtex.data.devices import devices
from jaxtex.engine.cores import on_all_cores
from jaxtex.engine.jobs import Arrays
from jaxtex.engine.programs import CPU_CHUNK

_LARGEST_CHUNK = 2**24  # pixels, on a device with much memory
_DEVICE_BYTES_A_PIXEL = 1024  # two chunks at a time, their temporaries, and room to spare
_PIXELS_IN_FLIGHT = 2**24  # bounds memory when the images are large and the cores are many
_SMALLEST_SIDE = 32  # so that all small images share one compilation
_LARGE_SIDE = 512  # from here on, padding to a square costs more than one more compilation
_MOST_PADDING = 2**23  # pixels; more take longer than a compilation

# Takes pixels (chunk, y, x) and their flat positions in the batch (chunk,). Every output starts with the chunk axis.
Kernel = Callable[[np.ndarray, np.ndarray], Mapping[str, jax.Array | np.ndarray]]


def chunk_size_for(image_shape: tuple[int, int]) -> int:
    """Depends on the image shape and the devices alone, so that the number of images never causes a compilation."""
    memory = min((device.memory_stats() or {}).get("bytes_limit", 0) for device in devices())
    pixels = min(2 ** int(math.log2(memory / _DEVICE_BYTES_A_PIXEL)), _LARGEST_CHUNK) if memory else CPU_CHUNK
    return max(1, pixels // math.prod(image_shape))


def padded_shape(shape: tuple[int, int], count: int = 1) -> tuple[int, int]:
    """One of few shapes that holds `shape`, unless `count` images are worth a compilation of their own."""
    longest = _rung(max(shape))

    def side(needed: int) -> int:
        if longest > _LARGE_SIDE:
            return _rung(needed)
        return max(longest // 4, _SMALLEST_SIDE) if needed <= longest // 8 else longest  # a sliver

    height, width = map(side, shape)
    return (height, width) if count * (height * width - math.prod(shape)) <= _MOST_PADDING else shape


def _rung(length: int) -> int:
    """The next of 32, 64, 96, 128, 192, 256, 384 and so on."""
    power = max(1 << (length - 1).bit_length(), _SMALLEST_SIDE)
    return power * 3 // 4 if 2 * _SMALLEST_SIDE < length <= power * 3 // 4 else power


@dataclass(frozen=True)
class Chunks:
    """A kernel, and the shape and type that it is always called with."""

    kernel: Kernel
    size: int
    image_shape: tuple[int, int]
    dtype: np.dtype

    def run(self, pixels: np.ndarray, positions: np.ndarray, advance: Callable[[int], None] | None = None) -> Arrays:
        """Apply the kernel to `pixels`, over `(*positions.shape, y, x)`. Outputs start with the shape of `positions`.

        With `advance`, which counts finished items, all cores work. Without, this is one task of many on a cluster.
        """
        pixels = pixels if positions.ndim else pixels[np.newaxis]
        empty = _empty(pixels).ravel() if positions.size > 1 else np.zeros(1, bool)
        filled = np.flatnonzero(~empty)
        groups = [filled[start : start + self.size] for start in range(0, filled.size, self.size)]
        results: Arrays = {}

        def keep(indices: np.ndarray, outputs: Arrays) -> None:
            for name, values in outputs.items():
                if name not in results:
                    results[name] = np.empty((positions.size, *values.shape[1:]), values.dtype)
                results[name][indices] = values
            if advance is not None:
                advance(indices.size)

        def run_group(indices: np.ndarray) -> Arrays:
            padded = np.pad(indices, (0, self.size - indices.size), mode="edge")
            index = np.unravel_index(padded, pixels.shape[:-2])
            # One image needs no copy, and may be a large one.
            chunk = pixels[index] if self.size > 1 else pixels[tuple(axis[0] for axis in index)][np.newaxis]
            outputs = self.kernel(np.ascontiguousarray(chunk, self.dtype), positions.ravel()[padded])
            return {name: np.asarray(values)[: indices.size] for name, values in outputs.items()}

        at_once = _PIXELS_IN_FLIGHT // (self.size * math.prod(self.image_shape)) if advance else 1
        with on_all_cores(run_group, groups, most=at_once) as finished:
            for indices, outputs in zip(groups, finished, strict=True):
                keep(indices, outputs)
        if empty.any():
            keep(np.flatnonzero(empty), self.blank)
        return {name: values.reshape(positions.shape + values.shape[1:]) for name, values in results.items()}

    @cached_property
    def blank(self) -> Arrays:
        """The outputs for an item with no valid pixel, which all such items share."""
        return self.run(np.full((1, *self.image_shape), np.nan, self.dtype), np.zeros(1, int))


def _empty(pixels: np.ndarray) -> np.ndarray:
    empty = np.isnan(pixels[..., 0, 0])
    if empty.any():  # `fmax` passes over NaN, and needs no copy of overlapping patches
        empty &= np.isnan(np.fmax.reduce(pixels, axis=(-2, -1)))
    return empty
