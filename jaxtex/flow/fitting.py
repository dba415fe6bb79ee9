"""The core `fit`: one pair of frames from the coarsest stage to the finest, in the steps that the verbs take too."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxtex.data import arguments
from jaxtex.data.images import size_text
from jaxtex.data.status import Status
from jaxtex.engine.programs import program
from jaxtex.errors import InputError
from jaxtex.flow.filters import CELL, Field, library, pooled
from jaxtex.flow.frames import Level, Stage, finest_level, on_canvas, pyramid, standardised
from jaxtex.flow.likelihood import ANCHORS
from jaxtex.flow.prior import Basis, Prior, refine
from jaxtex.flow.solvers import Effort, Problem, differentiable, improve, start_at
from jaxtex.flow.warping import at_first_frame

SMALLEST_SIDE = 16
UNFINISHED_STEP = 0.1  # pixels
_COARSE_SMOOTHING, _LAST_COARSE_SMOOTHING = 2.0, 1.4  # the least, in details of the stage
_COARSE_EFFORT = Effort(steps=5, tolerance=0.06, iterations=10)  # a start need only be within reach
_EXACT_EFFORT = Effort(steps=20, tolerance=1e-5, iterations=120)  # a derivative holds only at the minimum itself


class Fit(NamedTuple):
    """The variables of `estimate` that have these names, in pixels and frames."""

    u: Array
    v: Array
    vorticity: Array
    divergence: Array
    status: Array


def fit(
    first: ArrayLike,
    second: ArrayLike,
    *,
    smoothing: ArrayLike,
    mask: ArrayLike | None = None,
    divergence_free: bool = False,
    anchor: str = "midpoint",
    hurst: ArrayLike = 2.0,
    robust: bool = True,
) -> Fit:
    """The flow that carries `first` onto `second`, as one pure JAX function for `jit`, `vmap` and `grad`.

    It is the minimum of `objective`, found from coarse to fine as `estimate` finds it. Derivatives with respect to the
    frames, `smoothing` and `hurst` are those of that minimum, by the implicit function theorem. Only `estimate`
    chooses the smoothing, mends spoiled frames and says which vectors are valid.

    Args:
        first: Frames shaped `(..., y, x)`, with NaN for missing pixels.
        second: The later frames, of the same shape.
        smoothing: The length ℓ in pixels: a number, or one for each pixel, from about 1 to 50.
        mask: True where pixels are to be ignored.
        divergence_free: Allow no divergence.
        anchor: Give each vector at the "midpoint" of its path, or where it starts in the "first" frame.
        hurst: H of the prior.
        robust: Use the Cauchy loss. Otherwise the loss is quadratic.

    Returns:
        `u`, `v`, `vorticity` and `divergence` over `(..., y, x)`, and for each pair a `status`: `fit_unfinished`, or
        with NaN for the flow, `missing`, `flat`, or `not_converged` if a traced smoothing is not positive.

    >>> import jax
    >>> from jaxtex import flow
    >>> pair = flow.simulate(32, displacement=0, drift=(2, 0))
    >>> round(float(flow.fit(pair["first"].values, pair["second"].values, smoothing=4.0).u.mean()), 1)
    2.0
    """
    first, second = jnp.asarray(first), jnp.asarray(second)
    check_shapes(first.shape, second.shape)
    arguments.one_of("anchor", anchor, ANCHORS)
    dtype = jnp.promote_types(jnp.result_type(first, second, 1.0), np.float32)
    if not jnp.issubdtype(first.dtype, jnp.floating):
        dtype = np.dtype(np.float32)
    for_each_pixel: dict[str, Any] = {"mask": mask, "smoothing": smoothing}
    for name, value in for_each_pixel.items():
        if np.shape(value) not in ((), first.shape[-2:], first.shape):
            raise InputError(f"{name} is {size_text(np.shape(value))}, but the frames are {size_text(first.shape)}.")
    if not isinstance(smoothing, jax.core.Tracer) and not (
        np.asarray(smoothing).dtype.kind in "iuf" and np.all(np.asarray(smoothing) > 0)
    ):
        raise InputError("smoothing must be a positive length in pixels. Only flow.estimate chooses one itself.")
    frames = jnp.stack([first, second], -3).astype(dtype)
    if mask is not None:
        frames = jnp.where(jnp.broadcast_to(jnp.asarray(mask), first.shape)[..., None, :, :], jnp.nan, frames)
    prior = Prior(jnp.asarray(smoothing, dtype), jnp.asarray(hurst, dtype), divergence_free)
    one: Callable[..., Fit] = partial(_fit_pair, robust=robust, anchor=anchor)
    for _ in first.shape[:-2]:
        one = jax.vmap(one, (0, Prior(0 if prior.smoothing.ndim > 2 else None, None, None)))
    return one(frames, prior)


def check_shapes(first: tuple[int, ...], second: tuple[int, ...]) -> None:
    if first != second:
        raise InputError(
            f"The frames differ in size: {size_text(first)} and {size_text(second)}. Check that they are a pair."
        )
    if len(first) < 2 or min(first[-2:]) < SMALLEST_SIDE:
        raise InputError(
            f"The frames are too small: {size_text(first[-2:])} pixels, under {SMALLEST_SIDE} a side. "
            "Use a larger part."
        )


@program("robust", "anchor")
def _fit_pair(frames: Array, prior: Prior, robust: bool, anchor: str) -> Fit:
    rows, columns = frames.shape[1:]
    canvas = on_canvas(standardised(frames))
    is_length = jnp.all(jnp.isfinite(prior.smoothing) & (prior.smoothing > 0))
    prior = prior._replace(smoothing=jnp.where(is_length, prior.smoothing, 1))
    if prior.smoothing.ndim:
        logs = jnp.log2(prior.smoothing)
        padded = jnp.pad(logs, [(0, canvas.shape[1] - rows), (0, canvas.shape[2] - columns)], "symmetric")
        prior = prior._replace(smoothing=2 ** logs.mean(), local=pooled(padded)[None] / CELL**2)

    held_canvas, held = lax.stop_gradient((canvas, prior))
    stages = pyramid(held_canvas)
    start = start_at(stages[-1].level.basis, coarse_flow(stages, held, robust), held)
    found = improve(Problem.of(stages[-1].level, robust), start, held, _EXACT_EFFORT)
    level = finest_level(canvas)
    fields = fields_of(level.basis, differentiable(Problem.of(level, robust), found, prior, _EXACT_EFFORT))
    if anchor == "first":
        fields, _ = at_first_frame(fields)

    unusable = jnp.where(is_length, unusable_status(canvas), Status.NOT_CONVERGED.value)
    status = jnp.where(unusable > 0, unusable, Status.FIT_UNFINISHED.value * ~(found.moved < UNFINISHED_STEP))
    u, v, vorticity, divergence = jnp.where(unusable > 0, jnp.nan, fields[:, :rows, :columns])
    return Fit(u, v, vorticity, divergence, status.astype(np.int32))


def unusable_status(frames: Field) -> Field:
    """Of standardised frames: `missing`, `flat` or 0."""
    xp = library(frames)
    is_flat = ~(abs(frames) > 0).any((1, 2)).all()
    is_missing = xp.isfinite(frames).all(0).sum() < SMALLEST_SIDE**2
    return xp.where(is_missing, Status.MISSING.value, Status.FLAT.value * is_flat)


def coarse_flow(stages: list[Stage], prior: Prior, robust: bool, solver: str = "gauss-newton") -> Array:
    """The modes, on the finest stage, of the flow that those before it find."""
    modes: Any = at_rest(stages[0].level)
    for stage, following in pairwise(stages):
        least = stage.scale * (_LAST_COARSE_SMOOTHING if following is stages[-1] else _COARSE_SMOOTHING)
        smoothing = prior.smoothing / stage.stride
        smoothing = jnp.maximum(least, smoothing) if isinstance(smoothing, jax.Array) else max(least, smoothing)
        own = Prior(smoothing, prior.hurst, prior.divergence_free)
        start = start_at(stage.level.basis, modes, own)
        # Where a stage shows only noise, the flow stays put: a periodic pattern then takes its nearest match.
        effort = _COARSE_EFFORT._replace(steps=jnp.where(stage.visible, _COARSE_EFFORT.steps, 0))
        modes = improve(Problem.of(stage.level, robust), start, own, effort, solver).modes
        modes = refine(modes) if following.stride < stage.stride else modes
    return modes


def at_rest(level: Level) -> np.ndarray:
    return np.zeros((2, *level.basis.length.shape), np.result_type(level.basis.length.dtype, np.complex64))


@program()
def fields_of(basis: Basis, modes: Array) -> Array:
    """u, v, the vorticity and the divergence."""
    return jnp.concatenate([basis.to_flow(modes), basis.derivatives(modes)])
