"""The one way from images, patches or regions to estimates.

A family says how to reduce pixels to statistics, how to add statistics up, and how to fit them. The driver does the
rest: padding, chunks, windows, the slices of a region, the instrument of a scene, devices, dask and resuming.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from jaxtex.data.devices import thread_count
from jaxtex.data.images import as_patches, working_dtype
from jaxtex.data.pixels import PixelGrid
from jaxtex.data.status import Status
from jaxtex.engine import rims
from jaxtex.engine.blocks import map_items
from jaxtex.engine.chunks import chunk_size_for, padded_shape
from jaxtex.engine.cores import on_all_cores
from jaxtex.engine.jobs import Arrays
from jaxtex.engine.regions import Regions, map_pieces
from jaxtex.engine.subjects import Subject
from jaxtex.engine.windows import WindowKernel, map_windows, patches_in_window, spread_samples

Shape = tuple[int, int]
Statistics = Any  # a pytree whose leaves start with an axis over items

_SURVEYED_PIXELS = 2**19  # of a scene; its instrument is then as well known as the model allows


class Geometry(NamedTuple):
    """Of each item in a chunk. These are arrays, so that a new value compiles nothing."""

    extents: np.ndarray  # (chunk, 2): the rows and columns that are no padding. A region's piece fills its array
    stretches: np.ndarray  # (chunk, 2): `PixelGrid.stretches`
    positions: np.ndarray  # (chunk,): in the flattened batch, for seeds. They are 0 for the samples of a scene


def summed(statistics: Statistics) -> Statistics:
    return jax.tree.map(lambda values: values.sum(0), statistics)


@dataclass(frozen=True)
class Estimator:
    """What a family gives the driver. Each function is called with float64 available, from any thread."""

    # Of pixels (chunk, y, x), with NaN for those that are missing and for padding at the bottom and the right.
    reduce: Callable[[np.ndarray, Geometry], Statistics]
    # The variables, over items. For a map it also gets the statistics of the scene, with no item axis; otherwise None.
    fit: Callable[[Statistics, Statistics | None], Mapping[str, Any]]
    # Joins the slices of a region, or samples of a scene, as NumPy arrays. It drops the item axis.
    add: Callable[[Statistics], Statistics] = summed
    pads: bool = True  # whether `reduce` ignores padding. Regions need that, and statistics of one shape
    chunk_size: Callable[[Shape], int] = chunk_size_for
    rows: int | None = None  # that `fit` gets, so that it compiles once. By default it gets a chunk, or a window
    surveys: bool = False  # whether the patches of a map share the instrument of their scene
    # For patches that overlap and share work: of a window (y, x), the patch, the stride and the patches along each
    # axis. It gives their statistics in C order.
    reduce_window: Callable[[np.ndarray, Shape, Shape, Shape], Statistics] | None = None
    slow: bool = False  # an item takes a second or so
    # Like `fit`, but it gives only the main `estimate` and its `sd`. With it, the rims of regions are checked.
    headline: Callable[[Statistics, Statistics | None], Mapping[str, Any]] | None = None


def measure(estimator: Estimator, subject: Subject, *, progress: bool = False, lazy: bool = False) -> Arrays:
    """The variables of every item, over the batch shape. With `lazy`, what dask holds is not computed yet."""
    items, shape = subject.items, subject.items.image_shape
    if estimator.pads and items.patch is None:
        shape = padded_shape(shape, math.prod(items.batch_shape))
    rows, size = subject.middle_rows(), estimator.chunk_size(shape)
    job = _Job(estimator, shape, items.stride, working_dtype(items.dtype), subject.grid, rows, items.batch_shape)
    if subject.regions is not None:
        return job.regions(subject.regions, progress)
    if items.patch is not None and estimator.surveys:
        if estimator.reduce_window is not None and 2 * math.prod(items.stride or shape) <= math.prod(shape):
            kernel: WindowKernel = partial(job.shared_window, counts := patches_in_window(items))
        else:  # a window is one chunk
            across = min(items.batch_shape[-1], 2 ** math.ceil(math.log2(size) / 2))
            kernel, counts = job.window, (max(size // across, 1), across)
        return map_windows(kernel, job.survey, items, counts, progress=progress, lazy=lazy)
    return map_items(job.chunk, items, chunk_size=size, progress=progress, lazy=lazy, slow=estimator.slow)


def headline_of(fit: Callable[..., Mapping[str, Any]], name: str, *stats: Statistics) -> dict[str, Any]:
    values = fit(*stats)
    return {"estimate": values[name], "sd": values[f"{name}_sd"]}


def filled_with_nan(pixels: np.ndarray, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    if pixels.shape[-2:] == shape:
        return np.ascontiguousarray(pixels, dtype)
    whole = np.full((*pixels.shape[:-2], *shape), np.nan, dtype)
    whole[..., : pixels.shape[-2], : pixels.shape[-1]] = pixels
    return whole


def _picked(statistics: Statistics, indices: Any) -> Statistics:
    return jax.tree.map(lambda values: values[indices], statistics)


def _on_grid(values: Mapping[str, Any], shape: tuple[int, ...]) -> Arrays:
    return {name: np.asarray(row)[: math.prod(shape)].reshape(shape + row.shape[1:]) for name, row in values.items()}


def _joined(parts: list[Statistics]) -> Statistics:
    return jax.tree.map(lambda *values: np.concatenate(values), *parts)


@dataclass(frozen=True)
class _Job:
    """It holds no pixels, and so is cheap to send to a worker."""

    estimator: Estimator
    shape: Shape  # that `reduce` gets of an image or a patch
    stride: Shape | None
    dtype: np.dtype
    grid: PixelGrid
    middle_rows: np.ndarray
    batch_shape: tuple[int, ...]

    def chunk(self, pixels: np.ndarray, positions: np.ndarray, scene: Statistics | None = None) -> Mapping[str, Any]:
        stats = self.estimator.reduce(
            filled_with_nan(pixels, self.shape, self.dtype), self._geometry(pixels, positions)
        )
        if self.estimator.rows in (None, len(pixels)):  # the statistics stay on the device
            return self.estimator.fit(stats, scene)
        return self._fit(stats, scene)

    def survey(self, layer: xr.Variable) -> Statistics:
        """The statistics of a scene, from patches all over it."""
        samples = list(spread_samples(layer, self.shape, _SURVEYED_PIXELS)) or [np.full(self.shape, np.nan)]
        size, parts = self.estimator.chunk_size(self.shape), []
        extents, stretches = np.full((size, 2), self.shape, np.int32), self.grid.stretches().repeat(size, 0)
        geometry = Geometry(extents, stretches, np.zeros(size, int))
        with jax.enable_x64(True):
            for start in range(0, len(samples), size):
                chunk = np.array([samples[min(start + row, len(samples) - 1)] for row in range(size)], self.dtype)
                parts.append(jax.device_get(self.estimator.reduce(chunk, geometry)))
            return jax.device_get(self.estimator.add(_picked(_joined(parts), slice(len(samples)))))

    def window(self, pixels: np.ndarray, positions: np.ndarray, scene: Statistics) -> Arrays:
        members = np.minimum(np.arange(self.estimator.chunk_size(self.shape)), positions.size - 1)
        patches = as_patches(pixels, self.shape, self.stride)[np.unravel_index(members, positions.shape)]
        return _on_grid(self.chunk(patches, positions.ravel()[members], scene), positions.shape)

    def shared_window(self, counts: Shape, pixels: np.ndarray, positions: np.ndarray, scene: Statistics) -> Arrays:
        assert self.estimator.reduce_window is not None
        patch, stride = self.shape, self.stride or self.shape
        whole = filled_with_nan(pixels, tuple((np.subtract(counts, 1) * stride + patch).tolist()), self.dtype)
        found = self.estimator.fit(self.estimator.reduce_window(whole, patch, stride, counts), scene)
        inside = tuple(map(slice, positions.shape))
        return {name: values[inside] for name, values in _on_grid(found, counts).items()}

    def regions(self, regions: Regions, progress: bool) -> Arrays:
        stats, contrasts = self._pooled(regions, range(math.prod(self.batch_shape)), progress)
        values = self._fit(stats, None, thread_count())
        if (headline := self.estimator.headline) and (doubted := np.flatnonzero(rims.stands_out(contrasts))).size:
            cores = self._pooled(regions.cores(doubted % self.batch_shape[-1]), doubted, False)[0]
            job = replace(self, estimator=replace(self.estimator, fit=headline))
            whole, core = (job._fit(own, None, thread_count()) for own in (_picked(stats, doubted), cores))
            values["status"][doubted[rims.decides(whole, core)]] |= Status.RIM.value
        return _on_grid(values, self.batch_shape)

    def _pooled(self, regions: Regions, wanted: Iterable[int], progress: bool) -> tuple[Statistics, np.ndarray]:
        """The statistics of the `wanted` items, and their `rims.contrasts`."""
        side = padded_shape((1, 1))
        nothing = np.full((self.estimator.chunk_size(side), *side), np.nan, self.dtype)
        with jax.enable_x64(True):
            like = jax.eval_shape(self.estimator.reduce, nothing, self._geometry(nothing, np.zeros(len(nothing), int)))
            tree: Any = jax.tree.structure(like)

            def pooled(pieces: list[Arrays]) -> tuple[Statistics, np.ndarray]:
                if not pieces:  # a label that has a name and no pixel
                    blank = self._reduce_pieces(nothing, np.zeros(len(nothing), int))
                    pieces = [{name: np.asarray(values)[0] for name, values in blank.items()}]
                leaves = [np.stack([piece[str(leaf)] for piece in pieces]) for leaf in range(tree.num_leaves)]
                both = self.estimator.add(tree.unflatten(leaves)), sum(piece["rim"] for piece in pieces)
                return _picked(both, np.newaxis)

            found = map_pieces(
                self._reduce_pieces, regions, progress, chunk_size=self.estimator.chunk_size, with_items=True
            )
            return _joined([pooled(found[item]) for item in wanted])

    def _reduce_pieces(self, pixels: np.ndarray, positions: np.ndarray) -> dict[str, Any]:
        leaves = jax.tree.leaves(self.estimator.reduce(pixels, self._geometry(pixels, positions)))
        return {str(number): leaf for number, leaf in enumerate(leaves)} | {"rim": rims.contrasts(pixels)}

    def _fit(self, stats: Statistics, scene: Statistics | None, threads: int = 1) -> Arrays:
        stats = jax.device_get(stats)
        count, rows = len(jax.tree.leaves(stats)[0]), self.estimator.rows or self.estimator.chunk_size(self.shape)

        def some(start: int) -> Arrays:
            members = np.minimum(np.arange(start, start + rows), count - 1)
            return jax.device_get(dict(self.estimator.fit(_picked(stats, members), scene)))

        if threads == 1:  # within a worker's thread, and on its device
            return _picked(_joined([some(start) for start in range(0, count, rows)]), slice(count))
        with on_all_cores(some, range(0, count, rows), most=threads) as finished:
            return _picked(_joined(list(finished)), slice(count))

    def _geometry(self, pixels: np.ndarray, positions: np.ndarray) -> Geometry:
        rows = np.broadcast_to(self.middle_rows, self.batch_shape).flat[positions]
        return Geometry(np.full((len(pixels), 2), pixels.shape[1:], np.int32), self.grid.stretches(rows), positions)
