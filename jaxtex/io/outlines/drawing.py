"""Find the pixels that a polygon holds, and gather regions that may overlap into layers of labels."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import shapely
import xarray as xr

from jaxtex.data.images import LAYERS, REGION_NAMES

# Part of a region: an index for each dimension of the labels, and which of the pixels there it holds.
Patch = tuple[tuple[Any, ...], np.ndarray]
# From columns and rows, with pixel centres at whole numbers, to the coordinates in which polygons are defined.
Projection = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

NUDGE = 1e-6, 3.1e-7  # of a pixel, so that a centre on the border of two polygons lies in just one
_BLOCK, _KEPT_BLOCKS = 32, 2048
_BULGE = 0.25  # of a block's extent: its sides may curve beyond its corners


class Layers:
    """Each region lies whole in the first layer that has room for it."""

    def __init__(self, image: xr.DataArray, dims: Sequence[Hashable], names: Mapping[int, str]) -> None:
        self.image, self.dims, self.names = image, tuple(dims), dict(names)
        self.layers: list[np.ndarray] = []

    def add(self, label: int, patches: Sequence[Patch]) -> None:
        if not (patches := [(key, inside) for key, inside in patches if inside.any()]):
            return
        free = (layer for layer in self.layers if not any(layer[key][inside].any() for key, inside in patches))
        if (layer := next(free, None)) is None:
            layer = np.zeros([self.image.sizes[dim] for dim in self.dims], np.min_scalar_type(max(self.names)))
            self.layers.append(layer)
        for key, inside in patches:
            layer[key][inside] = label

    def labels(self) -> xr.DataArray:
        """With a leading dimension only if regions overlap."""
        coords = {
            name: coord.variable for name, coord in self.image.coords.items() if set(coord.dims) <= set(self.dims)
        }
        if len(self.layers) == 1:
            return xr.DataArray(self.layers[0], coords, self.dims, attrs={REGION_NAMES: self.names})
        attrs = {REGION_NAMES: self.names, LAYERS: "region_layer"}
        return xr.DataArray(np.stack(self.layers), coords, ("region_layer", *self.dims), attrs=attrs)


class Canvas:
    """An image's pixels, seen in the coordinates of polygons, where the edges of those are straight.

    Only the blocks of pixels that an edge may cross are projected pixel by pixel.
    """

    def __init__(self, shape: tuple[int, ...], project: Projection, turn: float | None = None) -> None:
        """`turn` is the period of the first coordinate, if that is a longitude."""
        self.shape, self.project = shape, project
        self.turns = (0.0,) if turn is None else (0.0, turn, -turn)  # a grid may run from 0 to 360, or a polygon
        self.centres = lru_cache(_KEPT_BLOCKS)(self._centres)
        self.corners = np.mgrid[: shape[0] : _BLOCK, : shape[1] : _BLOCK].reshape(2, -1).T
        probes = self.corners.T[..., None] + np.mgrid[:3, :3].reshape(2, 1, 9) * _BLOCK / 2 - 0.5
        points = np.array(project(probes[1], probes[0]))
        points[~np.isfinite(points)] = np.nan
        lows, highs = points.min(2), points.max(2)
        bounds = np.concatenate([lows - _BULGE * (highs - lows), highs + _BULGE * (highs - lows)]).T
        # At a pole, a seam or the rim of the Earth, a few points do not tell where the rest lie.
        for block in np.flatnonzero(~((highs - lows)[0] < (np.inf if turn is None else turn / 4))):
            exact = np.reshape(self.centres(block), (2, -1))
            exact = exact[:, np.isfinite(exact).all(0)]
            bounds[block] = (*exact.min(1) - 1e-9, *exact.max(1) + 1e-9) if exact.size else np.nan
        self.boxes = shapely.box(*bounds.T)
        self.tree, self.bounds = shapely.STRtree(self.boxes), bounds

    def patches(self, rings: Sequence[np.ndarray]) -> Iterator[Patch]:
        """The pixels whose centres lie within the first ring, and outside of the others."""
        for turn in self.turns:
            shell, *holes = (np.add(ring, [turn, 0]) for ring in rings)
            polygon = shapely.polygons(shell, [shapely.linearrings(hole) for hole in holes] or None)
            if not (blocks := self.tree.query(polygon)).size:
                continue
            shapely.prepare([polygon, edges := polygon.boundary])
            crossed = shapely.intersects(edges, self.boxes[blocks])
            held = shapely.contains_xy(polygon, self.bounds[blocks, :2])
            for block, is_crossed in zip(blocks[crossed | held], crossed[crossed | held], strict=True):
                rows, columns = window = self._window(block)
                whole = np.broadcast_to(True, (rows.stop - rows.start, columns.stop - columns.start))
                yield window, shapely.contains_xy(polygon, *self.centres(block)) if is_crossed else whole

    def _window(self, block: int) -> tuple[slice, ...]:
        sides = zip(self.corners[block].tolist(), self.shape, strict=True)
        return tuple(slice(start, min(start + _BLOCK, size)) for start, size in sides)

    def _centres(self, block: int) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = np.mgrid[self._window(block)]
        return self.project(columns + NUDGE[0], rows + NUDGE[1])
