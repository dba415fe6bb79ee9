"""Run "auto" over images, the patches of a map, or regions."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxtex.data.images import Items, working_dtype
from jaxtex.data.status import Status
from jaxtex.engine import chunk_size_for, map_items
from jaxtex.engine.driver import filled_with_nan
from jaxtex.engine.jobs import Arrays
from jaxtex.engine.programs import program
from jaxtex.engine.regions import Regions
from jaxtex.engine.windows import map_windows, patches_in_window
from jaxtex.multifractal.amplitude.filtering.plan import plan_for
from jaxtex.multifractal.amplitude.inferring.conclusion import BandStatistics, Conclusion, Details, Seen, conclude
from jaxtex.multifractal.amplitude.inferring.measurement import Grid, places_with_spectra
from jaxtex.multifractal.amplitude.inferring.model import BandModel
from jaxtex.multifractal.amplitude.inferring.posterior import summarise_bands
from jaxtex.multifractal.amplitude.regions import in_chunks, see_regions
from jaxtex.multifractal.amplitude.rows import first_rows
from jaxtex.multifractal.amplitude.scenes import Scene, see_window, survey
from jaxtex.multifractal.amplitude.whole_images import reduce_images, see_images
from jaxtex.multifractal.estimator import Estimator, finished
from jaxtex.multifractal.fields.layout import Layout

_Finish = Callable[[Conclusion], dict[str, Array]]

_TOO_LITTLE = "Too little of it is left. Crop it to a textured part, or choose shorter wavelengths"
_ADVICE = {
    Status.MISSING: _TOO_LITTLE,
    Status.FLAT: _TOO_LITTLE,
    Status.LITTLE_DATA: "Use larger patches or regions, or shorter wavelengths",
    Status.NEARLY_FLAT: "Leave that area out with mask (--mask)",
    Status.OUTLIER: "Leave it out with mask (--mask) or nodata (--nodata)",
    Status.SATURATED: "Clipped areas are left out, so c2 describes the rest",
    Status.POOR_FIT: "It may have no single c2: fix a band with wavelengths (--wavelengths), and quote it with c2",
}


def _summary(found: Conclusion) -> dict[str, Array]:
    return finished(summarise_bands(found.stats.periodogram, found.stats.band_model, found.posterior), found.stats)


def _leaves(found: Conclusion) -> dict[str, Array]:
    stats = found.stats
    model = {f"model_{name}": values for name, values in stats.band_model._asdict().items()}
    return {"periodogram": stats.periodogram, "status": stats.status, **stats.reported(), **model}


@program("places", "fixed", "finish", plain_loops=True)
def finish_rows(seen: Seen, places: tuple[int, ...], fixed: int | None, finish: _Finish = _summary) -> dict[str, Array]:
    found = conclude(seen, places, fixed)
    return finish(found) | {f"by_band_{name}": values for name, values in found.by_band.items() if len(places) > 1}


def _each(finish: _Finish, subject: Items | Regions, layout: Layout, progress: bool, lazy: bool) -> Arrays:
    plan = plan_for(layout)
    if isinstance(subject, Regions):
        on_rows = partial(finish_rows, places=tuple(range(len(plan.scales))), fixed=plan.fixed, finish=finish)
        with jax.enable_x64(True):
            found = in_chunks(on_rows, see_regions(subject, plan, progress))
        return {name: values.reshape(subject.items.batch_shape + values.shape[1:]) for name, values in found.items()}

    def on_chunk(pixels: np.ndarray, _: np.ndarray) -> Any:
        return finish_rows(see_images(pixels, plan), places_with_spectra(plan), plan.fixed, finish)

    if subject.stride is None:
        return map_items(on_chunk, subject, chunk_size=chunk_size_for(layout.shape), progress=progress, lazy=lazy)
    grid = Grid(patches_in_window(subject), subject.stride)

    def on_window(window: np.ndarray, positions: np.ndarray, scene: Scene) -> Arrays:
        shape = tuple((np.subtract(grid.counts, 1) * grid.stride + layout.shape).tolist())
        window, kept = filled_with_nan(window, shape, working_dtype(window.dtype)), tuple(map(slice, positions.shape))
        found = finish_rows(see_window(window, scene, plan, grid, scene.place), (scene.place,), scene.place, finish)
        found = first_rows(jax.device_get(found), math.prod(grid.counts))
        return {name: values.reshape(grid.counts + values.shape[1:])[kept] for name, values in found.items()}

    return map_windows(on_window, partial(survey, plan), subject, grid.counts, progress=progress, lazy=lazy)


def _reduce_each(subject: Items | Regions, layout: Layout, progress: bool) -> BandStatistics:
    found: dict[str, Any] = _each(_leaves, subject, layout, progress, False)
    model = BandModel(*(found[f"model_{name}"] for name in BandModel._fields))
    details = Details(*(found[name] for name in Details._fields))
    return BandStatistics(found["periodogram"], found["c1"], found["status"], layout, model, details)


AUTO = Estimator(partial(_each, _summary), reduce_images, _reduce_each, _ADVICE, models_camera=True)
