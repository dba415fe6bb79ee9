"""Minimise the objective on one level, by Gauss-Newton steps or by L-BFGS."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxtex.flow.fitting.linear import solve
from jaxtex.flow.frames.matching import Match, match, meet
from jaxtex.flow.frames.pyramid import Level
from jaxtex.flow.likelihood import loss, penalty
from jaxtex.flow.modes import Prior
from jaxtex.inference.lbfgs import minimise


class Problem(NamedTuple):
    level: Level
    visible: Array  # (y, x): 0 for the pixels that are held out
    outlier_scale: float  # in units of the contrast

    @classmethod
    def of(cls, level: Level, robust: bool) -> "Problem":
        # With a huge scale, the Cauchy loss is a square.
        return cls(level, jax.device_put(np.ones(level.shape, np.float32)), 1.0 if robust else 1e4)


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


def improve(problem: Problem, matched: Match, prior: Prior, effort: Effort, solver: str) -> tuple[Array, float]:
    """Step towards the minimum. Returns the modes there, and how far the last step moved the flow in pixels."""
    for steps_left in reversed(range(effort.steps)):
        modes, moved = SOLVERS[solver](problem, matched, prior, effort.iterations)
        if not steps_left or float(moved) < effort.tolerance:
            break
        matched = match(problem.level, modes)
    return modes, float(moved)


@jax.jit
def _gauss_newton(problem: Problem, matched: Match, prior: Prior, iterations: int) -> tuple[Array, Array]:
    curvature, force = linearise(problem, matched)
    step, moved = solve(problem.level, curvature, force, matched.modes, prior, iterations)
    return matched.modes + step, moved


@jax.jit
def _lbfgs(problem: Problem, matched: Match, prior: Prior, iterations: int) -> tuple[Array, Array]:
    """A run of preconditioned L-BFGS. The overlap and the light stay fixed, which keeps the objective smooth."""
    basis, weight = problem.level.basis, problem.visible * matched.overlap
    scale = basis.freedom(prior) * lax.rsqrt(1 + basis.stiffness(prior))
    # The trend is solved for directly, or the waves would take a share of it that they are slow to give back.
    start, _ = _gauss_newton(problem, matched, prior, 0)

    def cost(preconditioned: Array) -> Array:
        modes = start + scale * basis.to_modes(preconditioned)
        first, second = matched.gain * (meet(problem.level.splines, basis.to_flow(modes))[0] - matched.offset)
        mismatch = jnp.sum(weight * loss(second - first, problem.outlier_scale * matched.contrast)) / 2
        return mismatch + penalty(modes, basis, prior)

    minimum = minimise(cost, jnp.zeros_like(matched.flow), max_steps=iterations, memory=5, unit_first_step=True)
    step = start - matched.modes + scale * basis.to_modes(minimum.position)
    return matched.modes + step, jnp.sqrt(jnp.sum(weight * basis.to_flow(step) ** 2) / (weight.sum() + 1e-30))


SOLVERS: dict[str, Callable[..., tuple[Array, Array]]] = {"gauss-newton": _gauss_newton, "lbfgs": _lbfgs}
