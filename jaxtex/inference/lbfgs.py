"""optax's L-BFGS with the loop, the stopping rule and the outcome that optax leaves to its caller."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

_RUNNING = -1
_ROUNDING_ERRORS = 64  # in a value that sums many terms
_MOST_LINE_SEARCH_STEPS = 20


class Outcome(IntEnum):
    CONVERGED = 0
    OUT_OF_STEPS = 1
    LINE_SEARCH_FAILED = 2
    NOT_FINITE = 3


class Minimum(NamedTuple):
    """The best finite point that was reached, or the start if there is none."""

    position: Any
    value: Array
    gradient: Any
    steps: Array
    outcome: Array  # an `Outcome`


def minimise(
    objective: Callable[[Any], Array],
    start: Any,
    *,
    max_steps: int | Array = 200,
    gradient_tolerance: float | Array = 1e-6,
    value_tolerance: float | Array = 0.0,
    memory: int = 10,
    unit_first_step: bool = False,
) -> Minimum:
    """Minimise `objective` over a pytree of real arrays, in one `while_loop`. It works under `jit` and `vmap`.

    The search has converged when no component of the gradient exceeds `gradient_tolerance`, when a full step lowers
    the value by at most `value_tolerance` times its size, or when the gain that a step promises is lost in the
    rounding of the value.

    `unit_first_step` is for a preconditioned objective, whose Hessian is near the identity: the identity then stands
    in for the curvature that has not been seen, where optax would estimate a scale.

    >>> minimum = minimise(lambda x: jnp.sum((x - 3) ** 2), jnp.zeros(2))
    >>> print(f"{minimum.position[0]:.3f}", Outcome(int(minimum.outcome)).name)
    3.000 CONVERGED
    """
    import optax  # slow to import, and closed forms do not need it

    directions = optax.scale_by_lbfgs(memory, scale_init_precond=not unit_first_step)
    line_search = optax.scale_by_zoom_linesearch(_MOST_LINE_SEARCH_STEPS, initial_guess_strategy="one")

    def is_finite(value: Array, gradient: Any) -> Array:
        return jnp.isfinite(value) & jnp.isfinite(_largest(gradient))

    def guarded(position: Any) -> Array:
        # The line search backs away from infinity, but can accept NaN.
        value = objective(position)
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    def step(carry: tuple[Minimum, Any]) -> tuple[Minimum, Any]:
        last, history = carry
        ascent, history = directions.update(last.gradient, history, last.position)
        direction = jax.tree.map(jnp.negative, ascent)
        move, search = line_search.update(
            direction,
            line_search.init(last.position),
            last.position,
            value=last.value,
            grad=last.gradient,
            value_fn=guarded,
        )
        value, gain = search.value.astype(last.value.dtype), last.value - search.value
        rounding = _ROUNDING_ERRORS * jnp.finfo(value.dtype).eps * jnp.abs(last.value)
        accepted = is_finite(value, search.grad) & (search.learning_rate > 0) & (gain >= -rounding)
        position, value, gradient = jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old),
            (optax.apply_updates(last.position, move), value, search.grad),
            (last.position, last.value, last.gradient),
        )
        full_step = accepted & (search.info.decrease_error <= 0) & (search.info.curvature_error <= 0)
        promised = optax.tree.vdot(ascent, last.gradient)
        converged = (
            (_largest(gradient) <= gradient_tolerance)
            | (full_step & (gain <= value_tolerance * jnp.abs(value)) & (value_tolerance > 0))
            | ((gain <= rounding) & (jnp.abs(promised) <= rounding) & (last.steps > 0))
        )
        failed = ~accepted | (~full_step & (gain <= 0))
        outcome = _first(
            (converged, Outcome.CONVERGED),
            (failed, Outcome.LINE_SEARCH_FAILED),
            (last.steps + 1 >= max_steps, Outcome.OUT_OF_STEPS),
        )
        return Minimum(position, value, gradient, last.steps + 1, outcome), history

    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, float)), start)
    value, gradient = jax.value_and_grad(objective)(start)
    outcome = _first(
        (~is_finite(value, gradient), Outcome.NOT_FINITE),
        (_largest(gradient) <= gradient_tolerance, Outcome.CONVERGED),
        (jnp.asarray(max_steps) <= 0, Outcome.OUT_OF_STEPS),
    )
    first = Minimum(start, value, gradient, jnp.int32(0), outcome)
    return jax.lax.while_loop(lambda carry: carry[0].outcome == _RUNNING, step, (first, directions.init(start)))[0]


def _largest(gradient: Any) -> Array:
    # NaN counts as infinite, so that it fails every comparison with a tolerance on any device.
    sizes = [
        jnp.where(jnp.isnan(leaf), jnp.inf, jnp.abs(leaf)).max() for leaf in jax.tree.leaves(gradient) if leaf.size
    ]
    return jnp.stack(sizes).max()


def _first(*cases: tuple[Array, Outcome]) -> Array:
    return jnp.select([holds for holds, _ in cases], [jnp.int32(outcome) for _, outcome in cases], jnp.int32(_RUNNING))
