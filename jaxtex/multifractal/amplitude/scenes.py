"""Measure the patches of a scene, which share one camera and one band."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float

from jaxtex.data.images import working_dtype
from jaxtex.engine.driver import filled_with_nan
from jaxtex.engine.programs import program
from jaxtex.engine.windows import spread_samples
from jaxtex.multifractal.amplitude.camera.choice import Tuning, tune_all
from jaxtex.multifractal.amplitude.camera.optics import Camera, fit_camera
from jaxtex.multifractal.amplitude.camera.tiles import TILE, Evidence, gather_evidence
from jaxtex.multifractal.amplitude.filtering.masks import without_gaps
from jaxtex.multifractal.amplitude.filtering.pixels import Levels, clipped_at, textured_range
from jaxtex.multifractal.amplitude.filtering.plan import FEWEST_CELLS, Plan
from jaxtex.multifractal.amplitude.inferring.checks import Pixels
from jaxtex.multifractal.amplitude.inferring.conclusion import Seen
from jaxtex.multifractal.amplitude.inferring.measurement import Grid, measure
from jaxtex.multifractal.amplitude.rows import LEAST_ROWS, filled_up, first_rows

_SAMPLE_SIDE, _SAMPLES_AT_ONCE = 16 * TILE, 8  # one shape for all scenes, so that it compiles once
_ENOUGH_PIXELS = 2**19  # the camera's error is then that of its model
_ROOM_FOR_GAPS = 1.5  # times the fewest cells, so that a patch with an edge or a gap keeps its estimate


class Scene(NamedTuple):
    """Each leaf has a batch of one."""

    levels: Levels
    clipped_at: Any
    camera: Camera
    tunings: Tuning
    place: int  # of the chosen band among the scales


class Look(NamedTuple):
    """At some pieces of one scene or region, each in units of its own range."""

    lowest: Array
    highest: Array
    evidence: Evidence


@program(plain_loops=True)
def look_at(pieces: Float[Array, "batch y x"]) -> Look:
    pixels = without_gaps(pieces)
    ends = textured_range(pixels)
    return Look(*ends, gather_evidence(Levels.between(*ends).applied(pixels)))


def joined(look: Look) -> tuple[Array, Array, Evidence]:
    """A typical range of the pieces, which no spike in one of them widens, and their evidence in its units."""
    textured = look.lowest < look.highest
    if not textured.any():
        return look.lowest[:1], look.highest[:1], jax.tree.map(lambda values: values[:1], look.evidence)
    look = jax.tree.map(lambda values: values[textured], look)
    spans = look.highest - look.lowest
    typical = np.argsort(spans)[(len(spans) - 1) // 2]
    # A piece whose range is far off holds a spike, and its rounding would drown the rest.
    near = np.abs(np.log(spans) - np.log(spans[typical])) < math.log(1e4)
    evidence = jax.tree.map(lambda values: values[near], look.evidence)
    gains = (spans[near] / spans[typical]) ** 2
    evidence = evidence._replace(weights=evidence.weights / gains[:, None, None], rounding=evidence.rounding * gains)
    return (
        look.lowest[typical, None],
        look.highest[typical, None],
        jax.tree.map(lambda x: x.sum(0, keepdims=True), evidence),
    )


def survey(plan: Plan, layer: xr.Variable) -> Scene:
    """The camera and the band of a (y, x) layer, from samples all over it."""
    blank = np.full((_SAMPLE_SIDE,) * 2, np.nan, working_dtype(layer.dtype))
    found = spread_samples(
        layer, (min(_SAMPLE_SIDE, layer.shape[0]), min(_SAMPLE_SIDE, layer.shape[1])), _ENOUGH_PIXELS
    )
    samples = [filled_with_nan(sample, blank.shape, blank.dtype) for sample in found] or [blank]
    padded = np.stack([*samples, *itertools.repeat(blank, -len(samples) % _SAMPLES_AT_ONCE)])
    with jax.enable_x64(True):
        looks = jax.device_get([look_at(chunk) for chunk in padded.reshape(-1, _SAMPLES_AT_ONCE, *blank.shape)])
        lowest, highest, evidence = joined(jax.tree.map(lambda *values: np.concatenate(values), *looks))
        camera = fit_camera(jax.tree.map(lambda values: values.repeat(LEAST_ROWS, 0), evidence))
        levels, camera, tunings, place = jax.device_get(_settle(lowest, highest, camera, plan))
    return Scene(levels, clipped_at(padded), camera, tunings, int(place))


@program("plan", plain_loops=True)
def _settle(lowest: Array, highest: Array, camera: Camera, plan: Plan) -> tuple[Levels, Camera, Tuning, Any]:
    camera, cells = first_rows(camera, 1), jnp.array([plan.cells()], lowest.dtype)
    tunings = tune_all(camera, plan, cells)
    best = jnp.where(cells >= _ROOM_FOR_GAPS * FEWEST_CELLS, tunings.cost(cells), jnp.inf).argmin()
    return Levels.between(lowest, highest), camera, tunings, best if plan.fixed is None else plan.fixed


@program("plan", "grid", "place", plain_loops=True)
def see_window(window: Float[Array, "y x"], scene: Scene, plan: Plan, grid: Grid, place: int) -> Seen:
    """Over the patches in C order, with rows added by `filled_up`."""
    count = math.prod(grid.counts)
    pixels = scene.levels.applied(without_gaps(window[None]))
    measured = measure(pixels, scene.levels.floor, scene.camera.noise, scene.tunings, plan, grid, (place,))
    tally, spectrum = jax.tree.map(lambda values: values.reshape(count, *values.shape[3:]), measured)
    tunings, camera, unit = jax.tree.map(
        lambda values: values.repeat(count, 0), (scene.tunings, scene.camera, scene.levels.unit)
    )
    return filled_up(Seen(tally, spectrum, tunings, camera, unit, _raw_pixels(window, scene, plan.shape, grid)))


def _raw_pixels(window: Array, scene: Scene, patch: tuple[int, int], grid: Grid) -> Pixels:
    def counted(marks: Array) -> Array:
        down, along = (
            (np.abs(np.arange(length) - np.arange(count)[:, None] * stride - (side - 1) / 2) < side / 2).astype(
                np.float32
            )
            for length, count, stride, side in zip(window.shape, *grid, patch, strict=True)
        )
        nothing = jnp.zeros(grid.counts, jnp.float32)
        return jax.lax.cond(
            marks.any(),
            lambda: jnp.einsum("py,yx,qx->pq", down, marks.astype(jnp.float32), along, precision="highest"),
            lambda: nothing,
        ).ravel()

    missing, (lowest, highest) = counted(~jnp.isfinite(window)), scene.clipped_at
    clipped = counted((window == lowest) | (window == highest))
    known = math.prod(patch) - missing
    return Pixels(
        (clipped / jnp.maximum(known, 1)).astype(window.dtype), (known / math.prod(patch)).astype(window.dtype)
    )
