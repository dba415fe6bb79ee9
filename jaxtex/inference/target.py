"""What every sampler is given, and what it keeps: a NumPyro model as a density on unconstrained vectors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from jaxtex.inference.diagnostics import CUT, DIVERGED
from jaxtex.inference.draws import SamplerSettings

MOST_DOUBLINGS = 10  # of a trajectory, as in Stan

Model = Callable[[Any], None]


class Target(NamedTuple):
    """The posteriors of chains that run side by side. The functions take one chain's data and position."""

    potential: Callable[[Any, Array], Array]
    sites: Callable[[Any, Array], dict[str, Array]]  # sampled and deterministic
    data: Any  # every leaf starts with an axis over the chains
    origin: Float[Array, " dimension"]
    settings: SamplerSettings
    dense_mass: bool

    @classmethod
    def of(cls, model: Model, data: Any, settings: SamplerSettings, dense_mass: bool) -> "Target":
        # NumPyro takes a second to import, and only sampling needs it.
        from numpyro.infer.util import constrain_fn, potential_energy

        origin, unravel = ravel_pytree(_unconstrained_sites(model, jax.tree.map(lambda leaf: leaf[0], data)))

        def potential(own: Any, position: Array) -> Array:
            return potential_energy(model, (own,), {}, unravel(position))

        def sites(own: Any, position: Array) -> dict[str, Array]:
            return constrain_fn(model, (own,), {}, unravel(position), return_deterministic=True)

        return cls(jax.jit(potential), sites, data, origin, settings, dense_mass)  # jitted, so that it is traced once

    def each(self, function: Callable[..., Any], *inputs: Any) -> Any:
        """`vmap` over the data and `inputs`, but a chain that runs alone keeps its branches and plain products."""
        if len(jax.tree.leaves(self.data)[0]) > 1:
            return jax.vmap(function)(self.data, *inputs)
        alone = function(*jax.tree.map(lambda leaf: leaf[0], (self.data, *inputs)))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], alone)

    def begun(self, kernel: Any) -> "Run":
        zeros = jnp.zeros(len(jax.tree.leaves(self.data)[0]), jnp.int32)
        shape = len(zeros), self.settings.length + 1, self.origin.size + 1
        return Run(kernel, zeros, zeros, jnp.zeros(shape, self.origin.dtype))


class Run(NamedTuple):
    """Chains under way. A sampler can leave off after any evaluation or transition, and go on later."""

    kernel: Any  # the sampler's own state
    iteration: Int[Array, " chain"]
    evaluations: Int[Array, " chain"]
    trace: Float[Array, "chain iteration dimension+1"]  # rows of `traced`


def traced(position: Array, potential: Array, diverged: Any, cut: Any) -> Array:
    """The position, which is NaN for a chain that found no start, and then the fault of the transition."""
    fault = jnp.where(diverged, DIVERGED, CUT * cut)
    return jnp.concatenate([jnp.where(jnp.isfinite(potential), position, jnp.nan), fault[None]])


def _unconstrained_sites(model: Model, data: Any) -> dict[str, Array]:
    from numpyro import handlers
    from numpyro.distributions import biject_to
    from numpyro.infer import init_to_feasible

    def sites(data: Any) -> dict[str, Array]:
        feasible = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_feasible)
        trace = handlers.trace(feasible).get_trace(data)
        latent = {name: site for name, site in trace.items() if site["type"] == "sample" and not site["is_observed"]}
        return {name: biject_to(site["fn"].support).inv(site["value"]) for name, site in latent.items()}

    return jax.tree.map(lambda site: jnp.zeros(site.shape, site.dtype), jax.eval_shape(sites, data))
