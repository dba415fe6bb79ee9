"""Measure images that each have their own camera."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtex.engine.programs import program
from jaxtex.multifractal.amplitude.camera.choice import tune_all
from jaxtex.multifractal.amplitude.camera.optics import Camera, fit_camera
from jaxtex.multifractal.amplitude.camera.tiles import Evidence, gather_evidence
from jaxtex.multifractal.amplitude.filtering.pixels import Levels, clipping, normalised
from jaxtex.multifractal.amplitude.filtering.plan import Plan, plan_for
from jaxtex.multifractal.amplitude.inferring.checks import Pixels
from jaxtex.multifractal.amplitude.inferring.conclusion import BandStatistics, Seen, conclude
from jaxtex.multifractal.amplitude.inferring.measurement import Grid, measure, places_with_spectra
from jaxtex.multifractal.amplitude.rows import filled_up, first_rows
from jaxtex.multifractal.fields.layout import Layout


def see_images(images: Float[Any, "batch y x"], plan: Plan) -> Seen:
    """With rows added by `filled_up`."""
    pixels, levels, raw, evidence = _prepare(images)
    return _measure(pixels, levels, raw, fit_camera(evidence), plan)


@program(plain_loops=True)
def _prepare(images: Array) -> tuple[Array, Levels, Pixels, Evidence]:
    pixels, levels = normalised(images)
    known = jnp.isfinite(images).sum((1, 2), dtype=images.dtype)
    raw = Pixels(clipping(images)[1] / jnp.maximum(known, 1), known / images[0].size)
    return pixels, levels, raw, filled_up(gather_evidence(pixels))


@program("plan", plain_loops=True)
def _measure(pixels: Array, levels: Levels, raw: Pixels, camera: Camera, plan: Plan) -> Seen:
    camera = first_rows(camera, len(pixels))
    tunings = tune_all(camera, plan, raw.known[:, None] * jnp.asarray(plan.cells(), pixels.dtype))
    measured = measure(pixels, levels.floor, camera.noise, tunings, plan, Grid(), places_with_spectra(plan))
    tally, spectrum = jax.tree.map(lambda values: values[:, 0, 0], measured)
    return filled_up(Seen(tally, spectrum, tunings, camera, levels.unit, raw))


@jax.jit(static_argnames="layout")
def reduce_images(images: Float[Any, "*batch y x"], layout: Layout) -> BandStatistics:
    plan, batch = plan_for(layout), images.reshape(-1, *images.shape[-2:])
    stats = conclude(first_rows(see_images(batch, plan), len(batch)), places_with_spectra(plan), plan.fixed).stats
    return replace(
        jax.tree.map(lambda values: values.reshape(images.shape[:-2] + values.shape[1:]), stats), layout=layout
    )
