"""Estimate each item by itself, in compiled chunks."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxtex.data.images import Items
from jaxtex.data.status import Status
from jaxtex.engine import chunk_size_for, map_items
from jaxtex.multifractal.estimator import Estimator, finished
from jaxtex.multifractal.fields.layout import Layout
from jaxtex.multifractal.fields.significance import leader_p_value
from jaxtex.multifractal.paper.periodogram import LeaderStatistics, measure_leaders, reduce_images
from jaxtex.multifractal.paper.posterior import Quadrature, quadrature_for, summarise_posterior
from jaxtex.multifractal.paper.regression import regress

_ELSEWHERE = "use the method auto, which leaves such pixels out"
_ADVICE = {
    Status.MISSING: f"Crop it to a complete rectangle, or {_ELSEWHERE}",
    Status.FLAT: f"Crop that area away, start from a coarser scale, or {_ELSEWHERE}",
    Status.TOO_ROUGH: "Raise integrate (--integrate), or use the method auto, which needs no leaders",
    Status.SATURATED: f"To measure the rest, {_ELSEWHERE}",
    Status.NEARLY_FLAT: "Crop that area away, or mask it and use the method auto",
    Status.OUTLIER: "Crop it away, or mask it and use the method auto",
}


@jax.jit(static_argnames="layout")
def estimate_chunk(images: Array, quadrature: Quadrature | None, layout: Layout) -> dict[str, Array]:
    """By regression when there is no `quadrature`."""
    logs, stats = measure_leaders(images, layout)
    values = regress(logs, layout) if quadrature is None else summarise_posterior(stats.periodogram, quadrature)
    return finished({**values, "p_value": leader_p_value(logs[layout.first_scale])}, stats)


def _reduce_each(items: Items, layout: Layout, progress: bool) -> LeaderStatistics:
    def kernel(pixels: np.ndarray, _: np.ndarray) -> dict[str, Array]:
        stats = reduce_images(pixels, layout)
        return {"periodogram": stats.periodogram, "c1": stats.c1, "status": stats.status}

    found: dict[str, Any] = map_items(kernel, items, chunk_size=chunk_size_for(layout.shape), progress=progress)
    return LeaderStatistics(**found, layout=layout)


def _estimator(constants: Callable[[Layout], Quadrature | None]) -> Estimator:
    def estimate(items: Items, layout: Layout, progress: bool, lazy: bool) -> dict[str, np.ndarray]:
        with jax.enable_x64(True):
            quadrature = jax.device_put(constants(layout))
        return map_items(
            lambda pixels, _: estimate_chunk(pixels, quadrature, layout),
            items,
            chunk_size=chunk_size_for(layout.shape),
            progress=progress,
            lazy=lazy,
        )

    return Estimator(estimate, reduce_images, _reduce_each, _ADVICE, models_camera=False)


WHITTLE = _estimator(quadrature_for)
REGRESSION = _estimator(lambda _: None)
