"""Multinomial NUTS (Hoffman and Gelman 2014; Betancourt 2017) with Stan's warm-up, in which no chain waits for another.

NumPyro nests a loop over a trajectory in a loop over draws, so under `vmap` every draw lasts as long as the longest
trajectory of any chain. Here one loop takes a leapfrog step in every chain, wherever in its own draw that chain is.
Chains lie along the last axis, which a CPU then takes as one vector. Momenta are whitened: a position moves by
`scale @ momentum`. This is pure JAX.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxtex.inference.target import MOST_DOUBLINGS, Run, Target, traced

_DIVERGENCE = 1000.0  # in energy, as in Stan

_Each = Float[Array, " chain"]
_Vector = Float[Array, "dimension chain"]
_Point = Float[Array, "3 dimension chain"]  # position, gradient and potential, which every row repeats
_End = Float[Array, "3 dimension chain"]  # position, gradient and the momentum outwards

# Takes positions. Returns the potential and its gradient.
Potential = Callable[[_Vector], tuple[_Each, _Vector]]

_PRIOR_DRAWS, _PRIOR_VARIANCE = 5, 1e-3  # towards which Stan shrinks the covariance of a window
_SAFE: dict[str, Any] = {"mode": "promise_in_bounds", "unique_indices": True, "wrap_negative_indices": False}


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
    marks = jnp.zeros((2, MOST_DOUBLINGS - 1, *momentum.shape), momentum.dtype)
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
    last = np.int32(2) ** np.arange(1, MOST_DOUBLINGS, dtype=np.int32)[:, None] - 1
    opens, closes = steps & last == 0, (steps & last == last) & (steps > last)
    marks = jnp.where(opens[:, None], jnp.stack([momentum, path.momentum_sum])[:, None], path.marks)
    momentum_sum = path.momentum_sum + momentum
    broken = (diverged | ~moves | (closes & _turns(marks[0], momentum, momentum_sum - marks[1]))).any(0)

    complete = steps & (steps + 1) == 0
    joins = complete & ~broken & (join < jnp.exp(branch_log_weight - path.log_weight))
    ends = _turns(-path.tail[2], momentum, momentum_sum) | (steps + 1 == 2**MOST_DOUBLINGS)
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


class _State(NamedTuple):
    path: Trajectory
    tuning: Float[Array, "5 chain"]  # of the dual averaging: ln step, its average, and so on
    scale: Array
    window: Array  # of the warm-up; the draws are one more
    noise: Float[Array, "chain iteration dimension+1"]  # a momentum, and a number whose bits seed the choices


def start(target: Target, keys: PRNGKeyArray) -> Run:
    origin, shape = target.origin, (target.settings.length + 1, target.origin.size + 1)
    noise = jax.vmap(lambda key: jax.random.normal(key, shape, origin.dtype))(keys)
    unit = jnp.eye(origin.size, dtype=origin.dtype) if target.dense_mass else jnp.ones_like(origin)
    path, tuning = before_the_start(noise[:, 0, :-1].T), _fresh_tuning(jnp.zeros(len(keys), origin.dtype))
    return target.begun(_State(path, tuning, unit[..., None].repeat(len(keys), -1), jnp.int32(0), noise))


def proceed(target: Target, run: Run, budget: Array) -> tuple[Run, Array]:
    """Until the chains end a window or have used up `budget` evaluations, and what is left of it."""
    from numpyro.infer.hmc_util import build_adaptation_schedule, dual_averaging

    settings, lanes = target.settings, np.arange(len(run.trace), dtype=np.int32)
    path, tuning, scale, window, noise = run.kernel
    ends = [0, *(span.end + 1 for span in build_adaptation_schedule(settings.warmup)), settings.length]
    first, stop = jax.lax.dynamic_slice(np.array(ends, np.int32), [window], [2])
    warming, tune = stop <= settings.warmup, dual_averaging()[1]

    def potential(positions: Array) -> tuple[Array, Array]:
        values, gradients = target.each(jax.value_and_grad(target.potential, 1), positions.T)
        return values, gradients.T

    def leap(now: tuple[Run, Array]) -> tuple[Run, Array]:
        ((path, tuning), at, evaluations, trace), left = now
        step, moves = jnp.exp(jnp.where(warming, tuning[0], tuning[1])), at < stop
        seed = jax.lax.bitcast_convert_type(_rows(noise, at)[-1].astype(jnp.float32), jnp.uint32)
        path, finished, diverged = advance(path, potential, step, scale, seed, moves)
        tuned = jnp.stack(tune(settings.target_acceptance - path.acceptance_sum / path.steps, tuple(tuning)))
        tuning = jnp.where(finished & moves & warming & jnp.isfinite(path.energy), tuned, tuning)
        # Every step writes its row, so the last one stands.
        row = traced(path.chosen[0], path.chosen[2], diverged, path.steps + 1 == 2**MOST_DOUBLINGS)
        trace, at = trace.at[lanes, at].set(row.T, **_SAFE), at + (finished & moves)
        return Run((restarted(path, finished, _rows(noise, at)[:-1]), tuning), at, evaluations + moves, trace), left - 1

    run, left = jax.lax.while_loop(
        lambda now: (now[0].iteration < stop).any() & (now[1] > 0),
        leap,
        (run._replace(kernel=(path, tuning)), budget),
    )
    (path, tuning), ended = run.kernel, (run.iteration >= stop).all()
    rescales = ended & (window > 0) & (stop < settings.warmup)
    root = _root_of_covariance(run.trace[:, : settings.warmup, :-1], first, stop, target.dense_mass)
    tuning = jnp.where(rescales, _fresh_tuning(tuning[0]), tuning)
    scale = jnp.where(rescales, jnp.moveaxis(root, 0, -1), scale)
    return run._replace(kernel=_State(path, tuning, scale, window + (ended & warming), noise)), left


def _rows(table: Float[Array, "chain iteration column"], at: Array) -> Float[Array, "column chain"]:
    return table.at[np.arange(len(table), dtype=np.int32), at].get(**_SAFE).T


def _fresh_tuning(log_step: Array) -> Array:
    zero = jnp.zeros_like(log_step)
    return jnp.stack([log_step, log_step, zero, zero, log_step + math.log(10)])


def _root_of_covariance(
    positions: Float[Array, "chain draw dimension"], first: Array, stop: Array, dense: bool
) -> Array:
    rows, size = jnp.arange(positions.shape[1])[:, None], (stop - first).astype(positions.dtype)
    inside, share = (first <= rows) & (rows < stop), size / (size + _PRIOR_DRAWS)
    offsets = jnp.where(inside, positions - jnp.where(inside, positions, 0).sum(1, keepdims=True) / size, 0)
    weight, floor = share / (size - 1), (1 - share) * _PRIOR_VARIANCE
    if not dense:
        return jnp.sqrt(weight * (offsets**2).sum(1) + floor)
    identity = jnp.eye(offsets.shape[-1], dtype=offsets.dtype)
    return jnp.linalg.cholesky(weight * (offsets[..., None] * offsets[..., None, :]).sum(1) + floor * identity)
