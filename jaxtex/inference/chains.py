"""Sample a chunk of items: deal their chains out to the cores, which run one compiled program in short slices."""

import time
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxtex.data.devices import devices, thread_count
from jaxtex.engine.cores import on_all_cores, stop_if_abandoned
from jaxtex.inference import kernels, lockstep
from jaxtex.inference.diagnostics import diagnose
from jaxtex.inference.draws import SamplerSettings
from jaxtex.inference.target import Model, Run, Target

_DEVICE_NUMBERS = 2**24  # of data, over all lanes
_CPU_ITEMS, _DEVICE_ITEMS = 32, 1024  # in a chunk; a device needs many chains to be busy
_CHUNK_ITERATIONS = 2**23  # of all its chains, which bounds the memory
_MOST_SHARES = 8  # of one chunk
_SLICE_SECONDS = 0.5  # compiled code cannot be interrupted, so it returns this often
_GROWTH, _LARGEST_BUDGET = 16, 2**30  # of the evaluations in a slice, which start few since they may be slow


class Chains(NamedTuple):
    """Over (item, chain, draw, ...). An item that was not sampled has NaN."""

    sites: dict[str, np.ndarray]
    faults: np.ndarray  # of each transition: 0, DIVERGED or CUT
    evaluations: np.ndarray  # (item, chain)
    sampled: np.ndarray  # (item,)

    def diagnosed(self, watched: Iterable[np.ndarray], status: Any) -> dict[str, np.ndarray]:
        """The diagnostics of the `watched` scalar parameters, and `status` with the flags that they earn."""
        found = diagnose(watched, self.faults, self.sampled) | {"evaluations": self.evaluations.sum(-1, dtype=int)}
        return found | {"status": (np.asarray(status) | found["status"]).astype(np.int32)}


def items_at_once(settings: SamplerSettings, most: int) -> int:
    """The size of a chunk to sample, where `most` items can be reduced at once."""
    items = _CPU_ITEMS if devices()[0].platform == "cpu" else _DEVICE_ITEMS
    return max(1, min(most, items, _CHUNK_ITERATIONS // settings.iterations))


def sample_chunk(
    model: Model,
    data: Any,
    positions: np.ndarray,
    usable: np.ndarray,
    seed: int,
    settings: SamplerSettings,
    *,
    cpu_lanes: int = 1,
) -> Chains:
    """Sample the NumPyro `model` of one item for each `usable` one. Every leaf of `data` starts with the chunk axis.

    An item's draws follow from its data, the seed and its position in the batch. A position that comes again is
    padding, and is skipped.

    `cpu_lanes` chains run side by side on a core, and share the cost of dispatch, which is all that a small model
    costs. A single image runs as many lanes, so that its draws are those that it has in a batch: too many slow it.
    """
    sampled = np.zeros(len(positions), bool)
    sampled[np.unique(positions, return_index=True)[1]] = True
    return _deal(model, data, jax.random.key(seed), positions, sampled & usable, settings, cpu_lanes, True)


def sample_one(model: Model, data: Any, seed: int, settings: SamplerSettings, *, dense_mass: bool = True) -> Chains:
    """The chains of one `model(data)`, with no axis over items."""
    one = jax.tree.map(lambda leaf: np.asarray(leaf)[np.newaxis], data)
    chains = _deal(model, one, jax.random.key(seed), np.zeros(1, int), np.ones(1, bool), settings, 1, dense_mass)
    return jax.tree.map(lambda leaf: leaf[0], chains)


def _deal(
    model: Model,
    data: Any,
    key: PRNGKeyArray,
    positions: np.ndarray,
    sampled: np.ndarray,
    settings: SamplerSettings,
    cpu_lanes: int,
    dense_mass: bool,
) -> Chains:
    size, data = len(sampled), jax.tree.map(_doubled, jax.device_get(data))
    cpu_lanes = 1 if settings.sampler in ("nuts", "hmc") else cpu_lanes  # each would wait for the longest trajectory
    lanes = _lanes(sum(leaf[0].size for leaf in jax.tree.leaves(data)), size * settings.chains, cpu_lanes)
    most_groups = -(-size * settings.chains // lanes)
    calls = min(most_groups, thread_count(), _MOST_SHARES)
    wanted = np.flatnonzero(np.repeat(sampled, settings.chains))  # item × chains + chain
    groups = np.pad(wanted, (0, -wanted.size % lanes), mode="edge").reshape(-1, lanes)

    def run(own: np.ndarray) -> Any:
        padded = np.pad(own, ((0, -(-most_groups // calls) - len(own)), (0, 0)))
        job = Job(data, key, positions, padded, np.int32(len(own)))
        progress, budget = no_progress(model, settings, dense_mass, job), _GROWTH
        while int(progress.group) < len(own):
            stop_if_abandoned()
            began = time.perf_counter()
            progress = jax.block_until_ready(run_slice(model, settings, dense_mass, job, progress, np.int32(budget)))
            growth = min(_SLICE_SECONDS / (time.perf_counter() - began), _GROWTH)
            budget = min(int(budget * growth) + 1, _LARGEST_BUDGET)
        return jax.device_get(progress.outputs)

    shares = [groups[call::calls] for call in range(max(1, min(calls, len(groups))))]
    with on_all_cores(run, shares, most=calls) as finished:
        outputs = list(finished)

    def gathered(*parts: np.ndarray) -> np.ndarray:
        whole = np.full(
            (size * settings.chains, *parts[0].shape[2:]), np.nan if parts[0].dtype.kind == "f" else 0, parts[0].dtype
        )
        for own, part in zip(shares, parts, strict=True):
            whole[own] = part[: len(own)]
        return whole.reshape(size, settings.chains, *whole.shape[1:])

    sites, faults, evaluations = jax.tree.map(gathered, *outputs)
    return Chains(sites, faults, evaluations, sampled)


class Job(NamedTuple):
    """The first `wanted` groups of chains, one after the other."""

    data: Any
    key: PRNGKeyArray
    positions: Int[Any, " item"]
    groups: Int[Any, "group lane"]
    wanted: Any

    def chains_of(self, group: Any, settings: SamplerSettings) -> tuple[Any, PRNGKeyArray]:
        items, chains = jnp.divmod(self.groups[group], settings.chains)
        keys = jax.vmap(partial(jax.random.fold_in, self.key))(self.positions[items] * settings.chains + chains)
        return jax.tree.map(lambda leaf: leaf[items], self.data), keys


class Progress(NamedTuple):
    group: Array
    described: Array  # draws of that group whose sites are known; −1 before it starts
    run: Run
    outputs: tuple[dict[str, Array], Array, Array]  # the first three of `Chains`, over (group, lane, ...)


def _sampler(settings: SamplerSettings) -> Any:
    return lockstep if settings.sampler == "lockstep" else kernels


@jax.jit(static_argnums=(0, 1, 2))
def no_progress(model: Model, settings: SamplerSettings, dense_mass: bool, job: Job) -> Progress:
    data, keys = job.chains_of(0, settings)
    target, each = Target.of(model, data, settings, dense_mass), (*job.groups.shape, settings.draws)
    run = jax.eval_shape(partial(_sampler(settings).start, target), keys)
    sites = jax.eval_shape(partial(target.each, target.sites), jnp.zeros((len(keys), target.origin.size)))
    sites = {name: jnp.zeros(each + site.shape[1:], site.dtype) for name, site in sites.items()}
    outputs = sites, jnp.zeros(each, jnp.int8), jnp.zeros(each[:2], jnp.int32)
    return Progress(jnp.int32(0), jnp.int32(-1), jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), run), outputs)


@jax.jit(static_argnums=(0, 1, 2), donate_argnames="progress")
def run_slice(
    model: Model, settings: SamplerSettings, dense_mass: bool, job: Job, progress: Progress, budget: Array
) -> Progress:
    """Go on for about `budget` evaluations. The draws do not depend on where the slices end."""

    def work(now: tuple[Progress, Array]) -> tuple[Progress, Array]:
        (group, described, run, outputs), left = now
        data, keys = job.chains_of(group, settings)
        target, sampler = Target.of(model, data, settings, dense_mass), _sampler(settings)
        run = jax.lax.cond(described < 0, lambda: sampler.start(target, keys), lambda: run)
        run, left = sampler.proceed(target, run, left)

        def describe(draw: Array, outputs: Any) -> Any:
            """One draw at a time, or the data would be held once for each."""
            row = run.trace[:, settings.warmup + draw]
            found = target.each(target.sites, row[:, :-1]), row[:, -1].astype(jnp.int8)
            return jax.tree.map(lambda whole, part: whole.at[group, :, draw].set(part), outputs, found)

        first = jnp.maximum(described, 0)
        stop = (run.iteration >= settings.length).all() * jnp.clip(first + left, first, settings.draws)
        sites, faults = jax.lax.fori_loop(first, stop, describe, outputs[:2])
        outputs = sites, faults, outputs[2].at[group].set(run.evaluations)
        ended = stop == settings.draws
        return Progress(group + ended, jnp.where(ended, -1, stop), run, outputs), left - (stop - first)

    return jax.lax.while_loop(lambda now: (now[0].group < job.wanted) & (now[1] > 0), work, (progress, budget))[0]


def _lanes(numbers: int, chains: int, cpu_lanes: int) -> int:
    """For items whose data are so many `numbers`."""
    return min(cpu_lanes if devices()[0].platform == "cpu" else max(_DEVICE_NUMBERS // numbers, 1), chains)


def _doubled(leaf: Any) -> np.ndarray:
    """A sampler compares energies summed over all the data, which float32 would drown in rounding."""
    values = np.asarray(leaf)
    return values.astype(np.float64, copy=False) if values.dtype.kind == "f" else values
