"""The local amplitude of a texture in one band: the root mean square of 4 × 4 filtered pixels, at every second one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxtex.multifractal.amplitude.boxes import blocks_to_cells, filtered, pair_sums
from jaxtex.multifractal.amplitude.edges import find_edges

_QUIETEST = 0.3  # times the noise; only rounding, which turns faint areas flat, leaves a cell less
_FEWEST_OF_SIXTEEN = 11.5  # filtered pixels that a cell needs; with fewer its logarithm is noisier and biased


class Field(NamedTuple):
    logs: Float[Array, "batch y x"]  # NaN where they are left out
    inverse_energy: Float[Array, "batch y x"]  # smoothed; times the noise, the noise's share
    on_edges: Bool[Array, "batch y x"]  # left out or not
    textured: Bool[Array, "batch y x"]  # neither missing nor flat
    coherence: Float[Array, "batch y x"]  # of the gradients; an edge has 1 or more


def amplitude_field(
    source: Float[Array, "batch y x"], taps: Float[Array, "batch tap"], floor: Array, noise: Array, chance: Array
) -> Field:
    """`source` is NaN where it is left out, and amplitudes under `floor` are rounding. `chance` is for `find_edges`."""
    details = filtered(source, list(taps.T[..., None, None]))
    known = ~jnp.isnan(details)
    details = lax.optimization_barrier(jnp.where(known, details, 0))
    squares, counts = pair_sums(details**2), pair_sums(known.astype(floor.dtype))
    total, count = filtered(squares, (1, 1)), filtered(counts, (1, 1))
    energy, least = total / jnp.maximum(count, 1), floor[:, None, None] ** 2
    textured = (count > _FEWEST_OF_SIXTEEN) & (energy > least)

    # Blocks of 8 × 8 filtered pixels, at every fourth one.
    margins = ((0, 0), *((0, 1 + (side + 1) % 2) for side in squares.shape[1:]))
    block_total, block_count = (filtered(pair_sums(jnp.pad(x, margins)), (1, 1)) for x in (squares, counts))
    smooth = block_total / jnp.maximum(block_count, 1)
    smooth = jnp.where(smooth > least, smooth, 0)
    edges, left_out, coherence = (
        blocks_to_cells(values, energy.shape) for values in find_edges(details, smooth, chance)
    )
    kept = textured & (left_out == 0)
    logs = jnp.where(
        kept, jnp.log(jnp.where(kept, jnp.maximum(energy, _QUIETEST * noise[:, None, None]), 1)) / 2, jnp.nan
    )
    inverse = 1 / jnp.where(textured, jnp.maximum(blocks_to_cells(smooth, energy.shape), energy / 8), 1)
    return lax.optimization_barrier(Field(logs, inverse, (edges > 0) & textured, textured, coherence))
