"""Find edges in a filtered image. An edge is loud, and its gradients share one direction; a burst is only loud."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxtex.multifractal.amplitude.filtering.boxes import block_sums, box_sum, pair_sums

_SURROUNDINGS = 7  # blocks a side
_COHERENT = 1.3  # an edge's squared coherence, over the variance of a cell's energy, which sets what chance gives
_MOST_COHERENT = 0.75  # that is ever asked of an edge
_CROWDED = 0.5  # where more of the surroundings are edges, the edges are the texture


def find_edges(
    details: Float[Array, "batch y x"], energy: Float[Array, "batch row column"], chance: Float[Array, " batch"]
) -> tuple[Array, Array, Array]:
    """Mark edges, and those that stand alone, with 1; and give the squared coherence, over what an edge needs.

    All are for blocks of 8 × 8 `details`, at every fourth one. `energy` is 0 in a block without texture, and `chance`
    is `cell_variance`.
    """
    falling, rising = details[:, 1:, 1:] - details[:, :-1, :-1], details[:, 1:, :-1] - details[:, :-1, 1:]

    def pooled(values: Array) -> Array:
        pairs = pair_sums(values)
        margins = [
            (0, max(2 * side + 2 - have, 0)) for side, have in zip(energy.shape[1:], pairs.shape[1:], strict=True)
        ]
        return block_sums(jnp.pad(jnp.where(jnp.isnan(pairs), 0, pairs), [(0, 0), *margins]))

    down, up, both = pooled(falling**2), pooled(rising**2), pooled(falling * rising)
    direction = jnp.stack([down - up, 2 * both]) / jnp.where(down + up > 0, down + up, 1)
    known = (energy > 0).astype(energy.dtype)
    area = jnp.maximum(box_sum(known, _SURROUNDINGS), 1)
    logs = lax.optimization_barrier(jnp.log(jnp.where(energy > 0, energy, 1)))
    around = lax.optimization_barrier(jnp.exp(box_sum(logs, _SURROUNDINGS) / area))
    # A texture may have a direction of its own, which its quiet blocks show.
    quiet = known * (energy < around)
    direction -= (direction * quiet).sum((2, 3), keepdims=True) / jnp.maximum(quiet.sum((1, 2), keepdims=True), 1)
    coherence, least = direction[0] ** 2 + direction[1] ** 2, jnp.minimum(_COHERENT * chance, _MOST_COHERENT)
    # The coherent part of its energy must exceed all the energy of its surroundings.
    edges = ((coherence > least[:, None, None]) & (coherence * energy**2 > around**2)).astype(energy.dtype)
    edges = lax.optimization_barrier(edges)
    return edges, edges * (box_sum(edges, _SURROUNDINGS) < _CROWDED * area), coherence / least[:, None, None]
