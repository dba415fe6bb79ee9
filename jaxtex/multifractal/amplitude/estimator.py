"""Estimate each item by itself, in compiled chunks."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxtex.batch import chunk_size_for, map_items
from jaxtex.images import Items
from jaxtex.multifractal.amplitude.fields import Fields, measure_fields
from jaxtex.multifractal.amplitude.masks import masked_where_needed, needs_finest_scale, needs_masks
from jaxtex.multifractal.amplitude.model import BandModel, amplitude_bands, band_model
from jaxtex.multifractal.amplitude.posterior import fits_poorly, grid_size, log_widening, summarise_bands
from jaxtex.multifractal.estimator import Estimator, Statistics, blank_unusable, finished
from jaxtex.multifractal.fields.bands import band_powers
from jaxtex.multifractal.fields.layout import Layout
from jaxtex.multifractal.fields.quality import with_flag
from jaxtex.multifractal.fields.significance import p_value
from jaxtex.multifractal.fields.slopes import valid_count
from jaxtex.status import Status
from jaxtex.wavelets import filter_bank

_TOO_LITTLE = "Too little of it is left. Crop it to a textured part, or start from a finer scale"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BandStatistics(Statistics):
    band_model: BandModel  # follows each image's mask

    def model(self) -> tuple[Any, Any, Any]:
        return self.band_model.basis(), self.band_model.edges(), self.band_model.weights

    def log_widening(self, parameters: Array) -> Array:
        return log_widening(parameters, self.periodogram, self.band_model)


@jax.jit(static_argnames=("layout", "masked"))
def reduce_images(images: Float[Any, "*batch y x"], layout: Layout, masked: bool = True) -> BandStatistics:
    return reduce_fields(measure_fields(images, layout, masked=masked), layout, masked)


def reduce_fields(fields: Fields, layout: Layout, masked: bool) -> BandStatistics:
    bank, by_scale = filter_bank(layout.wavelet), fields.log_amplitudes
    powers = [band_powers(logs, amplitude_bands(logs.shape)) for logs in by_scale.values()]
    models = [band_model(logs, bank, scale, masked=masked) for scale, logs in by_scale.items()]
    status = with_flag(fields.status, fits_poorly(powers, models), Status.POOR_FIT)
    periodogram = blank_unusable(powers[0], status[..., None])
    return BandStatistics(periodogram, blank_unusable(fields.c1, status), status, layout, models[0])


@jax.jit(static_argnames=("layout", "masked"))
def estimate_chunk(images: Array, layout: Layout, masked: bool) -> dict[str, Array]:
    """The variables of an estimate, and the few numbers that pooling needs."""
    fields = measure_fields(images, layout, masked=masked)
    stats, logs = reduce_fields(fields, layout, masked), fields.log_amplitudes[layout.first_scale]
    cells = math.prod(logs.shape[-2:])
    values = summarise_bands(stats.periodogram, stats.band_model, grid_size(layout))
    ratios = stats.periodogram / stats.band_model.noise
    values["p_value"] = p_value(ratios, amplitude_bands(logs.shape), valid_count(logs) / cells, cells)
    return finished(values, stats)


def _estimate(items: Items, layout: Layout, progress: bool, lazy: bool) -> dict[str, np.ndarray]:
    return map_items(
        lambda pixels, _: masked_where_needed(estimate_chunk, pixels, layout),
        items,
        chunk_size=chunk_size_for(layout.shape),
        progress=progress,
        lazy=lazy,
    )


def _reduce_one(image: np.ndarray, layout: Layout) -> BandStatistics:
    masked = bool(needs_masks(image[np.newaxis])[0])
    stats = reduce_images(image, layout, masked)
    if masked and needs_finest_scale(np.asarray(stats.status), layout):
        stats = reduce_images(image, replace(layout, first_scale=1), masked)
        return replace(stats, status=with_flag(stats.status, True, Status.LITTLE_DATA))
    return stats


def _first_scale(shape: tuple[int, int]) -> int:
    # Noise and rounding spoil the finest scales first, and a larger image can afford to skip them.
    return round(math.log2(math.prod(shape)) / 2) // 2 - 2


AUTO = Estimator(
    _first_scale,
    _estimate,
    reduce_images,
    _reduce_one,
    advice={Status.MISSING: _TOO_LITTLE, Status.FLAT: _TOO_LITTLE},
    target_acceptance=0.96,  # the posterior can end in a long plateau and a steep wall, which needs shorter steps
    pools=True,
)
