"""Minimise the objective on one level, by Gauss-Newton steps or by L-BFGS."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxtex.flow.likelihood import loss, penalty
from jaxtex.flow.matching import Match, match, meet
from jaxtex.flow.modes import Basis, Prior, inner
from jaxtex.flow.pyramid import Level
from jaxtex.inference.lbfgs import minimise


class Problem(NamedTuple):
    level: Level
    visible: Array  # (y, x): 0 for the pixels that are held out
    outlier_scale: float  # in units of the contrast

    @classmethod
    def of(cls, level: Level, robust: bool) -> "Problem":
        # With a huge scale, the Cauchy loss is a square.
        return cls(level, jnp.asarray(np.ones(level.shape, np.float32)), 1.0 if robust else 1e4)


class Effort(NamedTuple):
    steps: int
    tolerance: float  # stop when a step moves the flow by fewer pixels
    iterations: int  # within each step


@jax.jit
def linearise(problem: Problem, matched: Match) -> tuple[Array, Array]:
    """The curvature (xx, xy, yy) of the data term at each pixel, and the force with which it pulls on the flow."""
    residual = matched.frames[1] - matched.frames[0]
    weight = problem.visible * matched.overlap / (1 + (residual / (problem.outlier_scale * matched.contrast)) ** 2)
    along_x, along_y = matched.slope
    return weight * jnp.stack([along_x**2, along_x * along_y, along_y**2]), -weight * residual * matched.slope


@jax.jit
def solve(
    basis: Basis, curvature: Array, force: Array, modes: Array, prior: Prior, iterations: int
) -> tuple[Array, Array]:
    """Minimise ½ δᵀ curvature δ − forceᵀ δ + penalty(modes + δ) by preconditioned conjugate gradients.

    Returns the modes of δ, and its root mean square in pixels, weighted by the curvature.
    """
    stiffness = basis.stiffness(prior)
    # The curvature is the identity on average, so this is nearly the inverse of the whole system.
    preconditioner = basis.freedom(prior) / (1 + stiffness)

    def iterate(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, direction, size, moved = state
        u, v = basis.to_flow(direction)
        pull = jnp.stack([curvature[0] * u + curvature[1] * v, curvature[1] * u + curvature[2] * v])
        image = basis.to_modes(pull) + stiffness * direction
        step = size / (inner(direction, image) + 1e-30)
        residual = residual - step * image
        next_size = inner(residual, preconditioner * residual)
        next_direction = preconditioner * residual + next_size / (size + 1e-30) * direction
        return solution + step * direction, residual, next_direction, next_size, moved + step * size

    residual = basis.to_modes(force) - stiffness * modes
    direction = preconditioner * residual
    start = (jnp.zeros_like(modes), residual, direction, inner(residual, direction), jnp.float32(0))
    solution, *_, moved = lax.fori_loop(0, iterations, iterate, start)
    return solution, jnp.sqrt(2 * moved / (jnp.sum(curvature[0] + curvature[2]) + 1e-30))


def gauss_newton(problem: Problem, modes: Array, prior: Prior, effort: Effort) -> tuple[Array, float]:
    """The fitted modes, and how far the last step moved the flow in pixels."""
    for _ in range(effort.steps):
        curvature, force = linearise(problem, match(problem.level, modes))
        step, moved = solve(problem.level.basis, curvature, force, modes, prior, effort.iterations)
        modes = modes + step
        if float(moved) < effort.tolerance:
            break
    return modes, float(moved)


def lbfgs(problem: Problem, modes: Array, prior: Prior, effort: Effort) -> tuple[Array, float]:
    """As `gauss_newton`. Each step is a run of L-BFGS, which holds the overlap and the light fixed."""
    for _ in range(effort.steps):
        modes, moved = _descend(problem, match(problem.level, modes), modes, prior, effort.iterations)
        if float(moved) < effort.tolerance:
            break
    return modes, float(moved)


@jax.jit
def _descend(problem: Problem, matched: Match, modes: Array, prior: Prior, iterations: int) -> tuple[Array, Array]:
    basis, weight = problem.level.basis, problem.visible * matched.overlap
    scale = basis.freedom(prior) * lax.rsqrt(1 + basis.stiffness(prior))

    def shifted(preconditioned: Array) -> Array:
        return modes + scale * basis.to_modes(preconditioned)

    def cost(preconditioned: Array) -> Array:
        trial = shifted(preconditioned)
        first, second = matched.gain * (meet(problem.level.splines, basis.to_flow(trial))[0] - matched.offset)
        mismatch = jnp.sum(weight * loss(second - first, problem.outlier_scale * matched.contrast)) / 2
        return mismatch + penalty(trial, basis, prior)

    start = jnp.zeros((2, *basis.shape), jnp.float32)
    fitted = shifted(minimise(cost, start, max_steps=iterations, memory=5, unit_first_step=True).position)
    return fitted, jnp.sqrt(jnp.sum(weight * basis.to_flow(fitted - modes) ** 2) / (weight.sum() + 1e-30))


Solver = Callable[[Problem, Array, Prior, Effort], tuple[Array, float]]
SOLVERS: dict[str, Solver] = {"gauss-newton": gauss_newton, "lbfgs": lbfgs}
