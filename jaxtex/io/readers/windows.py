"""Pixels that stay in their file until a window of them is asked for."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from jaxtex.data.images import working_dtype
from jaxtex.io.paths import reading
from jaxtex.io.readers.request import Request

_SMALL = 2**24  # values that are loaded at once in any case
_LONGEST_SIDE = 10**7  # a side has a coordinate for each pixel

# Takes a slice of step 1 for each dimension. It opens the file anew, so it works in any thread or process.
WindowReader = Callable[[tuple[slice, ...]], np.ndarray]


def stays_in_file(request: Request, shape: tuple[int, ...]) -> bool:
    return request.lazy and math.prod(shape) > min(_SMALL, request.max_pixels) and max(shape) <= _LONGEST_SIDE


def pixels(request: Request, shape: tuple[int, ...], read: WindowReader) -> Any:
    """All the values, or an array that xarray reads as it is indexed."""
    if not stays_in_file(request, shape):
        request.check_size(shape)
        return read(tuple(slice(0, size) for size in shape))
    corner = read(
        tuple(slice(0, size if axis < len(shape) - 2 and size <= 64 else 1) for axis, size in enumerate(shape))
    )
    if corner.dtype.kind not in "biuf":
        return corner  # to be refused by its type
    return indexing.LazilyIndexedArray(_Windows(request.path, shape, working_dtype(corner.dtype), read))


class _Windows(BackendArray):
    """Always floats, since any window may turn out to have missing pixels."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype, read: WindowReader) -> None:
        self.path, self.shape, self.dtype, self.read = path, shape, dtype, read

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._basic)

    def _basic(self, key: tuple[int | slice, ...]) -> np.ndarray:
        picks = [range(size)[part] for part, size in zip(key, self.shape, strict=True)]
        ranges = [range(pick, pick + 1) if isinstance(pick, int) else pick for pick in picks]
        values = np.empty([len(along) for along in ranges], self.dtype)
        # In strips, so that every hundredth pixel of a scene never needs the whole scene in memory.
        height = max(1, _SMALL * len(ranges[-2]) // max(1, math.prod(len(along) * along.step for along in ranges)))
        for top in range(0, values.shape[-2] if values.size else 0, height):
            strip = [*ranges[:-2], ranges[-2][top : top + height], ranges[-1]]
            with reading(self.path):
                window = self.read(tuple(slice(along[0], along[-1] + 1) for along in strip))
            values[..., top : top + height, :] = window[tuple(slice(None, None, along.step) for along in strip)]
        return values[tuple(0 if isinstance(pick, int) else slice(None) for pick in picks)]
