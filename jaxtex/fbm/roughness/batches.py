"""How images, patches or regions reach the kernel in chunks."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np

from jaxtex.data.devices import thread_count
from jaxtex.data.pixels import PixelGrid
from jaxtex.engine import chunk_size_for, map_items
from jaxtex.engine.cores import on_all_cores
from jaxtex.engine.jobs import Arrays
from jaxtex.engine.progress import progress_bar
from jaxtex.engine.regions import map_pieces
from jaxtex.engine.subjects import BAND_ENDS, Subject
from jaxtex.fbm.roughness import measuring, pooling
from jaxtex.fbm.roughness.kernel.estimates import Estimates
from jaxtex.fbm.roughness.measuring import Plan
from jaxtex.fbm.roughness.reduction import SMALLEST_SIDE, Statistics

# More variables, from a chunk's estimates and the positions of its items in the batch.
Extension = Callable[[Estimates, np.ndarray], Arrays]

_FEW = 4  # so many images are measured one by one, and do not pay for a padded chunk
LARGEST_CHUNK = 1024  # the kernel compares each image of a chunk with every other
_REGIONS_AT_ONCE = 64  # always so many, so that their number causes no compilation


def measure_all(
    subject: Subject, plan: Plan, extend: Extension, progress: bool, *, most: int = LARGEST_CHUNK, lazy: bool = False
) -> Arrays:
    """The variables of every item, at `most` so many at a time. With `lazy`, what dask holds is not computed."""
    items = subject.items
    meter = _Meter(plan, subject.grid, subject.middle_rows(), items.batch_shape, extend)
    if subject.regions is not None:
        pieces = map_pieces(meter.reduce_pieces, subject.regions, progress, with_items=True)
        return meter.fit_regions(pieces, min(most, _REGIONS_AT_ONCE), progress and most < LARGEST_CHUNK)
    size = 1 if math.prod(items.batch_shape) <= _FEW else min(chunk_size_for(items.image_shape), most)
    return map_items(meter.measure, items, chunk_size=size, progress=progress, lazy=lazy)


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
        for end in BAND_ENDS:
            values[end] = values[f"{end}_pixels"] * self.grid.length
        return values | self.extend(found, positions)


def _stacked(each: list[Statistics]) -> Statistics:
    return Statistics(*map(np.stack, zip(*each, strict=True)))
