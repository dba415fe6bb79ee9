"""The local amplitude of a texture in one band: the root mean square of 4 × 4 filtered pixels, at every second one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtex.multifractal.amplitude.filtering.boxes import block_sums, blocks_to_cells, filtered, pair_sums
from jaxtex.multifractal.amplitude.filtering.edges import find_edges

_QUIETEST = 0.3  # times the noise; only rounding, which turns faint areas flat, leaves a cell less
_FEWEST_PAIRS = 2.5  # of the four squares of 2 × 2 in a cell; with fewer its logarithm is noisier and biased


class Field(NamedTuple):
    """Cells, and blocks of 8 × 8 filtered pixels at every fourth one. Block j holds cells 2j to 2j + 2."""

    logs: Float[Array, "batch y x"]  # 0 where a cell is left out
    kept: Float[Array, "batch y x"]  # 1 or 0
    energy: Float[Array, "batch row column"]  # 0 in a block without texture
    on_edge: Float[Array, "batch row column"]
    left_out: Float[Array, "batch row column"]  # the edges that stand alone
    coherence: Float[Array, "batch row column"]  # of the gradients; an edge has 1 or more


def amplitude_field(
    source: Float[Array, "batch y x"], taps: Float[Array, "batch tap"], floor: Array, noise: Array, chance: Array
) -> Field:
    """`source` is NaN where it is left out, and amplitudes under `floor` are rounding. `chance` is for `find_edges`."""
    details = filtered(source, list(taps.T[..., None, None]))
    squares = pair_sums(_square(details)) / 4
    counts = (~jnp.isnan(squares)).astype(floor.dtype)
    squares, least = jnp.where(counts > 0, squares, 0), floor[:, None, None] ** 2
    count = filtered(counts, (1, 1))
    energy = filtered(squares, (1, 1)) / jnp.maximum(count, 1)
    smooth = block_sums(squares) / jnp.maximum(block_sums(counts), 1)
    smooth = jnp.where(smooth > least, smooth, 0)
    on_edge, left_out, coherence = find_edges(*jax.lax.stop_gradient((details, smooth)), chance)
    kept = (count > _FEWEST_PAIRS) & (energy > least) & (blocks_to_cells(left_out, energy.shape) == 0)
    logs = jnp.log(jnp.where(kept, jnp.maximum(energy, _QUIETEST * noise[:, None, None]), 1)) / 2
    return Field(logs, kept.astype(logs.dtype), smooth, on_edge, left_out, coherence)


@jax.custom_jvp
def _square(values: Array) -> Array:
    """Its derivative at NaN is 0, so that gaps leave gradients finite."""
    return values * values


_square.defjvps(lambda tangent, _, values: 2 * jnp.where(jnp.isnan(values), 0, values) * tangent)
