"""What a window makes of a spectrum: how much of each ring's power it shows in each ring."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxtex.fbm.roughness import rings as ring
from jaxtex.fbm.roughness.periodogram import Tiling, Values, window, zeros_like_result
from jaxtex.fbm.roughness.rings import UNSEEN_RINGS, Rings

# Levelling the lines removes waves as long as the valid area is wide. A ring that keeps less of its power is not used.
_LEAST_KEPT = 0.4


class Instrument(NamedTuple):
    """What all images of a chunk share."""

    edges: Values  # of `ring_edges`. The response is computed in their precision
    lag: ArrayLike
    psf: Values  # or None


class Response(NamedTuple):
    cells: Array  # these six are those of `Rings`
    weights: Array
    wavenumbers: Array
    aliases: Array
    folds: Array
    psf_gains: Array
    mixing: Array  # (seen ring, ring)
    white: Array  # (seen ring,): the sum in each ring for white noise of variance 1
    flat: Array  # (seen ring, sector): the same for a spectrum that the differences flatten
    counts: Array  # (seen ring, sector): the shapes of the sums' gamma laws, over both signs of the angle
    moments: Array  # of `Window`
    pixels: Array


def responses(known: Array, orders: Array, stretches: Array, instrument: Instrument, tiling: Tiling) -> Response:
    """One for each image of a chunk. It is computed once for all that have the same pixels missing."""
    edges, lag, psf = instrument
    rings_for = jax.jit(lambda order, stretch: ring.rings_for(tiling.shape, edges, stretch, order, lag, psf))
    respond = jax.jit(lambda mask, order, rings: _response(mask, order, lag, rings, tiling))
    if len(known) == 1:  # with no loop, it can be differentiated
        return jax.tree.map(lambda field: field[None], respond(known[0], orders[0], rings_for(orders[0], stretches[0])))

    own = np.arange(len(known))
    alike = (orders[:, None] == orders) & (stretches[:, None] == stretches).all(-1)
    complete = known.all((1, 2))
    repeats = jnp.pad((known[1:] == known[:-1]).all((1, 2)) & jnp.diagonal(alike, 1), (1, 0))
    model = jnp.where(complete, jnp.argmax(alike & complete, 1), jax.lax.cummax(jnp.where(repeats, 0, own)))

    def for_one_shape(state: tuple[Array, Response]) -> tuple[Array, Response]:
        first = jnp.argmax(state[0])
        rings = rings_for(orders[first], stretches[first])

        def for_one_window(state: tuple[Array, Response]) -> tuple[Array, Response]:
            pending, found = state
            at = jnp.argmax(pending & alike[first])
            new = respond(known[at], orders[at], rings)
            store = jax.lax.dynamic_update_index_in_dim
            return pending & (own != at), jax.tree.map(lambda table, row: store(table, row, at, 0), found, new)

        return jax.lax.while_loop(lambda state: (state[0] & alike[first]).any(), for_one_window, state)

    blank = zeros_like_result(respond, known[0], orders[0], jax.eval_shape(rings_for, orders[0], stretches[0]))
    blanks = jax.tree.map(lambda field: jax.lax.broadcast(field, (len(known),)), blank)
    _, found = jax.lax.while_loop(lambda state: state[0].any(), for_one_shape, (model == own, blanks))
    return jax.tree.map(lambda field: field.at[model].get(mode="promise_in_bounds", wrap_negative_indices=False), found)


def _response(known: Array, order: Array, lag: ArrayLike, rings: Rings, tiling: Tiling) -> Response:
    dtype, area = rings.weights.dtype, math.prod(tiling.shape)
    leak, moments, pixels = window(known, order, lag, tiling, dtype)
    copies = ring.multiplicity(tiling.shape, dtype)
    leak = sum(ring.in_quadrant(leak)) * copies / 2
    # The window multiplies the covariance at each lag by its own overlap with itself.
    down, along = ring.cosine_transform(leak, tiling.shape) * copies.ravel() / area**2
    mixing = jnp.matmul(rings.readers, (rings.sources[0] * down + rings.sources[1] * along).T, precision="highest")

    # Levelling a line takes out what its window lets through at a frequency of 0 along it.
    tiny = np.finfo(dtype).tiny
    across = [(leak[0] / copies[:1]).sum(0)[None], (leak[1] / copies[:, :1]).sum(1)[:, None]]
    whole = rings.gains.sum(0)
    left = whole - sum(gain * lost / (lost[0, 0] + tiny) for gain, lost in zip(rings.gains, across, strict=True))
    terms = jnp.stack([whole, left, whole * whole / copies], -1)
    whole, flat, squares = jnp.moveaxis(ring.sum_in_cells(terms, rings.cells, len(rings.wavenumbers)), -1, 0)
    whole, flat, squares = (sums[:-UNSEEN_RINGS] for sums in (whole, flat, squares))
    kept = flat.sum(1, keepdims=True) / (whole.sum(1, keepdims=True) + tiny)
    counts = jnp.where(kept > _LEAST_KEPT, jnp.maximum(flat, 0) * whole / (squares + tiny) * pixels / area / 2, 0)
    mixing = jnp.maximum(mixing, 0) * kept
    shared = rings.cells, rings.weights, rings.wavenumbers, rings.aliases, rings.folds, rings.psf_gains
    return Response(*shared, mixing[:, :-1], mixing[:, -1], flat, counts, moments, pixels)
