"""NumPyro's NUTS, compiled whole. `numpyro.infer.MCMC` would compile again for every data set."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxtex import arguments
from jaxtex.cores import on_all_cores


@dataclass(frozen=True)
class SamplerSettings:
    chains: int
    draws: int
    warmup: int
    target_acceptance: float

    @classmethod
    def checked(cls, chains: object, draws: object, warmup: object, target_acceptance: float) -> "SamplerSettings":
        return cls(
            arguments.whole_number("chains", chains, minimum=1),
            arguments.whole_number("draws", draws, minimum=8),  # R-hat needs two halves of four
            arguments.whole_number("warmup", warmup, minimum=1),
            target_acceptance,
        )


def run_nuts(
    model: Callable[[Any], None], data: Any, key: PRNGKeyArray, settings: SamplerSettings, *, dense_mass: bool = True
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Sample `model(data)`. `data` is a pytree; only its shapes cause a compilation.

    Returns the sampled and deterministic sites, and whether each transition diverged, all over (chain, draw, ...).
    """

    def run(chain: int) -> Any:
        return jax.device_get(run_chain(model, data, key, chain, settings, dense_mass))

    # A thread for each chain: under `vmap`, every step would wait for the longest trajectory.
    with on_all_cores(run, range(settings.chains), most=settings.chains) as chains:
        return jax.tree.map(lambda *values: np.stack(values), *chains)


@jax.jit(static_argnames=("model", "settings", "dense_mass"))
def run_chain(
    model: Callable[[Any], None],
    data: Any,
    key: PRNGKeyArray,
    chain: int,
    settings: SamplerSettings,
    dense_mass: bool = True,
) -> tuple[dict[str, Array], Array]:
    # NumPyro takes a second to import, and only sampling needs it.
    from numpyro.infer import NUTS

    kernel = NUTS(model, dense_mass=dense_mass, target_accept_prob=settings.target_acceptance)

    def step(state: Any, _: None) -> tuple[Any, tuple[dict[str, Array], Array]]:
        state = kernel.sample(state, (data,), {})
        return state, (state.z, state.diverging)

    start = kernel.init(jax.random.fold_in(key, chain), settings.warmup, model_args=(data,), model_kwargs={})
    _, trace = jax.lax.scan(step, start, length=settings.warmup + settings.draws)
    positions, diverging = jax.tree.map(lambda values: values[settings.warmup :], trace)
    # Not `vmap`: it would hold the data once for each draw, and batched LAPACK calls from two threads can deadlock.
    return jax.lax.map(kernel.postprocess_fn((data,), {}), positions), diverging
