"""Fit one pair of frames, from the coarsest stage to the finest."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from jaxtex.engine.cores import on_all_cores
from jaxtex.flow.fitting import selection
from jaxtex.flow.fitting.blending import Layer, blend, smoother_layers
from jaxtex.flow.fitting.noise import Linearised
from jaxtex.flow.fitting.search import rescue
from jaxtex.flow.fitting.solvers import Effort, Problem, improve
from jaxtex.flow.frames import pyramid
from jaxtex.flow.frames.cleaning import cleaned
from jaxtex.flow.frames.filters import CELL
from jaxtex.flow.frames.matching import Match, flow_of, match, match_flow
from jaxtex.flow.modes import Prior, refine

_COARSE_SMOOTHING, _LAST_COARSE_SMOOTHING = 2.0, 1.4  # the least, in details of the stage
_TYPICAL_SMOOTHING = 4.0  # pixels, until the finest stage has chosen one
_COARSE_EFFORT = Effort(steps=5, tolerance=0.06, iterations=10)  # a start need only be within reach
_FINAL_EFFORT = Effort(steps=10, tolerance=0.025, iterations=7)  # the tolerance lies below the usual error
_SLOW = 0.4  # a step goes only as far as the share of the curvature that holds: below this, short steps prove nothing

_compiled: set[tuple[tuple[int, int], str]] = set()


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
    layers: list[Layer]  # the least smooth first
    matched: Match  # by their blend
    last_step: float  # in pixels

    @property
    def smoothing(self) -> np.ndarray:
        """For each cell. Each layer doubles it."""
        return self.layers[0].prior.smoothing * 2 ** (np.sum([layer.reach for layer in self.layers], 0) - 1)


def fit(frames: np.ndarray, settings: Settings) -> Fit:
    _compile_side_by_side(pyramid.canvas_shapes(frames.shape), settings.solver)
    level, starts = _starts(frames, settings)
    problem = Problem.of(level, settings.robust)
    if settings.smoothing is not None and settings.divergence_free is not None:
        prior = Prior(settings.smoothing, settings.hurst, settings.divergence_free)
        return _finish(problem, prior, starts.popitem()[1], _FINAL_EFFORT, settings.solver)

    chosen = selection.choose(problem, starts, settings.smoothing, settings.hurst, settings.solver)
    found = _finish(problem, *chosen, _FINAL_EFFORT, settings.solver)
    del chosen  # matches are large
    prior = found.layers[0].prior
    data = Linearised.at(problem, found.matched, prior)
    if settings.divergence_free is None and prior.divergence_free and data.spreads(level.basis, prior, found.matched):
        prior = prior._replace(divergence_free=False)
    if prior != found.layers[0].prior or data.shared() < _SLOW:
        effort = _FINAL_EFFORT._replace(tolerance=_FINAL_EFFORT.tolerance * float(data.shared()) ** 2)
        found = _finish(problem, prior, found.matched, effort, settings.solver)
        data = Linearised.at(problem, found.matched, prior)
    if settings.smoothing is None and (smoother := list(smoother_layers(level, found.matched, prior, data))):
        layers = found.layers + smoother
        flow = blend(layers, (np.asarray(flow_of(level.basis, layer.modes)) for layer in layers))
        return found._replace(layers=layers, matched=match_flow(level, flow, found.matched.modes))
    return found


def _finish(problem: Problem, prior: Prior, start: Match, effort: Effort, solver: str) -> Fit:
    modes, last_step = improve(problem, start, prior, effort, solver)
    everywhere = np.ones([side // CELL for side in problem.level.shape], np.float32)
    return Fit(problem, [Layer(prior, modes, everywhere)], match(problem.level, modes), last_step)


def _starts(frames: np.ndarray, settings: Settings) -> tuple[pyramid.Level, dict[bool, Match]]:
    """The cleaned frames at full size, and their first match for each candidate of `divergence_free`."""
    *coarse, finest = pyramid.build(frames)
    candidates = (False, True) if settings.divergence_free is None else (settings.divergence_free,)
    # Each candidate needs a start of its own: taking the divergence out of the padding would bend the whole flow.
    with on_all_cores(partial(_start, coarse, finest, settings), candidates, most=len(candidates)) as started:
        starts = dict(zip(candidates, started, strict=True))
    starts = rescue(finest.level, starts, settings.hurst, min(frames.shape[1:]) / 8)
    if (canvas := cleaned(pyramid.on_canvas(frames), starts[candidates[0]], settings.robust)) is None:
        return finest.level, starts
    level = pyramid.finest_level(canvas)
    return level, {candidate: match(level, starts.pop(candidate).modes) for candidate in candidates}


def _start(coarse: list[pyramid.Stage], finest: pyramid.Stage, settings: Settings, divergence_free: bool) -> Match:
    """The frames at full size, matched by the flow that the coarse stages find."""
    modes: ArrayLike = _at_rest(coarse[0].level)
    for stage, following in zip(coarse, [*coarse[1:], finest], strict=True):
        least = stage.scale * (_LAST_COARSE_SMOOTHING if following is finest else _COARSE_SMOOTHING)
        smoothing = max(least, (settings.smoothing or _TYPICAL_SMOOTHING) / stage.stride)
        problem, prior = Problem.of(stage.level, settings.robust), Prior(smoothing, settings.hurst, divergence_free)
        modes, _ = improve(problem, match(stage.level, modes), prior, _COARSE_EFFORT, settings.solver)
        modes = refine(np.asarray(modes)) if following.stride < stage.stride else np.asarray(modes)
    return match(finest.level, modes)


def _at_rest(level: pyramid.Level) -> np.ndarray:
    return np.zeros((2, *level.basis.length.shape), np.complex64)


def _compile_side_by_side(shapes: list[tuple[int, int]], solver: str) -> None:
    """Take one idle step on each new shape. The fit itself would compile them one after another."""

    def idle_step(shape: tuple[int, int]) -> None:
        level = pyramid.blank_level(shape)
        improve(Problem.of(level, True), match(level, _at_rest(level)), Prior(1.0, 1.0, True), Effort(1, 0, 0), solver)
        _compiled.add((shape, solver))

    new = [shape for shape in shapes if (shape, solver) not in _compiled]
    with on_all_cores(idle_step, new, most=len(new)) as steps:
        list(steps)
