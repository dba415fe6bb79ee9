"""Sets of pixels of an image that may be larger than memory, and the holes in its data."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxtex.data.images import STRIP_PIXELS

Window = tuple[slice, slice]


class Places(NamedTuple):
    shape: tuple[int, int]
    flat: np.ndarray  # positions in C order, rising
    outside: int = 0  # beside holes: the missing pixels that are none

    def within(self, window: Window) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The numbers of the places in `window`, and their rows and columns in it."""
        (top, bottom, _), (left, right, _) = (span.indices(side) for span, side in zip(window, self.shape, strict=True))
        lines = np.arange(top, bottom) * self.shape[1]
        numbers = _ranges(*np.searchsorted(self.flat, [lines + left, lines + right]))
        rows, columns = np.divmod(self.flat[numbers], self.shape[1])
        return numbers, rows - top, columns - left

    def halved(self) -> "Places":
        """Those that remain in every second row and column."""
        rows, columns = self._on_lattice()
        height, width = ((side + 1) // 2 for side in self.shape)
        return Places((height, width), rows // 2 * width + columns // 2)

    def deep(self, depth: int) -> "Places":
        """Those of every second row and column that have only other places within `depth` rows and columns."""
        rows, columns = self._on_lattice()
        centres = rows * self.shape[1] + columns
        for row in range(-depth, depth + 1):
            starts = centres + row * self.shape[1] - depth
            ends = np.searchsorted(self.flat, starts) + 2 * depth
            centres = centres[(ends < self.flat.size) & (self.flat.take(ends, mode="clip") == starts + 2 * depth)]
        return Places(self.shape, centres)

    def _on_lattice(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = np.divmod(self.flat[self.flat % self.shape[1] % 2 == 0], self.shape[1])
        return rows[rows % 2 == 0], columns[rows % 2 == 0]


def find_holes(image: xr.Variable) -> Places:
    """The missing pixels from which no path of missing neighbours, along rows and columns, leads to the border.

    The image is read once, in strips. Only its runs of missing pixels are kept.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    height, width = image.shape
    rows_at_once, pitch, changes = max(1, STRIP_PIXELS // width), width + 1, []
    for top in range(0, height, rows_at_once):
        missing = ~np.isfinite(image[top : top + rows_at_once].values)
        changes.append(top * pitch + np.flatnonzero(np.diff(missing, axis=1, prepend=False, append=False)))
    starts, stops = np.concatenate(changes).reshape(-1, 2).T
    first, last = np.searchsorted(stops, starts + pitch, "right"), np.searchsorted(starts, stops + pitch)
    pairs = np.repeat(np.arange(starts.size), last - first), _ranges(first, last)  # runs that touch in the next row
    graph = coo_array((np.ones(pairs[0].size, bool), pairs), (starts.size,) * 2)
    count, areas = connected_components(graph, directed=False)
    rows, outside = starts // pitch, np.zeros(count, bool)
    outside[areas[(rows == 0) | (rows == height - 1) | (starts % pitch == 0) | (stops % pitch == width)]] = True
    inside = ~outside[areas]
    flat = _ranges((starts - rows)[inside], (stops - rows)[inside])
    return Places((height, width), flat, int((stops - starts)[~inside].sum()))


def _ranges(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """One range after the other."""
    lengths = stops - starts
    numbers = np.repeat(stops - np.cumsum(lengths), lengths)
    numbers += np.arange(numbers.size)
    return numbers
