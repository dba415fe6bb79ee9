"""NumPyro's NUTS, compiled whole. `numpyro.infer.MCMC` would compile again for every data set."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
from jaxtyping import Array, PRNGKeyArray

from jaxtex import arguments


@dataclass(frozen=True)
class SamplerSettings:
    chains: int
    draws: int
    warmup: int

    @classmethod
    def checked(cls, chains: object, draws: object, warmup: object) -> "SamplerSettings":
        return cls(
            arguments.whole_number("chains", chains, minimum=1),
            arguments.whole_number("draws", draws, minimum=8),  # R-hat needs two halves of four
            arguments.whole_number("warmup", warmup, minimum=1),
        )


@jax.jit(static_argnames=("model", "settings"))
def run_nuts(
    model: Callable[[Any], None], data: Any, key: PRNGKeyArray, settings: SamplerSettings
) -> tuple[dict[str, Array], Array]:
    """Sample `model(data)` with a dense mass matrix. `data` is a pytree; only its shapes cause a compilation.

    Returns the sampled and deterministic sites, and whether each transition diverged, all over (chain, draw, ...).
    """
    # NumPyro takes a second to import, and only sampling needs it.
    from numpyro.infer import NUTS

    def run_chain(chain_key: PRNGKeyArray) -> tuple[dict[str, Array], Array]:
        kernel = NUTS(model, dense_mass=True)

        def step(state: Any, _: None) -> tuple[Any, tuple[dict[str, Array], Array]]:
            state = kernel.sample(state, (data,), {})
            return state, (state.z, state.diverging)

        start = kernel.init(chain_key, settings.warmup, model_args=(data,), model_kwargs={})
        _, trace = jax.lax.scan(step, start, length=settings.warmup + settings.draws)
        positions, diverging = jax.tree.map(lambda values: values[settings.warmup :], trace)
        return jax.vmap(kernel.postprocess_fn((data,), {}))(positions), diverging

    # One chain after another: under `vmap`, every step would wait for the longest trajectory.
    return jax.lax.map(run_chain, jax.random.split(key, settings.chains))
