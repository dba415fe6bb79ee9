"""One step of multinomial NUTS (Hoffman and Gelman 2014; Betancourt 2017), written so that no chain waits for another.

NumPyro nests a loop over a trajectory in a loop over draws, so under `vmap` every draw lasts as long as the longest
trajectory of any chain. Here one loop takes a leapfrog step in every chain, wherever in its own draw that chain is.
Chains lie along the last axis, which a CPU then takes as one vector. Momenta are whitened: a position moves by
`scale @ momentum`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

_MOST_DOUBLINGS = 10  # as in Stan
_DIVERGENCE = 1000.0  # in energy, as in Stan

_Each = Float[Array, " chain"]
_Vector = Float[Array, "dimension chain"]
_Point = Float[Array, "3 dimension chain"]  # position, gradient and potential, which every row repeats
_End = Float[Array, "3 dimension chain"]  # position, gradient and the momentum outwards

# Takes positions. Returns the potential and its gradient.
Potential = Callable[[_Vector], tuple[_Each, _Vector]]


class Trajectory(NamedTuple):
    """A tree that doubles, by a branch that grows from its tip. Sums of momenta point towards the tip."""

    chosen: _Point
    offered: _Point  # by the branch
    marks: Float[Array, "2 level dimension chain"]  # the momentum and its sum where each open part of the branch began
    tip: _End
    tail: _End
    momentum_sum: _Vector
    energy: _Each  # at the start
    log_weight: _Each
    branch_log_weight: _Each
    acceptance_sum: _Each
    steps: Int[Array, " chain"]


def before_the_start(momentum: _Vector) -> Trajectory:
    """A chain with no finite potential, as here, jumps to a random start in place of its next step."""
    nowhere, nothing = jnp.full((3, *momentum.shape), jnp.inf, momentum.dtype), jnp.zeros_like(momentum[0])
    marks = jnp.zeros((2, _MOST_DOUBLINGS - 1, *momentum.shape), momentum.dtype)
    sums = nothing, nothing, nothing, nothing, nothing.astype(jnp.int32)
    return restarted(Trajectory(nowhere, nowhere, marks, nowhere, nowhere, momentum, *sums), True, momentum)


def restarted(path: Trajectory, where: Array | bool, momentum: _Vector) -> Trajectory:
    """A new trajectory from the chosen point."""
    tip, tail = (jnp.concatenate([path.chosen[:2], outwards[None]]) for outwards in (momentum, -momentum))
    fresh: tuple[Any, ...] = tip, tail, momentum, path.chosen[2, 0] + (momentum**2).sum(0) / 2, 0, -jnp.inf, 0, 0
    return Trajectory(*path[:3], *(jnp.where(where, new, old) for new, old in zip(fresh, path[3:], strict=True)))


def advance(
    path: Trajectory, potential: Potential, step: _Each, scale: Array, seed: UInt32[Array, " chain"], moves: Array
) -> tuple[Trajectory, Bool[Array, " chain"], Bool[Array, " chain"]]:
    """One leapfrog step, whether it ends the trajectory, and whether it diverged. `seed` is new for each trajectory.

    `scale` holds matrices or their diagonals. A chain that `moves` not keeps its chosen point, and ends its trajectory.
    """
    (position, gradient, momentum), lost = path.tip, ~jnp.isfinite(path.energy)
    start = 2 * momentum / jnp.sqrt(1 + momentum**2)  # within ±2, as in Stan
    momentum -= step / 2 * _times(scale, gradient, transposed=True)
    position = jnp.where(lost, start, position + step * _times(scale, momentum))
    value, gradient = potential(position)
    momentum -= step / 2 * _times(scale, gradient, transposed=True)
    energy = value + (momentum**2).sum(0) / 2
    log_weight = jnp.where(jnp.isfinite(energy) & ~lost, path.energy - energy, -jnp.inf)
    diverged, steps = log_weight < -_DIVERGENCE, path.steps + 1
    take, join, turn = _uniforms(seed, steps).astype(value.dtype)

    branch_log_weight = jnp.logaddexp(path.branch_log_weight, log_weight)
    point = jnp.stack([position, gradient, jnp.broadcast_to(value, position.shape)])
    offered = jnp.where(lost | (take < jnp.exp(log_weight - branch_log_weight)), point, path.offered)

    # With this step the tree has steps + 1 points, so a part of 2^k points opens or closes at multiples of 2^k.
    last = np.int32(2) ** np.arange(1, _MOST_DOUBLINGS, dtype=np.int32)[:, None] - 1
    opens, closes = steps & last == 0, (steps & last == last) & (steps > last)
    marks = jnp.where(opens[:, None], jnp.stack([momentum, path.momentum_sum])[:, None], path.marks)
    momentum_sum = path.momentum_sum + momentum
    broken = (diverged | ~moves | (closes & _turns(marks[0], momentum, momentum_sum - marks[1]))).any(0)

    complete = steps & (steps + 1) == 0
    joins = complete & ~broken & (join < jnp.exp(branch_log_weight - path.log_weight))
    ends = _turns(-path.tail[2], momentum, momentum_sum) | (steps + 1 == 2**_MOST_DOUBLINGS)
    reverses, tip = complete & (turn < 0.5), jnp.stack([position, gradient, momentum])
    grown = Trajectory(
        jnp.where(joins | (lost & moves & jnp.isfinite(gradient).all(0)), offered, path.chosen),
        offered,
        marks,
        jnp.where(reverses, path.tail, tip),
        jnp.where(reverses, tip, path.tail),
        jnp.where(reverses, -momentum_sum, momentum_sum),
        path.energy,
        jnp.where(complete, jnp.logaddexp(path.log_weight, branch_log_weight), path.log_weight),
        jnp.where(complete, -jnp.inf, branch_log_weight),
        path.acceptance_sum + jnp.exp(jnp.minimum(log_weight, 0)),
        steps,
    )
    return grown, broken | (complete & ends), diverged


def _times(scale: Array, vector: _Vector, *, transposed: bool = False) -> _Vector:
    if scale.ndim == vector.ndim:
        return scale * vector
    return (scale * vector[:, None]).sum(0) if transposed else (scale * vector).sum(1)


def _turns(first: Array, last: Array, total: Array) -> Array:
    span = total - (first + last) / 2
    return ((first * span).sum(-2) <= 0) | ((last * span).sum(-2) <= 0)


def _uniforms(seed: Array, step: Array) -> Float[Array, "3 chain"]:
    """MurmurHash3's mixer on a Weyl sequence. On a CPU, `jax.random` would cost more than the rest of the step."""
    bits = seed + (3 * step.astype(jnp.uint32) + np.arange(3, dtype=np.uint32)[:, None]) * np.uint32(0x9E3779B9)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return ((bits ^ (bits >> 16)) >> 8).astype(jnp.float32) / 2**24
