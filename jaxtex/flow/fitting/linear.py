"""The linear problem inside a Gauss-Newton step: minimise ½ δᵀ curvature δ − forceᵀ δ + penalty(modes + δ)."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxtex.flow.frames.pyramid import Level
from jaxtex.flow.modes import Basis, Prior, inner

_SHORT_WAVE_CURVATURE = 8.0  # above that of the data, so that the short waves do not overshoot


@jax.jit
def solve(
    level: Level, curvature: Array, force: Array, modes: Array, prior: Prior, iterations: int
) -> tuple[Array, Array]:
    """The modes of δ, and its root mean square in pixels, weighted by `curvature`, which holds xx, xy and yy.

    The data hardly couple the waves shorter than four pixels, which the prior holds almost still. So those take one
    step each, and the rest are solved for on a grid of half the size. Only the curvature is approximated, so repeated
    steps still end at the minimum of the objective.
    """
    residual, long_residual, coarse_curvature = _restrict(level.basis, curvature, force, modes, prior)
    coarse_prior = prior._replace(smoothing=prior.smoothing / 2)
    long_step = _conjugate_gradients(level.half_basis, coarse_curvature, long_residual, coarse_prior, iterations)
    return _extend(level.basis, curvature, residual, long_step, prior)


def _conjugate_gradients(basis: Basis, curvature: Array, residual: Array, prior: Prior, iterations: int) -> Array:
    """Solve (curvature + stiffness) δ = residual in the modes that the prior allows."""
    stiffness = basis.stiffness(prior)
    # The curvature is the identity on average, so this is nearly the inverse of the whole system.
    preconditioner = basis.freedom(prior) * (basis.cosine**2 + basis.sine**2) / (1 + stiffness)

    def iterate(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, direction, last_size = state
        size = inner(residual, preconditioner * residual)
        direction = preconditioner * residual + size / (last_size + 1e-30) * direction
        image = basis.to_modes(_pull(curvature, basis.to_flow(direction))) + stiffness * direction
        step = size / (inner(direction, image) + 1e-30)
        return solution + step * direction, residual - step * image, direction, size

    zero = jnp.zeros_like(residual)
    return lax.fori_loop(0, iterations, iterate, (zero, residual, zero, jnp.float32(1)))[0]


def _restrict(basis: Basis, curvature: Array, force: Array, modes: Array, prior: Prior) -> tuple[Array, Array, Array]:
    residual = basis.to_modes(force) - basis.stiffness(prior) * modes
    down, across = (side // 4 for side in basis.shape)
    long_waves = jnp.concatenate([residual[:, :down], residual[:, -down:]], axis=1)[..., : across + 1]
    coarse = lax.reduce_window(curvature, 0.0, lax.add, (1, 3, 3), (1, 2, 2), ((0, 0), (1, 0), (1, 0))) / 9
    return residual, long_waves, coarse


def _extend(basis: Basis, curvature: Array, residual: Array, long_step: Array, prior: Prior) -> tuple[Array, Array]:
    down, across = (side // 4 for side in basis.shape)
    stiffness = basis.stiffness(prior)
    step = residual * (basis.freedom(prior) / (_SHORT_WAVE_CURVATURE + stiffness))
    step = step.at[:, :down, :across].set(long_step[:, :down, :across])
    step = step.at[:, 1 - down :, :across].set(long_step[:, 1 - down :, :across])
    # The best length under the true curvature: on sparse particles, the coarse one would overshoot.
    flow, gain = basis.to_flow(step), inner(step, residual)
    length = gain / (jnp.sum(flow * _pull(curvature, flow)) + inner(step, stiffness * step) + 1e-30)
    return length * step, jnp.sqrt(2 * length * gain / (jnp.sum(curvature[0] + curvature[2]) + 1e-30))


def _pull(curvature: Array, flow: Array) -> Array:
    return curvature[:2] * flow[0] + curvature[1:] * flow[1]
