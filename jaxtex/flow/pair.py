"""From two frames to everything that is reported about them, in pixels: the steps of `fit`, and what mends them."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxtex.data.status import Status
from jaxtex.engine.cores import on_all_cores
from jaxtex.flow import quality, selection
from jaxtex.flow.cleaning import cleaned, holes
from jaxtex.flow.filters import CELL, interpolated
from jaxtex.flow.fitting import UNFINISHED_STEP, at_rest, coarse_flow, fields_of, unusable_status
from jaxtex.flow.frames import (
    Level,
    Match,
    finest_level,
    match,
    match_flow,
    on_canvas,
    pyramid,
    stage_shapes,
    standardised,
)
from jaxtex.flow.prior import Prior
from jaxtex.flow.rescue import rescue
from jaxtex.flow.selection import Layer, Linearised, blend, resumed, smoother_layers
from jaxtex.flow.solvers import Effort, Problem, improve, start_at
from jaxtex.flow.uncertainty import standard_deviations
from jaxtex.flow.warping import at_first_frame, nearest

_SMOOTH_FIELDS = ("u", "v", "vorticity", "divergence")
_TYPICAL_SMOOTHING = 4.0  # pixels, until the finest stage has chosen one
_FINAL_EFFORT = Effort(steps=10, tolerance=0.025, iterations=7)  # the tolerance lies below the usual error
_SLOW = 0.4  # a step goes only as far as the share of the curvature that holds: below this, short steps prove nothing

_compiled: set[tuple[tuple[int, ...], str]] = set()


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


def measure(first: np.ndarray, second: np.ndarray, mask: np.ndarray, settings: Settings) -> dict[str, np.ndarray]:
    """The variables of the result for one pair. `mask` is true where pixels are to be ignored."""
    frames = standardised(np.where(mask, np.nan, np.array([first, second], float))).astype(np.float32)
    if status := Status(int(unusable_status(frames))):
        return _unusable(first.shape, status, settings)

    level, starts = _starts(np.where(holes(frames), np.nan, frames), settings)
    problem = Problem.of(level, settings.robust)
    layers, matched, last_step = _finest_fit(problem, starts, settings)
    smooth = blend(layers, (np.asarray(fields_of(level.basis, layer.modes)) for layer in layers))
    if len(layers) > 1:
        matched = match_flow(level, smooth[:2], matched.modes)
    prior = layers[0].prior
    smoothing = prior.smoothing * 2 ** (np.sum([layer.reach for layer in layers], 0) - 1)
    valid, status = quality.assess(matched, smoothing, np.asarray(level.support) > 0)
    if not status and not last_step < UNFINISHED_STEP:
        status = Status.FIT_UNFINISHED
    others = {"valid": valid, "local_smoothing": interpolated(smoothing)}
    if settings.uncertainty:
        others["u_sd"], others["v_sd"] = standard_deviations(problem, layers, matched, smoothing, valid)
    fields = in_frame(smooth, others, first.shape, settings.anchor)
    fields["valid"] = fields["valid"] & np.isfinite(frames[0])
    return fields | summary(fields, prior.smoothing, prior.divergence_free, status)


def _starts(frames: np.ndarray, settings: Settings) -> tuple[Level, dict[bool, Match]]:
    """The cleaned frames at full size, and their first match for each candidate of `divergence_free`."""
    canvas = on_canvas(frames)
    _compile_side_by_side(stage_shapes(canvas.shape), settings.solver)
    stages = pyramid(canvas)
    level = stages[-1].level

    def start(divergence_free: bool) -> Match:
        prior = Prior(settings.smoothing or _TYPICAL_SMOOTHING, settings.hurst, divergence_free)
        return match(level, coarse_flow(stages, prior, settings.robust, settings.solver))

    candidates = (False, True) if settings.divergence_free is None else (settings.divergence_free,)
    # Each candidate needs a start of its own: taking the divergence out of the padding would bend the whole flow.
    with on_all_cores(start, candidates, most=len(candidates)) as started:
        starts = dict(zip(candidates, started, strict=True))
    starts = rescue(level, starts, settings.hurst, min(frames.shape[1:]) / 8)
    if (clean := cleaned(canvas, starts[candidates[0]], settings.robust)) is None:
        return level, starts
    level = finest_level(clean)
    return level, {candidate: match(level, starts.pop(candidate).modes) for candidate in candidates}


def _finest_fit(problem: Problem, starts: dict[bool, Match], settings: Settings) -> tuple[list[Layer], Match, float]:
    """The flows to blend, the least smooth first; the match of that one; and its last step in pixels."""
    level = problem.level

    def finish(prior: Prior, start: Match, effort: Effort = _FINAL_EFFORT) -> tuple[list[Layer], Match, float]:
        found = improve(problem, resumed(level.basis, start.modes, prior), prior, effort, settings.solver)
        everywhere = np.ones([side // CELL for side in level.shape], np.float32)
        return [Layer(prior, found.modes, everywhere)], match(level, found.modes), float(found.moved)

    if settings.smoothing is not None and settings.divergence_free is not None:
        return finish(Prior(settings.smoothing, settings.hurst, settings.divergence_free), starts.popitem()[1])
    layers, matched, moved = finish(
        *selection.choose(problem, starts, settings.smoothing, settings.hurst, settings.solver)
    )
    prior = layers[0].prior
    data = Linearised.at(problem, matched, prior)
    if settings.divergence_free is None and prior.divergence_free and data.spreads(level.basis, prior, matched):
        prior = prior._replace(divergence_free=False)
    if prior != layers[0].prior or data.shared() < _SLOW:
        effort = _FINAL_EFFORT._replace(tolerance=_FINAL_EFFORT.tolerance * float(data.shared()) ** 2)
        layers, matched, moved = finish(prior, matched, effort)
        data = Linearised.at(problem, matched, prior)
    if settings.smoothing is None:
        layers += smoother_layers(level, matched, prior, data)
    return layers, matched, moved


def _compile_side_by_side(shapes: list[tuple[int, ...]], solver: str) -> None:
    """Take one idle step on each new shape. The fit itself would compile them one after another."""

    def idle_step(shape: tuple[int, ...]) -> None:
        level, prior = finest_level(np.zeros((2, *shape), np.float32)), Prior(1.0, 1.0, True)
        improve(Problem.of(level, True), start_at(level.basis, at_rest(level), prior), prior, Effort(1, 0, 0), solver)
        _compiled.add((shape, solver))

    new = [shape for shape in shapes if (shape, solver) not in _compiled]
    with on_all_cores(idle_step, new, most=len(new)) as steps:
        list(steps)


def in_frame(smooth: np.ndarray, others: dict[str, Any], shape: tuple[int, ...], anchor: str) -> dict[str, np.ndarray]:
    """Cut the fields out of their canvas, at their anchor. `smooth` holds u, v, the vorticity and the divergence."""
    if anchor == "first":
        smooth, inverted = jax.device_get(at_first_frame(smooth))
        others = {name: nearest(values, smooth[:2] / 2) for name, values in others.items()}
        others["valid"] &= inverted
    fields = dict(zip(_SMOOTH_FIELDS, smooth, strict=True)) | others
    return {name: values[..., : shape[0], : shape[1]] for name, values in fields.items()}


def summary(
    fields: dict[str, np.ndarray], smoothing: float, divergence_free: bool, status: Status
) -> dict[str, np.ndarray]:
    valid = fields["valid"]
    squares = (fields["u"] ** 2 + fields["v"] ** 2)[valid]
    return {
        "rms_speed": np.asarray(np.sqrt(squares.mean(dtype=float)) if squares.size else np.nan),
        "valid_fraction": np.asarray(valid.mean()),
        "smoothing": np.asarray(smoothing, float),
        "divergence_free": np.asarray(divergence_free),
        "status": np.asarray(status.value, np.int32),
    }


def _unusable(shape: tuple[int, ...], status: Status, settings: Settings) -> dict[str, np.ndarray]:
    names = (*_SMOOTH_FIELDS, "local_smoothing") + ("u_sd", "v_sd") * settings.uncertainty
    fields: dict[str, np.ndarray] = {name: np.full(shape, np.nan, np.float32) for name in names}
    fields["valid"] = np.zeros(shape, bool)
    return fields | summary(fields, np.nan, False, status)
