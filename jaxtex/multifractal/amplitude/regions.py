"""Measure labelled regions. Each has its own camera, and its slices pool their sums."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtex.engine.jobs import Arrays
from jaxtex.engine.programs import program
from jaxtex.engine.regions import Regions, map_pieces
from jaxtex.multifractal.amplitude.camera.choice import Tuning, tune_all
from jaxtex.multifractal.amplitude.camera.optics import Camera, fit_camera
from jaxtex.multifractal.amplitude.camera.tiles import TILE, Evidence
from jaxtex.multifractal.amplitude.filtering.masks import without_gaps
from jaxtex.multifractal.amplitude.filtering.pixels import Levels, clipping
from jaxtex.multifractal.amplitude.filtering.plan import FEWEST_FOR_SLOPE, Plan
from jaxtex.multifractal.amplitude.inferring.checks import Pixels
from jaxtex.multifractal.amplitude.inferring.conclusion import Seen
from jaxtex.multifractal.amplitude.inferring.measurement import Grid, Spectrum, Tally, measure, ring_count
from jaxtex.multifractal.amplitude.rows import LEAST_ROWS, first_rows
from jaxtex.multifractal.amplitude.scenes import joined, look_at

_CHUNK_PIXELS = 2**17  # fewer than in a batch, since each of the padded shapes may hold few pieces
_SMALLEST = 64, 64


def see_regions(regions: Regions, plan: Plan, progress: bool) -> Seen:
    """Over the regions in C order, with a spectrum at every scale."""

    def over_pieces(kernel: Callable[[np.ndarray, np.ndarray], Any]) -> list[Any]:
        """For each item, the kernel's tree with its pieces along the first axis. One with no piece gets a blank."""
        nothing = np.full((_chunk_size(_SMALLEST), *_SMALLEST), np.nan, regions.items.dtype)
        blank, tree = jax.tree.flatten(first_rows(jax.device_get(kernel(nothing, np.zeros(len(nothing), int))), 1))

        def named(pixels: np.ndarray, items: np.ndarray) -> dict[str, Array]:
            return {str(number): leaf for number, leaf in enumerate(jax.tree.leaves(kernel(pixels, items)))}

        def stacked(pieces: list[Arrays]) -> list[np.ndarray]:
            return [np.stack([piece[str(number)] for piece in pieces]) for number in range(len(blank))]

        found = map_pieces(named, regions, progress, chunk_size=_chunk_size, with_items=True)
        return [jax.tree.unflatten(tree, stacked(pieces) if pieces else blank) for pieces in found]

    def measure_pieces(pixels: np.ndarray, items: np.ndarray) -> Any:
        own = jax.tree.map(lambda values: values[items], (levels, camera.noise, tunings))
        return _measure(pixels, *own, plan=plan._replace(shape=pixels.shape[1:]), rings=ring_count(plan))

    with jax.enable_x64(True):
        looks = _joined_rows([joined(look) for look in over_pieces(lambda pixels, _: look_at(pixels))])
        levels, camera, tunings = in_chunks(partial(_cameras, plan=plan._replace(shape=(0, 0))), looks)
        tally, spectrum, counts = _joined_rows([_pooled(*pieces) for pieces in over_pieces(measure_pieces)])
    # A region is always cut out of its surroundings, so too little of it counts as missing, not as flat.
    raw = Pixels(counts[:, 1] / counts[:, 0].clip(1), np.zeros_like(counts[:, 0]))
    return Seen(tally, spectrum, tunings, camera, levels.unit, raw)


def _chunk_size(shape: tuple[int, int]) -> int:
    return max(_CHUNK_PIXELS // (shape[0] * shape[1]), 1)


def _joined_rows(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *values: np.concatenate(values), *trees)


def in_chunks(function: Callable[[Any], Any], given: Any) -> Any:
    """Always on the same number of rows, so that the number of regions causes no compilation."""
    count = len(jax.tree.leaves(given)[0])
    rows = np.minimum(np.arange(count + -count % LEAST_ROWS), count - 1).reshape(-1, LEAST_ROWS)
    found = [function(jax.tree.map(lambda values, some=some: values[some], given)) for some in rows]
    return first_rows(_joined_rows(jax.device_get(found)), count)


def _cameras(look: tuple[Array, Array, Evidence], plan: Plan) -> tuple[Levels, Camera, Tuning]:
    return _tuned(*look, fit_camera(look[2]), plan)


@program("plan", plain_loops=True)
def _tuned(
    lowest: Array, highest: Array, evidence: Evidence, camera: Camera, plan: Plan
) -> tuple[Levels, Camera, Tuning]:
    cells = evidence.tiles.sum(-1, keepdims=True) * (TILE**2 / 4.0 ** np.array(plan.scales)).astype(lowest.dtype)
    return Levels.between(lowest, highest), camera, tune_all(camera, plan, cells)


@program("plan", "rings", plain_loops=True)
def _measure(pixels: Array, levels: Levels, noise: Array, tunings: Tuning, plan: Plan, rings: int) -> Any:
    """A piece has zeros at the scales that it is too small for."""
    own = tuple(bands for bands in plan.candidates if min(plan.field_shape(bands[0].scale)) >= FEWEST_FOR_SLOPE)
    if not own:  # the piece is widened until it holds the first scale
        wider = jnp.pad(pixels, ((0, 0), *((0, side) for side in plan.shape)), constant_values=jnp.nan)
        return _measure(
            wider, levels, noise, tunings, plan._replace(shape=(2 * plan.shape[0], 2 * plan.shape[1])), rings
        )
    lacking = len(plan.candidates) - len(own)
    normalised = levels.applied(without_gaps(pixels))
    measured = measure(
        normalised, levels.floor, noise, tunings, plan._replace(candidates=own), Grid(), tuple(range(len(own))), rings
    )
    tally, spectrum = jax.tree.map(
        lambda x: jnp.pad(x[:, 0, 0], [(0, 0), (0, lacking), *[(0, 0)] * (x.ndim - 4)]), measured
    )
    return tally, spectrum, jnp.stack([jnp.isfinite(pixels).sum((1, 2), dtype=pixels.dtype), clipping(pixels)[1]], -1)


def _pooled(tally: Tally, spectrum: Spectrum, counts: np.ndarray) -> tuple[Tally, Spectrum, np.ndarray]:
    """The slices of one region, as a batch of one. A ring lies at the same frequency in every slice."""

    def total(values: Any) -> Any:
        return values.sum(0, keepdims=True)

    def mean(values: Any, weights: Any) -> Any:
        return np.where(
            total(weights) > 0, total(np.where(weights > 0, values, 0) * weights) / total(weights).clip(1e-9), 1
        )

    pooled = jax.tree.map(
        lambda values: mean(values, spectrum.coefficients if values.ndim == 3 else tally.cells), spectrum
    )
    pooled = pooled._replace(coefficients=total(spectrum.coefficients), total=total(spectrum.total))
    return jax.tree.map(total, tally), pooled, total(counts)
