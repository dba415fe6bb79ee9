"""Newton's method in a box, with derivatives from a table of the likelihood around a point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtex.carma.fitting.batched.coordinates import Box

_SPACING = 5e-4  # balances truncation and rounding. The terms that are differenced vary on a scale of 1.
_PAIRS = ((0, 1), (0, 2), (1, 2))
_DIRECTIONS = np.vstack([np.eye(3), *(np.eye(3)[i] + np.eye(3)[j] for i, j in _PAIRS)])
STENCIL = _SPACING * np.vstack([np.zeros(3), _DIRECTIONS, -_DIRECTIONS])

# From Newton's step to a short one downhill; all are tried at once.
_DAMPINGS = np.tile(np.append(1e-3, np.geomspace(0.03, 1e5, 11)), 2)
_PINNING = np.repeat([0, 1e12], len(_DAMPINGS) // 2)
BESIDE_BOUND = 0.01  # in the logarithm of a coefficient


def _differences() -> np.ndarray:
    """What takes a table over the stencils of y and x to the gradient (row 0) and the Hessian."""
    centre, plus, minus = np.split(np.eye(len(STENCIL)), [1, 1 + len(_DIRECTIONS)])
    first, along = (plus - minus)[:3] / (2 * _SPACING), (plus + minus - 2 * centre) / _SPACING**2
    second = np.eye(3)[..., None] * along[:3]
    for row, (i, j) in zip(along[3:], _PAIRS, strict=True):
        second[i, j] = second[j, i] = (row - along[i] - along[j]) / 2
    operator = np.zeros((7, 6, len(STENCIL), len(STENCIL)))
    operator[0, :3, :, 0], operator[0, 3:, 0] = first, first
    operator[1:4, :3, :, 0], operator[4:, 3:, 0] = second, second
    operator[1:4, 3:], operator[4:, :3] = np.einsum("ai,bj->abij", first, first), np.einsum("aj,bi->abij", first, first)
    return operator.reshape(7 * 6, -1).T.copy()


_DIFFERENCES = _differences()


class Local(NamedTuple):
    """−ln L near a point, with the intensity profiled out and without its constant."""

    point: Float[Array, "2 3"]
    value: Array
    derivatives: Float[Array, "8 6"]  # the gradient, the Hessian, and the gradient of ln intensity


def expand(point: Array, quadratic: Array, log_determinant: Array, count: int) -> Local:
    """The quadratic form is differenced before its logarithm is taken, which a sharp resonance would bend."""
    tables = jnp.stack([quadratic / quadratic[0, 0] - 1, log_determinant - log_determinant[0, 0]])
    relative, determinant = (tables.reshape(2, -1) @ _DIFFERENCES).reshape(2, 7, 6)
    both, slopes = (count * relative + determinant) / 2, relative[0]
    derivatives = jnp.concatenate([both[:1], both[1:] - count / 2 * slopes[:, None] * slopes, relative[:1]])
    return Local(point, (count * jnp.log(quadratic[0, 0]) + log_determinant[0, 0]) / 2, derivatives)


def step(local: Local, box: Box, radius: Array) -> tuple[Float[Array, "2 3"], Array]:
    """The best of several damped steps that stays within `radius`, and the gain that it promises.

    A number that heads for a bound is slowed by its gradient over its distance (Coleman and Li 1996). Half of the
    steps also pin each number that is beside a bound, since the others could drag it across.
    """
    point, low, high, free = (values.reshape(6, 1) for values in (local.point, *box))
    gradient, hessian = local.derivatives[0, :, None], local.derivatives[1:7, :, None]
    brake = jnp.abs(gradient) / (jnp.where(gradient > 0, point - low, high - point) + 1e-30)
    beside = jnp.minimum(point - low, high - point) < BESIDE_BOUND
    matrices = hessian + np.eye(6)[..., None] * (brake + _DAMPINGS + beside * _PINNING)
    table = jnp.concatenate([matrices, jnp.broadcast_to(-gradient[..., None], (6, 1, len(_DAMPINGS)))], 1)

    def eliminate(pivot: Array, table: Array) -> Array:
        row = jax.lax.dynamic_index_in_dim(table, pivot, 0)
        row = row / jax.lax.dynamic_index_in_dim(row, pivot, 1)
        others = table - jax.lax.dynamic_index_in_dim(table, pivot, 1) * row
        return jnp.where(np.arange(6)[:, None, None] == pivot, row, others)

    solutions = jax.lax.fori_loop(0, 6, eliminate, table)[:, -1]
    moves = free * (jnp.clip(point + solutions, low, high) - point)
    moves *= jnp.minimum(1, radius / (jnp.abs(moves).max(0) + 1e-30))
    gains = -(moves * (gradient + (hessian * moves).sum(1) / 2)).sum(0)
    best = gains.argmax()
    return (point + moves)[:, best].reshape(2, 3), gains[best]
