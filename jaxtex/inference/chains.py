"""Chains that run side by side, each on its own data, with Stan's warm-up. This is pure JAX."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxtex.inference.settings import SamplerSettings
from jaxtex.inference.trajectories import Potential, Trajectory, advance, before_the_start, restarted

Model = Callable[[Any], None]

_PRIOR_DRAWS, _PRIOR_VARIANCE = 5, 1e-3  # towards which Stan shrinks the covariance of a window
_SAFE: dict[str, Any] = {"mode": "promise_in_bounds", "unique_indices": True, "wrap_negative_indices": False}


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
