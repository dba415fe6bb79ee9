"""From pixels to a few numbers for each patch and scale. A window is filtered once, however its patches overlap."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtex.multifractal.amplitude.boxes import filtered
from jaxtex.multifractal.amplitude.camera.choice import Tuning
from jaxtex.multifractal.amplitude.fields import Field, amplitude_field
from jaxtex.multifractal.amplitude.model import cell_variance, expected_powers, ring_powers, rings_for
from jaxtex.multifractal.amplitude.plan import FEWEST_CELLS, Plan

_RING_COUNTS = 10, 18  # any coarser rings have too few coefficients to matter
_STRAY = math.log(10)  # from the typical amplitude; a cell further off is no part of the texture


class Grid(NamedTuple):
    """The patches of a window. By default it is one patch."""

    counts: tuple[int, int] = (1, 1)
    stride: tuple[int, int] = (0, 0)


class Tally(NamedTuple):
    """Sums over the cells of a patch."""

    cells: Array  # that are kept
    textured: Array  # those, and the edges that are left out
    on_edges: Array
    logs: Array  # of the amplitude, over what the camera's spectrum predicts
    clear: Array  # the scene's share of the energy
    sensitivity: Array  # how fast that falls as the noise rises
    amplitude: Array
    coherent_amplitude: Array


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
            cells = [
                _cell_indices(*along, 2**scale)
                for along in zip(grid.counts, grid.stride, shape, field.logs.shape[1:], strict=True)
            ]
            tallies.append(_tally(field, cells, noise, tuning))
            if place in places:
                spectra.append(_spectrum(field.logs, cells, tuning, scale, rings or ring_count(plan)))
    return tuple(jax.tree.map(lambda *values: jnp.stack(values, 3), *each) for each in (tallies, spectra))


def places_with_spectra(plan: Plan) -> tuple[int, ...]:
    return tuple(place for place, cells in enumerate(plan.cells()) if cells >= FEWEST_CELLS or place == 0)


def ring_count(plan: Plan) -> int:
    """One of two numbers, so that most shapes share the code of the posterior."""
    return next(
        (count for count in _RING_COUNTS if count >= rings_for(plan.field_shape(plan.scales[0])).lowest),
        _RING_COUNTS[-1],
    )


def _cell_indices(count: int, stride: int, side: int, available: int, spacing: int) -> np.ndarray:
    """Over (patch, cell) along one axis. A patch that starts between two cells takes the nearer."""
    starts = np.minimum((np.arange(count) * stride + (spacing - 1) // 2) // spacing, available - side)
    return (starts[:, None] + np.arange(side)).astype(np.int32)


def _tally(field: Field, cells: list[np.ndarray], noise: Array, tuning: Tuning) -> Tally:
    dtype, kept = field.logs.dtype, ~jnp.isnan(field.logs)
    clear = jnp.where(kept, jnp.maximum(1 - noise[:, None, None] * field.inverse_energy, 0), 0)
    # The mean logarithm of a χ² variable lies below the logarithm of its mean.
    predicted = jnp.log(tuning.energy) / 2 - cell_variance(tuning.squared_correlation) / 4
    logs = jnp.where(kept, field.logs - predicted[:, None, None], 0)
    down, along = (
        (indices[..., None] == np.arange(side)).any(1).astype(dtype)
        for indices, side in zip(cells, kept.shape[1:], strict=True)
    )
    each = kept, field.textured, field.on_edges, logs, clear, jnp.where(clear > 0, field.inverse_energy, 0)
    amplitude = jnp.where(kept, jax.lax.rsqrt(field.inverse_energy), 0)
    stacked = jnp.stack([values.astype(dtype) for values in (*each, amplitude, amplitude * field.coherence)])
    return Tally(*jnp.einsum("fwyx,py,qx->fwpq", stacked, down, along, precision="highest"))


def _spectrum(logs: Array, cells: list[np.ndarray], tuning: Tuning, scale: int, most_rings: int) -> Spectrum:
    shape, dtype = (cells[0].shape[1], cells[1].shape[1]), logs.dtype
    if shape == logs.shape[1:] and len(cells[0]) * len(cells[1]) == 1:
        patches = logs[:, None, None]
    else:
        patches = logs[:, cells[0]][..., cells[1]].swapaxes(2, 3)
    valid = ~jnp.isnan(patches)
    count = jnp.maximum(valid.sum((-2, -1), dtype=dtype), 1)
    known = jnp.where(valid, patches, 0)
    centred = jnp.where(valid, known - (known.sum((-2, -1)) / count)[..., None, None], 0)
    variance, spikes, faint = (
        jnp.where(chosen, centred**2, 0).sum((-2, -1)) / count
        for chosen in (valid, centred > _STRAY, centred < -_STRAY)
    )
    rings, share = rings_for(shape), count / math.prod(shape)
    powers, mask_powers = ring_powers(patches)
    signal, noise = expected_powers(shape, tuning.squared_correlation[:, None, None], share, mask_powers)
    counts = np.where(np.arange(powers.shape[-1]) < rings.lowest, rings.bands.counts[::-1], 0).astype(dtype)

    def padded(values: Array, mode: str) -> Array:
        values = values[..., : min(rings.lowest, most_rings)]
        return jnp.pad(values, [(0, 0)] * 3 + [(0, most_rings - values.shape[-1])], mode)

    coefficients = padded(share[..., None] * counts, "constant")
    powers, signal, noise = (padded(values, "edge") for values in (powers, signal, noise))
    total, log_range = (jnp.full_like(count, x) for x in (math.prod(shape), scale * math.log(2) + rings.log_range))
    return Spectrum(powers, signal, noise, coefficients, variance, spikes, faint, total, log_range)
