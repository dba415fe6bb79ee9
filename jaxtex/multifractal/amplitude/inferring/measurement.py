"""From pixels to a few numbers for each patch and scale. A window is filtered once, however its patches overlap."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtex.multifractal.amplitude.camera.choice import Tuning
from jaxtex.multifractal.amplitude.filtering.boxes import filtered
from jaxtex.multifractal.amplitude.filtering.fields import Field, amplitude_field
from jaxtex.multifractal.amplitude.filtering.patches import Patches
from jaxtex.multifractal.amplitude.filtering.plan import FEWEST_CELLS, Plan
from jaxtex.multifractal.amplitude.inferring.model import cell_variance, expected_powers, ring_powers, rings_for

_RING_COUNTS = 10, 18  # any coarser rings have too few coefficients to matter
_STRAY = math.log(10)  # from the typical amplitude; a cell further off is no part of the texture


class Grid(NamedTuple):
    """The patches of a window. By default it is one patch."""

    counts: tuple[int, int] = (1, 1)
    stride: tuple[int, int] = (0, 0)


class Tally(NamedTuple):
    """Sums over the kept cells of a patch."""

    cells: Array
    logs: Array  # of the amplitude, over what the camera's spectrum predicts
    clear: Array  # the scene's share of the energy
    sensitivity: Array  # how fast that falls as the noise rises
    coherence: Array  # of the gradients, with more weight on loud cells
    on_edges: Array  # the share of the textured area that is, left out or not


class Spectrum(NamedTuple):
    """Of the log-amplitude of a patch. Rings that are not used have no coefficients."""

    powers: Float[Array, "*batch ring"]
    signal: Float[Array, "*batch ring"]
    noise: Float[Array, "*batch ring"]
    coefficients: Float[Array, "*batch ring"]
    variance: Float[Array, "*batch"]
    spikes: Float[Array, "*batch"]  # the part of that variance which stray loud cells make
    faint: Float[Array, "*batch"]  # and stray faint ones
    total: Float[Array, "*batch"]  # cells, valid or not
    log_range: Float[Array, "*batch"]


def measure(
    pixels: Array,
    floor: Array,
    noise: Array,
    tunings: Tuning,
    plan: Plan,
    grid: Grid,
    places: tuple[int, ...],
    rings: int = 0,
) -> tuple[Tally, Spectrum]:
    """Over (window, patch row, patch column, scale): tallies at every scale, and spectra at these `places` in them."""
    tallies, spectra, source = [], [], pixels
    for scale in range(1, plan.scales[-1] + 1):
        if scale > 1:
            source = filtered(source, plan.bank.low, 2)
        if scale in plan.scales:
            place, shape = plan.scales.index(scale), plan.field_shape(scale)
            tuning = jax.tree.map(lambda values, place=place: values[:, place], tunings)
            field = amplitude_field(
                source, tuning.taps, floor * 2 ** (scale - 1), noise, cell_variance(tuning.squared_correlation)
            )
            rows, columns = (
                _starts(*along, 2**scale) for along in zip(*grid, shape, field.logs.shape[1:], strict=True)
            )
            cells = Patches(rows, columns, shape)
            count, total = cells.sums(field.kept), cells.sums(field.logs)
            tallies.append(_tally(field, cells, count, total, noise, tuning))
            if place in places:
                spectra.append(_spectrum(field, cells, count, total, tuning, scale, rings or ring_count(plan)))
    return tuple(jax.tree.map(lambda *values: jnp.stack(values, 3), *each) for each in (tallies, spectra))


def places_with_spectra(plan: Plan) -> tuple[int, ...]:
    return tuple(place for place, cells in enumerate(plan.cells()) if cells >= FEWEST_CELLS or place == 0)


def ring_count(plan: Plan) -> int:
    """One of two numbers, so that most shapes share the code of the posterior."""
    return next(
        (count for count in _RING_COUNTS if count >= rings_for(plan.field_shape(plan.scales[0])).lowest),
        _RING_COUNTS[-1],
    )


def _starts(count: int, stride: int, side: int, available: int, spacing: int) -> np.ndarray:
    """The first cell of each patch along one axis. A patch that starts between two cells takes the nearer."""
    return np.minimum((np.arange(count) * stride + (spacing - 1) // 2) // spacing, available - side)


def _tally(field: Field, cells: Patches, count: Array, total: Array, noise: Array, tuning: Tuning) -> Tally:
    blocks, textured = cells.in_blocks(field.energy.shape[1:]), (field.energy > 0).astype(count.dtype)
    kept, energy = textured - field.left_out, jnp.where(field.energy > 0, field.energy, 1)
    clear = jnp.maximum(1 - noise[:, None, None] / energy, 0)

    def over_cells(weights: Array, *each: Array) -> list[Array]:
        factor = count / jnp.where((area := blocks.sums(weights)) > 0, area, 1)
        return [factor * blocks.sums(weights * values) for values in each]

    # The mean logarithm of a χ² variable lies below the logarithm of its mean.
    predicted = jnp.log(tuning.energy) / 2 - cell_variance(tuning.squared_correlation) / 4
    clear, sensitivity = over_cells(kept, clear, (clear > 0) / energy)
    (coherence,), (on_edges,) = (
        over_cells(kept * jnp.sqrt(energy), field.coherence),
        over_cells(textured, field.on_edge),
    )
    return Tally(count, total - count * predicted[:, None, None], clear, sensitivity, coherence, on_edges)


def _spectrum(
    field: Field, cells: Patches, count: Array, total: Array, tuning: Tuning, scale: int, most_rings: int
) -> Spectrum:
    count, size = jnp.maximum(count, 1), math.prod(cells.shape)
    mean = total / count
    # Each cell is compared with the mean of the patches that hold it.
    offsets = field.kept * (field.logs - cells.spread(mean, field.logs.shape[1:]))
    spikes, faint = (cells.sums(jnp.where(sign * offsets > _STRAY, offsets**2, 0)) / count for sign in (1, -1))
    level = field.logs.sum((1, 2), keepdims=True) / jnp.maximum(field.kept.sum((1, 2), keepdims=True), 1)
    centred = field.kept * (field.logs - level)  # keeps the rounding of a large mean out of the sums
    variance = cells.sums(centred**2) / count - (mean - level) ** 2
    rings, share = rings_for(cells.shape), count / size
    powers, mask_powers = ring_powers(centred, field.kept, mean - level, count, cells)
    signal, noise = expected_powers(cells.shape, tuning.squared_correlation[:, None, None], share, mask_powers)

    def padded(values: Array, mode: str) -> Array:
        values = values[..., : min(rings.lowest, most_rings)]
        return jnp.pad(values, [(0, 0)] * 3 + [(0, most_rings - values.shape[-1])], mode)

    coefficients = padded(share[..., None] * rings.bands.counts[::-1].astype(share.dtype), "constant")
    powers, signal, noise = (padded(values, "edge") for values in (powers, signal, noise))
    total, log_range = (jnp.full_like(count, x) for x in (size, scale * math.log(2) + rings.log_range))
    return Spectrum(powers, signal, noise, coefficients, variance, spikes, faint, total, log_range)
