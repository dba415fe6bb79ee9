"""Choose the smoothing, and whether the flow is divergence-free, by how well they predict held-out pixels."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import ndimage

from jaxtex.flow.fitting.solvers import Effort, Problem, improve
from jaxtex.flow.frames.filters import filtered, gaussian_gain
from jaxtex.flow.frames.matching import Match, match
from jaxtex.flow.likelihood import loss
from jaxtex.flow.modes import Prior

_LADDER = (0.85, 1.1, 1.5, 2.15, 3.2, 4.5, 6.3, 9.0, 14.0, 25.0)  # in pixels, about √2 apart
_FIRST_RUNG = 3.2  # suits dense seeding, so that the walk is short
_BLOCK = 8  # pixels a side that are hidden together: a few particles
_MERGING = 1.0  # pixels of blur, which joins the two images of a particle that has strayed
_HIDDEN_SHARE = 0.15  # enough to score, and too few to change the best smoothing much
_ENOUGH, _FOLDS = 30_000, 3  # with fewer pixels, other blocks are hidden in turn, up to so many times
_PLASTIC = 1.324717957  # its powers give an even lattice in two dimensions
# Where only chance parts two flows, the simpler wins. Chance falls as the root of the number of pixels: on 256², twice
# the smoothing, or no divergence, is worth 0.7% of the error.
_PREFERENCE = 2.5
# Where the frames hardly correlate, steps are short, and a rough flow keeps some of what its start saw of the hidden
# pixels. That flatters it by up to this much.
_REMEMBERED = 0.03
_PATIENCE = 1.02  # a rise of the error by less may be chance, and does not end the walk upwards
_EFFORT = Effort(steps=3, tolerance=0.03, iterations=8)  # a trial starts from the last rung
_FORGETTING = Effort(steps=2, tolerance=0.1, iterations=16)  # see `first_trial`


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
    # Every trial is scored on the same pixels, in the same light.
    overlap = np.min([np.asarray(start.overlap) for start in starts.values()], axis=0)
    summits = _summits(next(iter(starts.values())))
    light = next(jax.device_put(np.asarray(start.gain) / np.asarray(start.contrast)) for start in starts.values())
    folds = [_split(*summits, overlap, fold) for fold in range(min(int(_ENOUGH / (overlap.sum() + 1)) + 1, _FOLDS))]

    preference = (
        _PREFERENCE / math.sqrt(len(folds) * overlap.sum() + 1)
        + _REMEMBERED * _mismatch(next(iter(starts.values()))) ** 3
    )

    def attempt(prior: Prior, start: Sequence[Match], effort: Effort = _EFFORT) -> Trial:
        error, fits = 0.0, []
        for (visible, scored), matched in zip(folds, start, strict=True):
            modes, _ = improve(problem._replace(visible=visible), matched, prior, effort, solver)
            matched = match(problem.level, modes)
            error += float(_error(matched, light, scored, problem.outlier_scale))
            fits.append(matched)
        return Trial(error * (prior.smoothing * (2 if prior.divergence_free else 1)) ** -preference, prior, fits)

    def first_trial(prior: Prior) -> Trial:
        """The start has seen the hidden pixels. Only a long solve with enough smoothing forgets what they told it."""
        start = [starts.pop(prior.divergence_free)] * len(folds)
        if prior.smoothing >= _FIRST_RUNG:
            return attempt(prior, start, _FORGETTING)
        start = list(attempt(prior._replace(smoothing=_FIRST_RUNG), start, _FORGETTING._replace(steps=1)).matches)
        return attempt(prior, start)

    winners: list[Trial] = []
    for divergence_free in list(starts):
        rung = _nearest_rung(winners[0].prior.smoothing) if winners else _FIRST_RUNG
        prior = Prior(smoothing or rung, hurst, divergence_free)
        winners.append(first_trial(prior) if smoothing else _walk(first_trial(prior), attempt, patient=not winners))
    _, prior, fits = min(winners, key=lambda trial: trial.error)
    return prior, fits[0]


def _walk(best: Trial, attempt: Callable[[Prior, Sequence[Match]], Trial], patient: bool) -> Trial:
    """Go down the ladder, or else up, while the error falls. A parabola then places the smoothing between the rungs."""
    first, start = best, best.prior.smoothing
    errors = {start: best.error}
    for lengths in ([rung for rung in _LADDER[::-1] if rung < start], [rung for rung in _LADDER if rung > start]):
        trial, patience = first, _PATIENCE if patient and lengths and lengths[0] > start else 1
        for length in () if first.error > patience * best.error else lengths:
            trial = attempt(trial.prior._replace(smoothing=length), trial.matches)
            errors[length] = trial.error
            if not trial.error < patience * best.error:
                break
            best = min(best, trial, key=lambda trial: trial.error)
    index = _LADDER.index(best.prior.smoothing)
    if 0 < index < len(_LADDER) - 1:
        around = _LADDER[index - 1 : index + 2]
        curvature, slope, _ = np.polyfit(np.log(around), [errors[length] - best.error for length in around], 2)
        if curvature > 0:
            return best._replace(prior=best.prior._replace(smoothing=round(math.exp(-slope / (2 * curvature)), 2)))
    return best


def _nearest_rung(length: float) -> float:
    return min(_LADDER, key=lambda rung: abs(math.log(rung / length)))


def _mismatch(matched: Match) -> float:
    """One minus the correlation of the warped frames."""
    first, second = np.asarray(matched.frames) * np.asarray(matched.overlap)
    return float(np.sum((second - first) ** 2) / (np.sum(first**2 + second**2) + 1e-20))


def _summits(matched: Match) -> tuple[np.ndarray, np.ndarray]:
    """The row and column of the particle to which each pixel belongs: the top that it reaches by climbing."""
    mean = np.asarray(matched.frames).sum(0)
    height = filtered(mean, gaussian_gain(mean.shape, _MERGING))
    height *= np.sign(np.sum(height * height * height))  # particles may be dark
    uphill = np.arange(height.size, dtype=np.int32).reshape(height.shape)
    for axis in (0, 1):
        for other, place in [(np.roll(height, step, axis), np.roll(uphill, step, axis)) for step in (-1, 1)]:
            height, uphill = np.maximum(height, other), np.where(other > height, place, uphill)
    for _ in range(2):  # four steps, so that the broad hills of a dye are cut up
        uphill = uphill.ravel()[uphill]
    return np.divmod(uphill, height.shape[1])


def _split(rows: np.ndarray, columns: np.ndarray, overlap: np.ndarray, fold: int) -> tuple[Array, Array]:
    """The pixels to fit and those to score, given their summits.

    A particle is hidden whole: it may have a motion of its own, which its other pixels would give away. Hidden blocks
    of them lie on a lattice, so that they never merge into holes.
    """
    hidden = (rows // _BLOCK * _PLASTIC**-1 + columns // _BLOCK * _PLASTIC**-2 + fold / _FOLDS) % 1 < _HIDDEN_SHARE
    # The rim is not scored: the blur lets the fitted pixels see it.
    return jax.device_put(((~hidden).astype(np.float32), overlap * ndimage.binary_erosion(hidden)))


@jax.jit
def _error(matched: Match, light: Array, weight: Array, outlier_scale: float) -> Array:
    first, second = matched.frames * (light / matched.gain)
    return jnp.sum(weight * loss(second - first, outlier_scale))
