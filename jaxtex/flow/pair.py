"""From two frames to everything that is reported about them, in pixels: the steps of `fit`, and what mends them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtex.data.status import Status
from jaxtex.engine.cores import on_all_cores
from jaxtex.flow import evidence, quality
from jaxtex.flow.cleaning import cleaned, holes
from jaxtex.flow.evidence import Linearised
from jaxtex.flow.filters import interpolated
from jaxtex.flow.fitting import UNFINISHED_STEP, at_rest, coarse_flow, fields_of, unusable_status
from jaxtex.flow.frames import Level, Match, finest_level, match, on_canvas, pyramid, stage_shapes, standardised
from jaxtex.flow.prior import TYPICAL_SMOOTHING, Prior
from jaxtex.flow.rescue import rescue
from jaxtex.flow.solvers import Effort, Problem, improve, start_at
from jaxtex.flow.uncertainty import Posterior
from jaxtex.flow.warping import at_first_frame, nearest

FIELDS = ("u", "v", "vorticity", "divergence")
_RESOLVED = 3 * np.pi  # times the smoothing: the wavelength that keeps about half its energy between real particles
_FINAL_EFFORT = Effort(steps=10, tolerance=0.025, iterations=7)  # the tolerance lies below the usual error

_compiled: set[tuple[tuple[int, ...], str]] = set()


class Held(NamedTuple):
    """The `smoothing` that a run passes to `estimate`. A pair keeps it, unless its own evidence asks for less."""

    length: float
    may_diverge: bool  # likewise for a `divergence_free` that the run chose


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
    held: Held | None = None
    realisations: int = 0
    seed: int = 0


class _Fitted(NamedTuple):
    prior: Prior
    length: float  # the single one that stands for the prior
    matched: Match
    raw: Any
    last_step: float  # in pixels
    data: Linearised


def measure(
    first: np.ndarray, second: np.ndarray, mask: np.ndarray, settings: Settings, position: int
) -> dict[str, np.ndarray]:
    """The variables of the result for the pair at `position` in its batch. `mask` is true for pixels to ignore."""
    frames = standardised(np.where(mask, np.nan, np.array([first, second], float))).astype(np.float32)
    if status := Status(int(unusable_status(frames))):
        return _unusable(first.shape, status, settings)

    level, start = _start(np.where(holes(frames), np.nan, frames), settings)
    fitted, best = _finest_fits(Problem.of(level, settings.robust), start, settings)
    prior, holding = jax.device_get((fitted.prior, fitted.data.holding))
    smoothing = np.full_like(holding, prior.smoothing)
    if prior.local is not None:
        smoothing = 2 ** prior.local[: 2 - int(prior.divergence_free)].min(0)
    valid, status = quality.assess(level, fitted.matched, smoothing)
    if not status and not fitted.last_step < UNFINISHED_STEP:
        status = Status.FIT_UNFINISHED
    smooth = np.asarray(fields_of(level.basis, fitted.matched.modes))
    others = {"valid": valid, "local_smoothing": interpolated(smoothing)}
    if best is not None:
        posterior = Posterior.around(level, best.matched, best.data, best.prior, best.length, valid)
        if settings.uncertainty:
            others |= {f"{name}_sd": sd for name, sd in zip(FIELDS, posterior.errors_of(smooth), strict=True)}
        if settings.realisations:
            random = np.random.default_rng([settings.seed, position])
            others["departures"] = posterior.realisations(settings.realisations, random) - smooth[:2, None]
    fields = in_frame(smooth, others, first.shape, settings.anchor)
    fields["valid"] = fields["valid"] & np.isfinite(frames[0])
    if settings.realisations:
        for name, departures in zip("uv", fields.pop("departures"), strict=True):
            fields[f"{name}_realisations"] = fields[name] + departures
    # Where the frames hold the flow only weakly, the same prior smooths more.
    weakness = np.average(holding, weights=np.asarray(fitted.data.overlap) + 1e-12) ** (-0.5 / (settings.hurst + 1))
    return fields | summary(fields, fitted.length, bool(prior.divergence_free), status, weakness)


def _start(frames: np.ndarray, settings: Settings) -> tuple[Level, Match]:
    """The cleaned frames at full size, and their first match."""
    canvas = on_canvas(frames)
    _compile_side_by_side(stage_shapes(canvas.shape), settings.solver)
    stages = pyramid(canvas)
    level, prior = stages[-1].level, Prior(TYPICAL_SMOOTHING, settings.hurst, False)
    if settings.held is None:
        prior = Prior(settings.smoothing or TYPICAL_SMOOTHING, settings.hurst, bool(settings.divergence_free))
    start = match(level, coarse_flow(stages, prior, settings.robust, settings.solver))
    start = rescue(level, start, prior, min(frames.shape[1:]) / 8)
    return cleaned(canvas, level, start, settings.robust)


def _finest_fits(problem: Problem, start: Match, settings: Settings) -> tuple[_Fitted, _Fitted | None]:
    """The fit that was asked for. For error bars, also the one that the data support, which may be the same."""
    level, held, wants_posterior = problem.level, settings.held, settings.uncertainty or settings.realisations
    given = Prior(settings.smoothing, settings.hurst, settings.divergence_free is not False)

    def finished(prior: Prior, length: float, raw: Any, share: float = 1) -> _Fitted:
        # A step goes only as far as the share of the curvature that holds, so short steps prove less.
        steps, tolerance, iterations = _FINAL_EFFORT
        effort = Effort(steps, tolerance * share**2, iterations * (1 if prior.local is None else 2))
        found = improve(problem, start_at(level.basis, raw, prior), prior, effort, settings.solver)
        matched = match(level, found.modes)
        return _Fitted(prior, length, matched, found.raw, float(found.moved), evidence.linearised(problem, matched))

    def chosen(may_diverge: bool, longest: float = np.inf) -> _Fitted:
        found, verdict, data = evidence.choose(problem, start, given, may_diverge, longest)
        share, overlap = jax.device_get((data.share, data.overlap))
        length = round(float(verdict.length), 2)
        return finished(verdict.prior, length, found.raw, float(np.average(share, weights=overlap + 1e-12)))

    if held is not None:
        best = finished(given, held.length, start.modes)
        local = evidence.even(best.data, given)
        if not evidence.weighed(level, best.data, best.matched.modes, local, held.may_diverge, held.length).settled:
            best = chosen(held.may_diverge, held.length)
        return best, best if wants_posterior else None
    if settings.smoothing is None:
        best = chosen(settings.divergence_free is None)
        return best, best if wants_posterior else None
    if settings.divergence_free is not None:
        return finished(given, settings.smoothing, start.modes), chosen(False) if wants_posterior else None
    best = chosen(True)
    given = given._replace(divergence_free=bool(best.prior.divergence_free))
    return finished(given, settings.smoothing, best.raw), best if wants_posterior else None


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
    fields = dict(zip(FIELDS, smooth, strict=True)) | others
    return {name: values[..., : shape[0], : shape[1]] for name, values in fields.items()}


def summary(
    fields: dict[str, np.ndarray], smoothing: float, divergence_free: bool, status: Status, weakness: float = 1
) -> dict[str, np.ndarray]:
    valid = fields["valid"]
    squares = (fields["u"] ** 2 + fields["v"] ** 2)[valid]
    return {
        "rms_speed": np.asarray(np.sqrt(squares.mean(dtype=float)) if squares.size else np.nan),
        "valid_fraction": np.asarray(valid.mean()),
        "smoothing": np.asarray(smoothing, float),
        "resolved_wavelength": np.asarray(_RESOLVED * smoothing * weakness, float),
        "divergence_free": np.asarray(divergence_free),
        "status": np.asarray(status.value, np.int32),
    }


def _unusable(shape: tuple[int, ...], status: Status, settings: Settings) -> dict[str, np.ndarray]:
    names = (*FIELDS, "local_smoothing", *(f"{name}_sd" for name in FIELDS if settings.uncertainty))
    fields: dict[str, np.ndarray] = {name: np.full(shape, np.nan, np.float32) for name in names}
    fields["valid"] = np.zeros(shape, bool)
    for name in "uv" if settings.realisations else ():
        fields[f"{name}_realisations"] = np.full((settings.realisations, *shape), np.nan, np.float32)
    return fields | summary(fields, np.nan, False, status)
