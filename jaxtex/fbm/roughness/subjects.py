"""What a verb measures, be it whole images, patches or regions, and how they reach the kernel in chunks."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxtex.batch import as_items, chunk_size_for, map_items
from jaxtex.batch.progress import progress_bar
from jaxtex.batch.regions import Regions, as_regions, map_pieces
from jaxtex.cores import on_all_cores, thread_count
from jaxtex.errors import InputError
from jaxtex.fbm.roughness import measuring, pooling
from jaxtex.fbm.roughness.kernel.estimates import Estimates
from jaxtex.fbm.roughness.measuring import Plan
from jaxtex.fbm.roughness.pixels import PixelGrid
from jaxtex.fbm.roughness.reduction import SMALLEST_SIDE, Statistics
from jaxtex.images import Items
from jaxtex.masking import with_mask

Arrays = dict[str, np.ndarray]
# More variables, from a chunk's estimates and the positions of its items in the batch.
Extension = Callable[[Estimates, np.ndarray], Arrays]

_FEW = 4  # so many images are measured one by one, and do not pay for a padded chunk
LARGEST_CHUNK = 1024  # the kernel compares each image of a chunk with every other
_REGIONS_AT_ONCE = 64


@dataclass(frozen=True)
class Subjects:
    items: Items
    grid: PixelGrid
    rows: np.ndarray  # the middle row of each item. It broadcasts against the batch
    regions: Regions | None = None

    @classmethod
    def of(cls, images: Any, patch: object, stride: object, mask: Any, regions: Any) -> "Subjects":
        if regions is not None and patch is not None:
            raise InputError("Give either regions or patch: each region is measured as a whole.")
        labelled = with_mask(images, mask)
        items, grid = as_items(labelled, patch, stride), PixelGrid.of(labelled)
        if regions is not None:
            found = as_regions(labelled, regions)
            return cls(found.items, grid, np.nan_to_num(found.centres[:, 0]), found)
        starts = np.zeros(()) if items.stride is None else np.arange(items.batch_shape[-2])[:, None] * items.stride[0]
        return cls(items, grid, starts + (items.image_shape[0] - 1) / 2)

    def measure(
        self, plan: Plan, extend: Extension, progress: bool, *, most: int = LARGEST_CHUNK, lazy: bool = False
    ) -> Arrays:
        """The variables of every item, at `most` so many at a time. With `lazy`, what dask holds is not computed."""
        meter = _Meter(plan, self.grid, self.rows, self.items.batch_shape, extend)
        if self.regions is not None:
            pieces = map_pieces(meter.reduce_pieces, self.regions, progress, with_items=True)
            return meter.fit_regions(pieces, min(most, _REGIONS_AT_ONCE), progress and most < LARGEST_CHUNK)
        few = math.prod(self.items.batch_shape) <= _FEW
        size = 1 if few else min(chunk_size_for(self.items.image_shape), most)
        return map_items(meter.measure, self.items, chunk_size=size, progress=progress, lazy=lazy)


@dataclass(frozen=True)
class _Meter:
    """It holds no pixels, and so it is cheap to send to a worker."""

    plan: Plan
    grid: PixelGrid
    rows: np.ndarray
    batch_shape: tuple[int, ...]
    extend: Extension

    def measure(self, pixels: np.ndarray, positions: np.ndarray) -> Arrays:
        if min(pixels.shape[1:]) < SMALLEST_SIDE:
            found = self.plan.too_small(_stacked([pooling.pool([], self._fewest_rings())] * len(pixels)))
        else:
            found, _ = self.plan.measure(pixels, self._stretches(positions))
        return self._variables(found, positions)

    def reduce_pieces(self, pixels: np.ndarray, positions: np.ndarray) -> Arrays:
        stretches = self._stretches(positions)
        if measuring.has_scattered_holes(pixels).any():  # only a fit can choose the lag
            return self.plan.measure(pixels, stretches)[1]._asdict()
        return jax.device_get(self.plan.reduce(pixels, stretches))._asdict()

    def fit_regions(self, pieces: list[list[Arrays]], size: int, progress: bool) -> Arrays:
        rings = max((len(piece["power"]) for own in pieces for piece in own), default=self._fewest_rings())
        starts = range(0, len(pieces), size)
        with (
            progress_bar(len(pieces), "regions", visible=progress) as advance,
            on_all_cores(partial(self._fit_pooled, pieces, rings, size), starts, most=thread_count()) as finished,
        ):
            chunks = []
            for start, values in zip(starts, finished, strict=True):
                chunks.append(values)
                advance(min(size, len(pieces) - start))
        joined = {name: np.concatenate([values[name] for values in chunks])[: len(pieces)] for name in chunks[0]}
        return {name: values.reshape(self.batch_shape + values.shape[1:]) for name, values in joined.items()}

    def _fit_pooled(self, pieces: list[list[Arrays]], rings: int, size: int, start: int) -> Arrays:
        pooled = [pooling.pool([Statistics(**piece) for piece in own], rings) for own in pieces[start : start + size]]
        members = np.minimum(np.arange(size), len(pooled) - 1)
        return self._variables(self.plan.fit(_stacked([pooled[member] for member in members])), start + members)

    def _fewest_rings(self) -> int:
        return self.plan.seen_rings((SMALLEST_SIDE, SMALLEST_SIDE))

    def _stretches(self, positions: np.ndarray) -> np.ndarray:
        return self.grid.stretches(np.broadcast_to(self.rows, self.batch_shape).flat[positions])

    def _variables(self, found: Estimates, positions: np.ndarray) -> Arrays:
        values = measuring.variables(found, self.plan)
        values["anisotropy_direction"] = self.grid.direction(values["anisotropy_direction"])
        for end in ("wavelength_short", "wavelength_long"):
            values[end] = values[f"{end}_pixels"] * (self.grid.length if self.grid.units else 1)
        return values | self.extend(found, positions)


def _stacked(each: list[Statistics]) -> Statistics:
    return Statistics(*map(np.stack, zip(*each, strict=True)))
