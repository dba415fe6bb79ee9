"""An image to be segmented, and the windows over which its evidence is averaged."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from jaxtex.carma.classes.profiles import averaging

WIDER = 3.0  # one window is too small to tell whether a texture is familiar

_SMALLEST_CELL = 4  # pixels
_INWARDS = 8  # a power of the share of a window that has one label, so that boundaries hardly count
_LEAST_PART = 0.3  # of the wider window, so that a small unfamiliar region still shows


class Region(NamedTuple):
    """The cells that have one label."""

    label: int
    cells: np.ndarray
    weights: np.ndarray  # which fall towards its boundary
    coverage: np.ndarray  # the part of each wider window that the weights fill


class Scene:
    """Wide averages are taken on a grid of cells, each smaller than the window, whose Gaussian has `sd` pixels."""

    def __init__(self, pixels: np.ndarray, steps: tuple[float, float], voting: np.ndarray, sd: float) -> None:
        self.pixels, self.steps, self._voting, self._sd = pixels, steps, voting, sd
        rows, columns = (int(np.ceil(side / max(sd * 2 / 3, _SMALLEST_CELL))) for side in pixels.shape)
        self.grid = rows, columns
        self._cell_sd = sd * np.divide(self.grid, pixels.shape)
        self._weights = self.in_cells(voting.astype(np.float32))

    def window_pixels(self, reach: float = 1.0) -> float:
        """The number of pixels whose plain mean is as sure as that of a window `reach` times as wide."""
        return min(4 * np.pi * (reach * self._sd) ** 2, self.pixels.size)

    def pixel_sums(self, values: np.ndarray) -> np.ndarray:
        """Over each window, of the pixels that have a vote."""
        return ndimage.gaussian_filter(values * self._voting, self._sd, axes=(-2, -1))

    def cell_means(self, values: np.ndarray, reach: float = 1.0, weights: Any = 1) -> np.ndarray:
        total, support = (
            ndimage.gaussian_filter(each * (self._weights * weights), reach * self._cell_sd, axes=(-2, -1), truncate=3)
            for each in (values, 1)
        )
        return total / np.maximum(support, np.finfo(np.float32).tiny)

    def regions(self, labels: np.ndarray) -> Iterator[Region]:
        for label in np.unique(labels):
            cells = labels == label
            weights = self.cell_means(cells.astype(np.float32)) ** _INWARDS * cells
            coverage = ndimage.gaussian_filter(weights * self._weights, WIDER * self._cell_sd, mode="constant")
            yield Region(int(label), cells, weights, coverage.clip(_LEAST_PART))

    def in_cells(self, values: np.ndarray) -> np.ndarray:
        rows, columns = map(averaging, values.shape, self.grid)
        return (columns @ (rows @ values).T).T

    def in_pixels(self, values: np.ndarray) -> np.ndarray:
        zoom = np.divide(self.pixels.shape, self.grid)
        return ndimage.zoom(values, zoom, np.float32, order=1, mode="nearest", grid_mode=True)
