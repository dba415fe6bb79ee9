"""Fit one pair of frames, from the coarsest stage to the finest."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtex.flow import pyramid, selection
from jaxtex.flow.modes import Prior, refine
from jaxtex.flow.search import rescue
from jaxtex.flow.solvers import SOLVERS, Effort, Problem

_COARSE_SMOOTHING, _LAST_COARSE_SMOOTHING = 2.0, 1.4  # the least, in details of the stage
_TYPICAL_SMOOTHING = 4.0
_COARSE_EFFORT = Effort(steps=5, tolerance=0.06, iterations=10)
_FINAL_EFFORT = Effort(steps=10, tolerance=0.025, iterations=7)
_LEAST_SEARCHED_STRIDE = 4


@dataclass(frozen=True)
class Settings:
    """The checked options of `estimate`. For the first two, None stands for "auto"."""

    smoothing: float | None
    divergence_free: bool | None
    hurst: float
    robust: bool
    solver: str
    anchor: str
    uncertainty: bool
    dt: float | None
    pixel_size: float | None


class Fit(NamedTuple):
    problem: Problem
    prior: Prior
    modes: Array
    last_step: float  # in pixels


def fit(frames: np.ndarray, settings: Settings) -> Fit:
    *coarse, finest = pyramid.build(frames)
    solver, problem = SOLVERS[settings.solver], Problem.of(finest.level, settings.robust)
    candidates = (False, True) if settings.divergence_free is None else (settings.divergence_free,)
    # Each candidate needs a start of its own: taking the divergence out of the padding would bend the whole flow.
    starts = {candidate: _start(coarse, finest, candidate, settings) for candidate in candidates}
    if settings.smoothing is None or settings.divergence_free is None:
        prior, modes = selection.choose(problem, starts, settings.smoothing, settings.hurst, solver)
    else:
        prior, modes = Prior(settings.smoothing, settings.hurst, settings.divergence_free), starts[candidates[0]]
    return Fit(problem, prior, *solver(problem, modes, prior, _FINAL_EFFORT))


def _start(coarse: list[pyramid.Stage], finest: pyramid.Stage, divergence_free: bool, settings: Settings) -> Array:
    rows, columns = coarse[0].level.shape
    modes = jnp.asarray(np.zeros((2, rows, columns // 2 + 1), np.complex64))
    for stage, following in zip(coarse, [*coarse[1:], finest], strict=True):
        least = stage.scale * (_LAST_COARSE_SMOOTHING if following is finest else _COARSE_SMOOTHING)
        smoothing = max(least, (settings.smoothing or _TYPICAL_SMOOTHING) / stage.stride)
        prior = Prior(smoothing, settings.hurst, divergence_free)
        solver, problem = SOLVERS[settings.solver], Problem.of(stage.level, settings.robust)
        modes, _ = solver(problem, modes, prior, _COARSE_EFFORT)
        searched = stage.scale == 1 and stage.stride >= min(_LEAST_SEARCHED_STRIDE, coarse[0].stride)
        if searched and (rescued := rescue(stage.level, modes, prior)) is not None:
            modes, _ = solver(problem, rescued, prior, _COARSE_EFFORT)
        if following.stride < stage.stride:
            modes = jnp.asarray(refine(np.asarray(modes)))
    return modes
