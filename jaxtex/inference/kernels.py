"""Samplers that take one whole transition at a time: NumPyro's NUTS and HMC, and Metropolis-within-Gibbs."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxtex.inference.target import MOST_DOUBLINGS, Run, Target, traced

_MOST_STEPS = 2**MOST_DOUBLINGS - 1
_MOST_STARTS = 100  # as in Stan and NumPyro
# Of HMC, in standard deviations. NumPyro's fixed 2π is the period of a normal posterior, and would lead back home.
_LENGTHS = np.pi / 4, 3 * np.pi / 4
_METROPOLIS_ACCEPTANCE = 0.5


def start(target: Target, keys: PRNGKeyArray) -> Run:
    def one(own: Any, key: PRNGKeyArray) -> tuple[Any, Array]:
        potential, (first, later) = partial(target.potential, own), jax.random.split(key)
        if target.settings.sampler == "metropolis":
            position, value, tries = _first_point(potential, first, target.origin)
            return _Walk(position, value, jnp.zeros_like(position), later), tries
        position, (value, gradient), tries = _first_point(jax.value_and_grad(potential), first, target.origin)
        return _numpyro(target, potential, position, value, gradient, later)[0], tries

    kernel, tries = target.each(one, keys)
    return target.begun(kernel)._replace(evaluations=tries)


def proceed(target: Target, run: Run, budget: Array) -> tuple[Run, Array]:
    """Until the chains end or have used up `budget` evaluations, and what is left of it."""
    transition = _sweep if target.settings.sampler == "metropolis" else _trajectory

    def step(now: tuple[Run, Array]) -> tuple[Run, Array]:
        (kernel, at, evaluations, trace), left = now
        kernel, rows, spent = target.each(partial(transition, target), kernel, at)
        return Run(kernel, at + 1, evaluations + spent, trace.at[:, at[0]].set(rows)), left - spent.max()

    return jax.lax.while_loop(
        lambda now: (now[0].iteration[0] < target.settings.length) & (now[1] > 0), step, (run, budget)
    )


def _first_point(evaluate: Callable[[Array], Any], key: PRNGKeyArray, origin: Array) -> tuple[Array, Any, Array]:
    """A random position within ±2 where all is finite, what `evaluate` gives there, and how many were tried."""

    def unfit(state: tuple[Array, Any, Array]) -> Array:
        return ~jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(state[1]))) & (state[2] < _MOST_STARTS)

    def attempt(state: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
        position = jax.random.uniform(jax.random.fold_in(key, state[2]), origin.shape, origin.dtype, -2, 2)
        return position, evaluate(position), state[2] + 1

    nothing = jax.tree.map(lambda leaf: jnp.full(leaf.shape, jnp.inf, leaf.dtype), jax.eval_shape(evaluate, origin))
    return jax.lax.while_loop(unfit, attempt, (origin, nothing, jnp.int32(0)))


def _numpyro(
    target: Target, potential: Callable[[Array], Array], position: Array, value: Array, gradient: Array, key: Any
) -> tuple[Any, Callable[[Any], Any]]:
    """The first state of NumPyro's kernel, and its transition, which is set up by the making of that state."""
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import ParamInfo

    begin, transition = hmc(potential, algo=target.settings.sampler.upper())
    state = begin(
        ParamInfo(position, value, gradient),
        target.settings.warmup,
        dense_mass=target.dense_mass,
        target_accept_prob=target.settings.target_acceptance,
        max_tree_depth=MOST_DOUBLINGS,
        rng_key=key,
    )
    return state, transition


def _trajectory(target: Target, own: Any, state: Any, _: Array) -> tuple[Any, Array, Array]:
    potential = partial(target.potential, own)
    transition = _numpyro(target, potential, state.z, state.potential_energy, state.z_grad, state.rng_key)[1]
    if target.settings.sampler == "hmc":
        key, other = jax.random.split(state.rng_key)
        length = jax.random.uniform(other, (), state.z.dtype, *_LENGTHS)
        longest = _MOST_STEPS * state.adapt_state.step_size
        state = state._replace(trajectory_length=jnp.minimum(length, longest), rng_key=key)
    state = transition(state)
    row = traced(state.z, state.potential_energy, state.diverging, state.num_steps >= _MOST_STEPS)
    return state, row, state.num_steps.astype(jnp.int32)


class _Walk(NamedTuple):
    position: Array
    potential: Array
    log_widths: Array
    key: PRNGKeyArray


def _sweep(target: Target, own: Any, walk: _Walk, iteration: Array) -> tuple[_Walk, Array, Array]:
    """Combrexelle et al. (2015), section 2.4: a normal random step in each coordinate in turn. Warm-up tunes each
    width until half of its steps are accepted."""
    size, dtype, key = walk.position.size, walk.position.dtype, jax.random.fold_in(walk.key, iteration)
    # One call of the generator, which costs more than a small model does.
    normal, other = jax.random.normal(key, (2, size), dtype)
    steps, thresholds = jnp.exp(walk.log_widths) * normal, jnp.log(jax.lax.erfc(other / 2**0.5) / 2)

    def move(state: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Array]:
        proposal = state[0].at[index].add(steps[index])
        value = target.potential(own, proposal)
        accepted = state[1] - value > thresholds[index]
        return (jnp.where(accepted, proposal, state[0]), jnp.where(accepted, value, state[1])), accepted

    (position, value), accepted = jax.lax.scan(move, (walk.position, walk.potential), jnp.arange(size))
    gain = (iteration < target.settings.warmup) * 3 * jax.lax.rsqrt(iteration.astype(dtype) + 10)
    walk = _Walk(position, value, walk.log_widths + gain * (accepted - _METROPOLIS_ACCEPTANCE), walk.key)
    return walk, traced(position, value, False, False), jnp.int32(size)
