"""Multinomial NUTS (Hoffman and Gelman 2014; Betancourt 2017) with Stan's warm-up, in which no chain waits for another.

NumPyro nests a loop over a trajectory in a loop over draws, so under `vmap` every draw lasts as long as the longest
trajectory of any chain. Here one loop takes a leapfrog step in every chain, wherever in its own draw that chain is.
Chains lie along the last axis, which a CPU then takes as one vector. Momenta are whitened: a position moves by
`scale @ momentum`. This is pure JAX.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxtex.inference.draws import SamplerSettings

_MOST_DOUBLINGS = 10  # as in Stan
_DIVERGENCE = 1000.0  # in energy, as in Stan

_Each = Float[Array, " chain"]
_Vector = Float[Array, "dimension chain"]
_Point = Float[Array, "3 dimension chain"]  # position, gradient and potential, which every row repeats
_End = Float[Array, "3 dimension chain"]  # position, gradient and the momentum outwards

# Takes positions. Returns the potential and its gradient.
Potential = Callable[[_Vector], tuple[_Each, _Vector]]

Model = Callable[[Any], None]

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


class _Chains(NamedTuple):
    path: Trajectory
    iteration: Int[Array, " chain"]
    tuning: Float[Array, "5 chain"]  # of the dual averaging: ln step, its average, and so on
    trace: Float[Array, "chain iteration dimension+1"]  # the positions, and whether each transition diverged


def run_chains(
    model: Model, data: Any, keys: PRNGKeyArray, settings: SamplerSettings, dense_mass: bool = True
) -> tuple[dict[str, Array], Bool[Array, "chain draw"]]:
    """A chain of the NumPyro `model(data)` for each key. Every leaf of `data` starts with an axis over the chains.

    Returns the sampled and deterministic sites, and whether each transition diverged, all over (chain, draw, ...).
    """
    # NumPyro takes a second to import, and only sampling needs it.
    from numpyro.infer.util import constrain_fn, potential_energy

    origin, unravel = ravel_pytree(_unconstrained_sites(model, jax.tree.map(lambda leaf: leaf[0], data)))

    def potential(own: Any, position: Array) -> Array:
        return potential_energy(model, (own,), {}, unravel(position))

    def sites(own: Any, position: Array) -> dict[str, Array]:
        return constrain_fn(model, (own,), {}, unravel(position), return_deterministic=True)

    def potentials(positions: Array) -> tuple[Array, Array]:
        values, gradients = _each(jax.value_and_grad(potential, 1), len(keys))(data, positions.T)
        return values, gradients.T

    positions, diverging = _sample(potentials, keys, origin, settings, dense_mass)
    # One draw at a time, or the data would be held once for each draw.
    drawn = jax.lax.map(partial(_each(sites, len(keys)), data), positions.swapaxes(0, 1))
    return {name: values.swapaxes(0, 1) for name, values in drawn.items()}, diverging


def _sample(
    potential: Potential, keys: PRNGKeyArray, origin: Array, settings: SamplerSettings, dense_mass: bool
) -> tuple[Float[Array, "chain draw dimension"], Array]:
    from numpyro.infer.hmc_util import build_adaptation_schedule, dual_averaging

    lanes, total, dtype = np.arange(len(keys), dtype=np.int32), settings.warmup + settings.draws, origin.dtype
    # For each iteration a momentum, and one more number whose bits seed its choices.
    noise = jax.vmap(lambda key: jax.random.normal(key, (total + 1, origin.size + 1), dtype))(keys)
    _, tune = dual_averaging()

    def leap(stop: Array, scale: Array, chains: _Chains) -> _Chains:
        at, warming = chains.iteration, stop <= settings.warmup
        step, moves = jnp.exp(jnp.where(warming, chains.tuning[0], chains.tuning[1])), at < stop
        seed = jax.lax.bitcast_convert_type(_rows(noise, at)[-1].astype(jnp.float32), jnp.uint32)
        path, finished, diverged = advance(chains.path, potential, step, scale, seed, moves)
        tuned = jnp.stack(tune(settings.target_acceptance - path.acceptance_sum / path.steps, tuple(chains.tuning)))
        tuning = jnp.where(finished & moves & warming & jnp.isfinite(path.energy), tuned, chains.tuning)
        # Every step writes its row, so the last one stands.
        row = jnp.concatenate([jnp.where(jnp.isfinite(path.chosen[2]), path.chosen[0], jnp.nan), diverged[None]])
        trace, at = chains.trace.at[lanes, at].set(row.T, **_SAFE), at + (finished & moves)
        return _Chains(restarted(path, finished, _rows(noise, at)[:-1]), at, tuning, trace)

    def window(state: tuple[_Chains, Array], bounds: tuple[Any, ...]) -> tuple[Any, None]:
        (chains, scale), (first, stop, rescales) = state, bounds
        chains = jax.lax.while_loop(lambda now: (now.iteration < stop).any(), partial(leap, stop, scale), chains)
        root = _root_of_covariance(chains.trace[:, : settings.warmup, :-1], first, stop, dense_mass)
        tuning = jnp.where(rescales, _fresh_tuning(chains.tuning[0]), chains.tuning)
        return (chains._replace(tuning=tuning), jnp.where(rescales, jnp.moveaxis(root, 0, -1), scale)), None

    unit = jnp.eye(origin.size, dtype=dtype) if dense_mass else jnp.ones_like(origin)
    tuning = _fresh_tuning(jnp.zeros(len(lanes), dtype))
    chains = _Chains(before_the_start(noise[:, 0, :-1].T), jnp.zeros_like(lanes), tuning, jnp.zeros_like(noise))
    stops = np.array([*(span.end + 1 for span in build_adaptation_schedule(settings.warmup)), total], np.int32)
    bounds = np.append(np.int32(0), stops[:-1]), stops, (np.arange(stops.size) > 0) & (stops < settings.warmup)
    (chains, _), _ = jax.lax.scan(window, (chains, unit[..., None].repeat(len(lanes), -1)), bounds)
    return chains.trace[:, settings.warmup : total, :-1], chains.trace[:, settings.warmup : total, -1] > 0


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


def _each(function: Callable[..., Any], count: int) -> Callable[..., Any]:
    """`vmap`, but a chain that runs alone keeps its model's branches and plain products."""
    if count > 1:
        return jax.vmap(function)
    return lambda *inputs: jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], inputs)))


def _unconstrained_sites(model: Model, data: Any) -> dict[str, Array]:
    from numpyro import handlers
    from numpyro.distributions import biject_to
    from numpyro.infer import init_to_feasible

    def sites(data: Any) -> dict[str, Array]:
        trace = handlers.trace(handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_feasible)).get_trace(
            data
        )
        latent = {name: site for name, site in trace.items() if site["type"] == "sample" and not site["is_observed"]}
        return {name: biject_to(site["fn"].support).inv(site["value"]) for name, site in latent.items()}

    return jax.tree.map(lambda site: jnp.zeros(site.shape, site.dtype), jax.eval_shape(sites, data))
