"""The linear problem inside a Gauss-Newton step: minimise ½ δᵀ curvature δ − forceᵀ δ + penalty(modes + δ)."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxtex.flow.frames.pyramid import Level
from jaxtex.flow.modes import TREND, Basis, Prior, inner, moments, ramps, trend_flow

_SHORT_WAVE_CURVATURE = 8.0  # above that of the data, so that the short waves do not overshoot
_TREND_DAMPING = 1e-5  # of the whole curvature: a trend that the data do not show, as along stripes, stays as it is
_FLATTEST = 1e-3  # likewise for waves, whose curvature can round to less than 0

_Field = TypeVar("_Field", Array, np.ndarray)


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
    # A step of the same modes is twice as large on the coarse grid.
    long_step, trend = _conjugate_gradients(
        level.half_basis, coarse_curvature, long_residual, residual[TREND].real / 2, coarse_prior, iterations
    )
    return _extend(level.basis, curvature, residual, long_step, trend / 2, prior)


def _conjugate_gradients(
    basis: Basis, curvature: Array, residual: Array, on_trend: Array, prior: Prior, iterations: int
) -> tuple[Array, Array]:
    """Solve (curvature + stiffness) δ = residual in the modes that the prior allows. Returns the waves and the trend.

    The trend is eliminated exactly, so the waves are asked only for what no linear flow can give.
    """
    stiffness, yielding = basis.stiffness(prior), _trend_response(curvature, prior)
    # The curvature is the identity on average, so this is nearly the inverse of the whole system.
    preconditioner = basis.freedom(prior) * (basis.cosine**2 + basis.sine**2) / (1 + stiffness)

    def iterate(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, trend, residual, direction, last_size = state
        size = inner(residual, preconditioner * residual)
        direction = preconditioner * residual + size / (last_size + 1e-30) * direction
        flow = basis.waves(direction)
        linear = yielding(moments(pull(curvature, flow)))
        image = basis.to_modes(pull(curvature, flow - trend_flow(linear, basis.shape))) + stiffness * direction
        step = size / jnp.maximum(inner(direction, image), _FLATTEST * size + 1e-30)
        return solution + step * direction, trend - step * linear, residual - step * image, direction, size

    zero, trend = jnp.zeros_like(residual), yielding(on_trend)
    residual = residual - basis.to_modes(pull(curvature, trend_flow(trend, basis.shape)))
    return lax.fori_loop(0, iterations, iterate, (zero, trend, residual, zero, jnp.float32(1)))[:2]


def _trend_response(curvature: Array, prior: Prior) -> Callable[[Array], Array]:
    """From the moments of a force to the trend that balances it."""
    rows, columns = curvature.shape[1:]
    xx, xy, yy = jnp.stack([moments(curvature * ramp) for ramp in ramps(curvature.shape, curvature.dtype)], 1)
    system = jnp.block([[xx, xy], [xy, yy]])
    spreading = np.array([0, rows, 0, 0, 0, columns], np.float32) / np.float32(np.hypot(rows, columns))
    allowed = np.eye(6, dtype=np.float32) - prior.divergence_free * np.outer(spreading, spreading)
    product = partial(jnp.matmul, precision="highest")
    damping = (_TREND_DAMPING * jnp.trace(system) + 1e-6) * np.eye(6, dtype=np.float32)
    inverse = product(allowed, jnp.linalg.solve(product(allowed, product(system, allowed)) + damping, allowed))
    return lambda force: (inverse * force.ravel()).sum(1).reshape(2, 3)


def _restrict(basis: Basis, curvature: Array, force: Array, modes: Array, prior: Prior) -> tuple[Array, Array, Array]:
    residual = (basis.to_modes(force) - basis.stiffness(prior) * modes).at[TREND].set(moments(force))
    down, across = (side // 4 for side in basis.shape)
    long_waves = jnp.concatenate([residual[:, :down], residual[:, -down:]], axis=1)[..., : across + 1]
    coarse = lax.reduce_window(curvature, 0.0, lax.add, (1, 3, 3), (1, 2, 2), ((0, 0), (1, 0), (1, 0))) / 9
    return residual, long_waves, coarse


def _extend(
    basis: Basis, curvature: Array, residual: Array, long_step: Array, trend: Array, prior: Prior
) -> tuple[Array, Array]:
    down, across = (side // 4 for side in basis.shape)
    stiffness = basis.stiffness(prior)
    step = residual * (basis.freedom(prior) / (_SHORT_WAVE_CURVATURE + stiffness))
    step = step.at[:, :down, :across].set(long_step[:, :down, :across])
    step = step.at[:, 1 - down :, :across].set(long_step[:, 1 - down :, :across]).at[TREND].set(trend)
    # The best length under the true curvature: on sparse particles, the coarse one would overshoot.
    flow, gain = basis.to_flow(step), inner(step, residual)
    length = gain / (jnp.sum(flow * pull(curvature, flow)) + inner(step, stiffness * step) + 1e-30)
    return length * step, jnp.sqrt(2 * length * gain / (jnp.sum(curvature[0] + curvature[2]) + 1e-30))


def pull(curvature: _Field, flow: _Field) -> _Field:
    return curvature[:2] * flow[0] + curvature[1:] * flow[1]


def approach(level: Level, modes: Array, gap: np.ndarray, trust: np.ndarray, prior: Prior, iterations: int) -> Array:
    """The modes of a smooth flow that lies `gap` beyond that of `modes`, as nearly as `trust` `(y, x)` asks."""
    trust = trust.astype(np.float32)
    curvature = np.stack([trust, 0 * trust, trust])
    return modes + solve(level, curvature, trust * gap.astype(np.float32), modes, prior, iterations)[0]
