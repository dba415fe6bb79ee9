"""Minimise the objective on one level, by Gauss-Newton steps or by L-BFGS, and differentiate that minimum."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxtex.engine.programs import program
from jaxtex.flow.filters import Field
from jaxtex.flow.frames import Level, Match, match, meet
from jaxtex.flow.likelihood import loss
from jaxtex.flow.prior import TREND, Basis, Prior, Smoother, inner, moments, ramps, resized, stiffness, trend_flow
from jaxtex.inference import minimise

_SHORT_WAVE_CURVATURE = 8.0  # above that of the data, so that the short waves do not overshoot
_TREND_DAMPING = 1e-5  # of the whole curvature: a trend that the data do not show, as along stripes, stays as it is
_FLATTEST = 1e-3  # likewise for waves, whose curvature can round to less than 0


class Problem(NamedTuple):
    level: Level
    outlier_scale: Any  # in units of the contrast
    visible: Any = 1.0  # 0 for the pixels that are held out

    @classmethod
    def of(cls, level: Level, robust: bool) -> "Problem":
        return cls(level, 1.0 if robust else 1e4)  # with a huge scale, the Cauchy loss is a square


class Effort(NamedTuple):
    steps: Any
    tolerance: float  # stop when a step moves the flow by fewer pixels
    iterations: int  # within each step


class Solution(NamedTuple):
    modes: Array
    raw: Array  # the prior's `Smoother` makes `modes` of these
    moved: Array  # by the last step: the root mean square in pixels, weighted by the curvature


@program()
def start_at(basis: Basis, raw: Any, prior: Prior) -> Solution:
    """Any modes will do for `raw`. Then the start is their flow, smoothed."""
    return Solution(Smoother.of(basis, prior)(raw), raw, jnp.array(np.inf, basis.scale.dtype))


def improve(problem: Problem, start: Solution, prior: Prior, effort: Effort, solver: str = "gauss-newton") -> Solution:
    """Step towards the minimum."""

    def step(state: tuple[Any, Solution]) -> tuple[Any, Solution]:
        count, last = state
        return count + 1, SOLVERS[solver](problem, match(problem.level, last.modes), last.raw, prior, effort.iterations)

    state = 0, start._replace(moved=jnp.asarray(np.array(np.inf, start.moved.dtype)))
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((problem, start, prior, effort))):
        return lax.while_loop(lambda now: (now[0] < effort.steps) & (now[1].moved >= effort.tolerance), step, state)[1]
    # Outside `jit`, the two halves of a step are compiled once for all their uses.
    while state[0] < int(effort.steps) and float(state[1].moved) >= effort.tolerance:
        state = step(state)
    return state[1]


@program()
def linearise(problem: Problem, matched: Match) -> tuple[Array, Array]:
    """The curvature (xx, xy, yy) of the data term at each pixel, and the force with which it pulls on the flow."""
    residual = matched.frames[1] - matched.frames[0]
    weight = problem.visible * matched.overlap / (1 + (residual / (problem.outlier_scale * matched.contrast)) ** 2)
    along_x, along_y = matched.slope
    return weight * jnp.stack([along_x**2, along_x * along_y, along_y**2]), -weight * residual * matched.slope


def pull(curvature: Field, flow: Field) -> Field:
    return curvature[:2] * flow[0] + curvature[1:] * flow[1]


def _gauss_newton(problem: Problem, matched: Match, raw: Array, prior: Prior, iterations: int) -> Solution:
    return solve(problem.level, *linearise(problem, matched), matched.modes, raw, prior, iterations)


@program()
def _lbfgs(problem: Problem, matched: Match, raw: Array, prior: Prior, iterations: int) -> Solution:
    """A run of preconditioned L-BFGS. The overlap and the light stay fixed, which keeps the objective smooth."""
    basis, weight = problem.level.basis, problem.visible * matched.overlap
    smoother = Smoother.of(basis, prior)
    finest = prior.smoothing if prior.local is None else 2 ** (prior.local.min() - 1)
    scale = jnp.sqrt(1 + stiffness(finest, basis.length, prior.hurst))
    # The trend is solved for directly, or the waves would take a share of it that they are slow to give back.
    start = _gauss_newton(problem, matched, raw, prior, 0)

    def moved_by(preconditioned: Array) -> tuple[Array, Array]:
        step = scale * basis.to_modes(preconditioned)
        return start.modes + smoother.waves(step), start.raw + step

    def cost(preconditioned: Array) -> Array:
        modes, raw = moved_by(preconditioned)
        first, second = matched.gain * (meet(problem.level.splines, basis.to_flow(modes))[0] - matched.offset)
        mismatch = jnp.sum(weight * loss(second - first, problem.outlier_scale * matched.contrast))
        return (mismatch + inner(modes, raw - modes)) / 2

    minimum = minimise(cost, jnp.zeros_like(matched.flow), max_steps=iterations, memory=5, unit_first_step=True)
    modes, raw = moved_by(minimum.position)
    squares = jnp.sum(weight * basis.to_flow(modes - matched.modes) ** 2)
    return Solution(modes, raw, jnp.sqrt(squares / (weight.sum() + 1e-30)))


SOLVERS: dict[str, Callable[..., Solution]] = {"gauss-newton": _gauss_newton, "lbfgs": _lbfgs}


@program()
def solve(level: Level, curvature: Any, force: Any, modes: Any, raw: Any, prior: Prior, iterations: int) -> Solution:
    """Move `modes` by the δ that minimises ½ δᵀ curvature δ − forceᵀ δ + penalty(modes + δ).

    The data hardly couple the waves shorter than four pixels, which the prior holds almost still. So those take one
    step each, and the rest are solved for on a grid of half the size. Only the curvature is approximated, so repeated
    steps still end at the minimum of the objective.
    """
    basis, smoother = level.basis, Smoother.of(level.basis, prior)
    residual = basis.moments(force) - (raw - modes)
    coarse = lax.reduce_window(curvature, 0.0, lax.add, (1, 3, 3), (1, 2, 2), ((0, 0), (1, 0), (1, 0))) / 9
    long_waves = resized(residual, level.half_basis.shape)
    # A step of the same modes is twice as large on the coarse grid.
    steps, trend = _conjugate_gradients(
        level.half_basis, smoother, coarse, long_waves, residual[TREND].real / 2, iterations
    )
    short = (residual - resized(long_waves, basis.shape)) / (1 + (_SHORT_WAVE_CURVATURE - 1) * smoother.response)
    step, raw_step = (
        (resized(long, basis.shape) + gain * short).at[TREND].set(trend / 2)
        for long, gain in zip(steps, (smoother.response, 1), strict=True)
    )
    # The best length under the true curvature: on sparse particles, the coarse one would overshoot.
    flow, gain = basis.to_flow(step), inner(step, residual)
    length = gain / (jnp.sum(flow * pull(curvature, flow)) + abs(inner(step, raw_step - step)) + 1e-30)
    moved = jnp.sqrt(2 * length * gain / (jnp.sum(curvature[0] + curvature[2]) + 1e-30))
    return Solution(modes + length * step, raw + length * raw_step, moved)


def balance(level: Level, curvature: Any, force: Any, flow: Any, raw: Any, prior: Prior, iterations: int) -> Solution:
    """`solve` for a data term that is taken about any `flow`, from the start that `raw` gives."""
    modes = start_at(level.basis, raw, prior).modes
    return solve(level, curvature, _force_at(level.basis, curvature, force, flow, modes), modes, raw, prior, iterations)


@program()
def _force_at(basis: Basis, curvature: Array, force: Array, flow: Array, modes: Array) -> Array:
    return force - pull(curvature, basis.to_flow(modes) - flow)


def _conjugate_gradients(
    basis: Basis, smoother: Smoother, curvature: Array, residual: Array, on_trend: Array, iterations: int
) -> tuple[Array, Array]:
    """Solve (curvature + stiffness) δ = residual. Returns the waves of δ stacked on their raw modes, and the trend.

    The curvature is the identity on average, so the smoother is nearly the inverse of the whole system. The trend is
    eliminated exactly, so the waves are asked only for what no linear flow can give.
    """
    yielding = _trend_response(curvature, smoother.trend)

    def iterate(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, trend, residual, direction, last_size = state
        smooth = smoother.waves(residual)
        size = inner(residual, smooth)
        waves, raw = direction = jnp.stack([smooth, residual]) + size / (last_size + 1e-30) * direction
        flow = basis.waves(waves)
        linear = yielding(moments(pull(curvature, flow)))
        image = basis.to_modes(pull(curvature, flow - trend_flow(linear, basis.shape))) + (raw - waves)
        step = size / jnp.maximum(inner(waves, image), _FLATTEST * size + 1e-30)
        return solution + step * direction, trend - step * linear, residual - step * image, direction, size

    zero, trend = jnp.zeros((2, *residual.shape), residual.dtype), yielding(on_trend)
    residual = residual - basis.to_modes(pull(curvature, trend_flow(trend, basis.shape)))
    return lax.fori_loop(0, iterations, iterate, (zero, trend, residual, zero, jnp.ones((), curvature.dtype)))[:2]


def _trend_response(curvature: Array, allowed: Array) -> Callable[[Array], Array]:
    """From the moments of a force to the trend that balances it."""
    xx, xy, yy = jnp.stack([moments(curvature * ramp) for ramp in ramps(curvature.shape, curvature.dtype)], 1)
    system = jnp.block([[xx, xy], [xy, yy]])
    product = partial(jnp.matmul, precision="highest")
    damping = (_TREND_DAMPING * jnp.trace(system) + 1e-6) * np.eye(6, dtype=np.float32)
    inverse = product(allowed, jnp.linalg.solve(product(allowed, product(system, allowed)) + damping, allowed))
    return lambda force: (inverse * force.ravel()).sum(1).reshape(2, 3)


def differentiable(problem: Problem, found: Solution, prior: Prior, effort: Effort) -> Array:
    """The modes of `found`, with the derivatives that a minimum has with respect to `problem` and `prior`.

    At a minimum the data pull as hard as the prior holds back. That balance is differentiated, with the light and all
    the curvature that Gauss-Newton leaves out, so no iteration is kept in memory.
    """
    basis, found = problem.level.basis, lax.stop_gradient(found)
    smoother = Smoother.of(basis, prior)

    def force(problem: Problem, modes: Array) -> Array:
        return basis.moments(linearise(problem, match(problem.level, modes))[1])

    def imbalance(parts: Array) -> Array:
        modes = smoother(raw := lax.complex(*parts))
        return _parts(raw - modes - force(problem, modes))

    def tangent_solve(jacobian: Callable[[Array], Array], change: Array) -> Array:
        held, held_prior = lax.stop_gradient((problem, prior))
        curvature, _ = linearise(held, match(held.level, found.modes))
        _, yielding = jax.linearize(lambda parts: _parts(-force(held, lax.complex(*parts))), _parts(found.modes))
        inverse = partial(_repeated, held.level, curvature, held_prior, effort)

        def forwards(_: Any, change: Array) -> Array:
            return inverse(yielding, change)[1]

        def backwards(_: Any, change: Array) -> Array:
            def transposed(parts: Array) -> Array:
                return jax.linear_transpose(yielding, parts)(parts)[0]

            # With the smoother S and the data's curvature A, (1 + S (A − 1))⁻¹ = 1 − (A + K)⁻¹ (A − 1).
            # On the trend S is 1 and A is huge, so that form would lose all its digits there.
            waves = change.at[(slice(None), *TREND)].set(0)
            return waves + inverse(transposed, change - transposed(waves))[0]

        return lax.custom_linear_solve(jacobian, change, forwards, backwards)

    return smoother(lax.complex(*lax.custom_root(imbalance, _parts(found.raw), lambda _, raw: raw, tangent_solve)))


def _repeated(
    level: Level, curvature: Array, prior: Prior, effort: Effort, exact: Callable[[Array], Array], force: Array
) -> tuple[Array, Array]:
    """Solve (exact + stiffness) δ = force by repeating `solve`, which converges just as the fit itself did.

    Returns δ and its raw modes. All modes here are split into their real and imaginary parts.
    """
    zero, size = lax.complex(*jnp.zeros_like(force)), jnp.abs(force).max() + 1e-30

    def iterate(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        modes, raw = state
        unmet = lax.complex(*(force / size - exact(_parts(modes))))
        step = solve(level, curvature, jnp.zeros_like(curvature[:2]), modes, raw - unmet, prior, effort.iterations)
        return step.modes, step.raw + unmet

    modes, raw = lax.fori_loop(0, effort.steps, iterate, (zero, zero))
    return size * _parts(modes), size * _parts(raw)


def _parts(modes: Array) -> Array:
    return jnp.stack([modes.real, modes.imag])
