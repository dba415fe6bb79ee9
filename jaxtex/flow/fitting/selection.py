"""Choose the smoothing, and whether the flow is divergence-free, by how well they predict held-out pixels."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtex.flow.fitting.solvers import Effort, Problem, improve
from jaxtex.flow.frames.matching import Match, match
from jaxtex.flow.likelihood import loss
from jaxtex.flow.modes import Prior

_LADDER = (0.85, 1.1, 1.4, 1.8, 2.4, 3.2, 4.5, 6.3, 9.0, 13.0, 18.0, 25.0)
_FIRST_RUNG = 3.2
_BLOCK = 8  # wider than a particle, whose pixels would otherwise give each other away
_HIDDEN_SHARE = 0.15
_ENOUGH, _FOLDS = 30_000, 3  # with fewer pixels, other blocks are hidden in turn, up to so many times
_PLASTIC = 1.324717957  # its powers give an even lattice in two dimensions
# Where only chance parts two flows, the simpler wins: twice the smoothing, or no divergence, is worth 1% of the error.
_PREFERENCE = 0.015
_EFFORT = Effort(steps=3, tolerance=0.03, iterations=8)


class Trial(NamedTuple):
    error: float
    prior: Prior
    matches: Sequence[Match]  # for each fold


def choose(
    problem: Problem, starts: dict[bool, Match], smoothing: float | None, hurst: float, solver: str
) -> tuple[Prior, Match]:
    """The best prior and its match. `starts` has a match for each candidate of `divergence_free`.

    Matches are large, so each is taken out of `starts` and let go as soon as a better one exists.
    """
    # Every trial is scored on the same pixels.
    overlap = np.min([np.asarray(start.overlap) for start in starts.values()], axis=0)
    folds = [_split(problem.level.shape, fold) for fold in range(min(int(_ENOUGH / (overlap.sum() + 1)) + 1, _FOLDS))]

    def attempt(prior: Prior, start: Sequence[Match]) -> Trial:
        error, fits = 0.0, []
        for (visible, scored), matched in zip(folds, start, strict=True):
            modes, _ = improve(problem._replace(visible=visible), matched, prior, _EFFORT, solver)
            matched = match(problem.level, modes)
            error += float(_error(matched, scored * overlap, problem.outlier_scale))
            fits.append(matched)
        return Trial(error * (prior.smoothing * (2 if prior.divergence_free else 1)) ** -_PREFERENCE, prior, fits)

    def best_for(divergence_free: bool, first_rung: float) -> Trial:
        prior = Prior(smoothing or first_rung, hurst, divergence_free)
        if smoothing:
            return attempt(prior, [starts.pop(divergence_free)] * len(folds))
        return _walk(attempt(prior, [starts.pop(divergence_free)] * len(folds)), attempt)

    winners: list[Trial] = []
    for divergence_free in list(starts):
        winners.append(best_for(divergence_free, _nearest_rung(winners[0].prior.smoothing) if winners else _FIRST_RUNG))
    _, prior, fits = min(winners, key=lambda trial: trial.error)
    return prior, fits[0]


def _walk(best: Trial, attempt: Callable[[Prior, Sequence[Match]], Trial]) -> Trial:
    """Go down the ladder, or else up, while the error falls. A parabola then places the smoothing between the rungs."""
    start = best.prior.smoothing
    errors = {start: best.error}
    for lengths in ([rung for rung in _LADDER[::-1] if rung < start], [rung for rung in _LADDER if rung > start]):
        for length in lengths if best.prior.smoothing == start else ():
            trial = attempt(best.prior._replace(smoothing=length), best.matches)
            errors[length] = trial.error
            if not trial.error < best.error:
                del trial
                break
            best = trial
    index = _LADDER.index(best.prior.smoothing)
    if 0 < index < len(_LADDER) - 1:
        around = _LADDER[index - 1 : index + 2]
        curvature, slope, _ = np.polyfit(np.log(around), [errors[length] - best.error for length in around], 2)
        if curvature > 0:
            return best._replace(prior=best.prior._replace(smoothing=round(math.exp(-slope / (2 * curvature)), 2)))
    return best


def _nearest_rung(length: float) -> float:
    return min(_LADDER, key=lambda rung: abs(math.log(rung / length)))


def _split(shape: tuple[int, int], fold: int) -> tuple[Array, np.ndarray]:
    """The pixels to fit and those to score. Hidden blocks lie on a lattice, so that they never merge into holes."""
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    hidden = (rows // _BLOCK * _PLASTIC**-1 + columns // _BLOCK * _PLASTIC**-2 + fold / _FOLDS) % 1 < _HIDDEN_SHARE
    # The rim of a block is not scored: the blur lets the fitted pixels see it.
    inner = ((rows + 1) % _BLOCK > 1) & ((columns + 1) % _BLOCK > 1)
    return jax.device_put((~hidden).astype(np.float32)), hidden & inner


@jax.jit
def _error(matched: Match, weight: Array, outlier_scale: float) -> Array:
    return jnp.sum(weight * loss((matched.frames[1] - matched.frames[0]) / matched.contrast, outlier_scale))
