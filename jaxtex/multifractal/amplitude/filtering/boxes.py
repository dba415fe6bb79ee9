"""Small separable filters over the last two axes."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxtex.wavelets.leaders import strided


def filtered(values: Array, taps: Sequence[Any], step: int = 1) -> Array:
    """Only outputs that lie wholly inside. A NaN reaches every output that it enters."""
    for axis in (-2, -1):
        count = (values.shape[axis] - len(taps)) // step + 1
        terms = [tap * strided(values, start, count, step=step, axis=axis) for start, tap in enumerate(taps)]
        values = lax.optimization_barrier(sum(terms[1:], terms[0]))  # or XLA computes it again for each tap
    return values


def pair_sums(values: Array) -> Array:
    return filtered(values, (1, 1), 2)


def box_sum(values: Array, side: int) -> Array:
    """Over the square of odd `side` around each value, with zeros beyond the border."""
    padded = jnp.pad(values, [(0, 0)] * (values.ndim - 2) + [(side // 2, side // 2)] * 2)
    return filtered(lax.optimization_barrier(padded), (1,) * side)


def block_sums(pairs: Array) -> Array:
    """Over 4 × 4 of `pairs`, at every second one. One last row or column may go unused."""
    return filtered(pair_sums(pairs), (1, 1))


def blocks_to_cells(blocks: Array, shape: tuple[int, ...]) -> Array:
    """Block j holds cells 2j to 2j + 2. Each cell gets the sum of the blocks that hold it."""
    doubled = jnp.pad(blocks, ((0, 0), (1, 2), (1, 2))).repeat(2, 1).repeat(2, 2)[:, 1:, 1:]
    return filtered(lax.optimization_barrier(doubled), (1, 1))[:, : shape[1], : shape[2]]
