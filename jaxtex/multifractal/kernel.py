"""Estimate each item by itself, in compiled chunks."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtex.batch import chunk_size_for, map_items
from jaxtex.images import Items
from jaxtex.multifractal.amplitude_model import amplitude_bands
from jaxtex.multifractal.band_posterior import grid_size, summarise_bands
from jaxtex.multifractal.fields import measure_fields
from jaxtex.multifractal.layout import Layout
from jaxtex.multifractal.masks import masked_where_needed
from jaxtex.multifractal.quadrature import Quadrature, quadrature_for, summarise_posterior
from jaxtex.multifractal.regression import regress, valid_count
from jaxtex.multifractal.significance import leader_p_value, p_value
from jaxtex.multifractal.stats import blank_unusable, reduce_fields


def estimate_each(items: Items, layout: Layout, progress: bool, lazy: bool = False) -> dict[str, np.ndarray]:
    """The variables of an estimate. "auto" adds the few numbers that pooling needs."""
    with jax.enable_x64(True):
        quadrature = jax.device_put(quadrature_for(layout)) if layout.method in ("hankel", "dft") else None

    def kernel(images: np.ndarray, layout: Layout, masked: bool) -> dict[str, Array]:
        return estimate_chunk(images, quadrature, layout, masked)

    return map_items(
        lambda pixels, _: masked_where_needed(kernel, pixels, layout),
        items,
        chunk_size=chunk_size_for(layout.shape),
        progress=progress,
        lazy=lazy,
    )


@jax.jit(static_argnames=("layout", "masked"))
def estimate_chunk(images: Array, quadrature: Quadrature | None, layout: Layout, masked: bool) -> dict[str, Array]:
    fields = measure_fields(images, layout, masked=masked)
    stats = reduce_fields(fields, layout, masked)
    if (model := stats.band_model) is not None:
        logs = fields.log_amplitudes[layout.first_scale]
        cells = math.prod(logs.shape[-2:])
        values = summarise_bands(stats.periodogram, model, grid_size(layout))
        ratios = stats.periodogram / model.noise
        values["p_value"] = p_value(ratios, amplitude_bands(logs.shape), valid_count(logs) / cells, cells)
    else:
        values = (
            regress(fields.logs, layout) if quadrature is None else summarise_posterior(stats.periodogram, quadrature)
        )
        values["p_value"] = leader_p_value(fields.logs[layout.first_scale])
    values["c1"] = stats.c1
    numbers = {name: blank_unusable(value, stats.status).astype(jnp.float64) for name, value in values.items()}
    return {**numbers, "status": stats.status}
