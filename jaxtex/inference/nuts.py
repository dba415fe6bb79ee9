"""NUTS on a chunk of items: deal their chains out to a few calls of one compiled program."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxtex.data.devices import devices, thread_count
from jaxtex.engine.cores import on_all_cores
from jaxtex.inference.diagnostics import diagnose
from jaxtex.inference.draws import SamplerSettings
from jaxtex.inference.lockstep import Model, run_chains

_DEVICE_NUMBERS = 2**24  # of data, over all lanes
_CPU_ITEMS, _DEVICE_ITEMS = 32, 1024  # in a chunk; a device needs many chains to be busy
_CHUNK_ITERATIONS = 2**23  # of all its chains, which bounds the memory
_MOST_CALLS = 8  # for one chunk


class Chains(NamedTuple):
    """Over (item, chain, draw, ...). An item that was not sampled has NaN."""

    sites: dict[str, np.ndarray]
    diverging: np.ndarray
    sampled: np.ndarray  # (item,)

    def diagnosed(self, watched: Iterable[np.ndarray], status: Any) -> dict[str, np.ndarray]:
        """The diagnostics of the `watched` scalar parameters, and `status` with the flags that they earn."""
        found = diagnose(watched, self.diverging, self.sampled)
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


def run_nuts(
    model: Model, data: Any, key: PRNGKeyArray, settings: SamplerSettings, *, dense_mass: bool = True
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The sites of one `model(data)` and whether each transition diverged, all over (chain, draw, ...)."""
    one = jax.tree.map(lambda leaf: np.asarray(leaf)[np.newaxis], data)
    chains = _deal(model, one, key, np.zeros(1, int), np.ones(1, bool), settings, 1, dense_mass)
    return {name: values[0] for name, values in chains.sites.items()}, chains.diverging[0]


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
    lanes = _lanes(sum(leaf[0].size for leaf in jax.tree.leaves(data)), size * settings.chains, cpu_lanes)
    most_groups = -(-size * settings.chains // lanes)
    calls = min(most_groups, thread_count(), _MOST_CALLS)
    wanted = np.flatnonzero(np.repeat(sampled, settings.chains))  # item × chains + chain
    groups = np.pad(wanted, (0, -wanted.size % lanes), mode="edge").reshape(-1, lanes)

    def run(own: np.ndarray) -> Any:
        padded = np.pad(own, ((0, -(-most_groups // calls) - len(own)), (0, 0)))
        call = partial(run_groups, model, data, key, positions, padded, len(own), settings, dense_mass)
        if not len(own):  # nothing is worth compiling
            return jax.tree.map(lambda part: np.empty(part.shape, part.dtype), jax.eval_shape(call))
        return jax.device_get(call())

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

    sites, diverging = jax.tree.map(gathered, *outputs)
    return Chains(sites, diverging, sampled)


@jax.jit(static_argnames=("model", "settings", "dense_mass"))
def run_groups(
    model: Model,
    data: Any,
    key: PRNGKeyArray,
    positions: Int[Any, " item"],
    groups: Int[Any, "group lane"],
    count: int,
    settings: SamplerSettings,
    dense_mass: bool = True,
) -> tuple[dict[str, Array], Array]:
    """The first `count` groups of chains, one after the other. Outputs are over (group, lane, draw, ...)."""

    @jax.jit  # so that it is traced once
    def run(group: Array) -> Any:
        items, chains = jnp.divmod(group, settings.chains)
        keys = jax.vmap(partial(jax.random.fold_in, key))(positions[items] * settings.chains + chains)
        return run_chains(model, jax.tree.map(lambda leaf: leaf[items], data), keys, settings, dense_mass)

    def keep(index: Array, kept: Any) -> Any:
        return jax.tree.map(lambda whole, part: whole.at[index].set(part), kept, run(groups[index]))

    shapes = jax.eval_shape(run, groups[0])
    blank = jax.tree.map(lambda part: jnp.zeros((len(groups), *part.shape), part.dtype), shapes)
    return jax.lax.fori_loop(0, count, keep, blank)


def _lanes(numbers: int, chains: int, cpu_lanes: int) -> int:
    """For items whose data are so many `numbers`."""
    return min(cpu_lanes if devices()[0].platform == "cpu" else max(_DEVICE_NUMBERS // numbers, 1), chains)


def _doubled(leaf: Any) -> np.ndarray:
    """NUTS compares energies summed over all the data, which float32 would drown in rounding."""
    values = np.asarray(leaf)
    return values.astype(np.float64, copy=False) if values.dtype.kind == "f" else values
