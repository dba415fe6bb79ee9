"""Choose the smoothing, and whether the flow is divergence-free, by how well they predict held-out pixels."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import fft, ndimage

from jaxtex.flow.filters import CELL, filtered, gaussian_gain, interpolated, pooled, smoothed
from jaxtex.flow.frames import Level, Match, flow_of, match
from jaxtex.flow.likelihood import loss
from jaxtex.flow.prior import Basis, Prior
from jaxtex.flow.solvers import Effort, Problem, Solution, improve, linearise, pull, solve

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

_PARTICLE = 2.0  # pixels over which forces are summed before they are squared: a particle pulls as one
_LEAST_SHARED = 0.2  # error bars are divided by the share, so it must stay clear of 0
_LOCAL_WEIGHT = 50  # of a local mean over the overall one, which then counts only where there are no data
_MISJUDGED, _SIGMAS = 2.0, 4.0  # by so much may the noise be misjudged, and then exceeded by chance
_LOST_ENERGY = 0.005  # of that of the fluctuations

_WINDOW = 2.5  # smoothing lengths; it holds a dozen degrees of freedom of the change
# Of the change by noise. At twice that, the error that smoothing adds equals the one that it removes.
_ALL_NOISE, _ALL_SIGNAL = 2.0, 4.0
_LEAST_SHARE = 0.05  # of the area, for which a further solve is worth its time
_LONGEST = 1 / 5  # of the canvas; little but the trend is left then
_ITERATIONS = 12  # of each solve, which starts from the last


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
            modes, *_ = improve(
                problem._replace(visible=visible),
                resumed(problem.level.basis, matched.modes, prior),
                prior,
                effort,
                solver,
            )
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


@jax.jit
def resumed(basis: Basis, modes: Array, prior: Prior) -> Solution:
    return Solution(modes, (1 + basis.stiffness(prior)) * modes, jnp.float32(np.inf))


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
    height = filtered(mean, gaussian_gain(mean, _MERGING))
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


class Linearised(NamedTuple):
    curvature: np.ndarray
    force: np.ndarray
    scatter: np.ndarray  # for each cell, the variance that it adds to a sum of forces, both components together
    information: np.ndarray  # for each cell, the trace of its curvature
    holding: np.ndarray  # for each cell, the part of that which holds the flow in place

    @classmethod
    def at(cls, problem: Problem, matched: Match, prior: Prior) -> "Linearised":
        curvature, force = map(np.asarray, linearise(problem, matched))
        gain, basis = gaussian_gain(force, _PARTICLE), problem.level.basis
        # The fit has taken up the long waves of the force.
        left = mean_over_modes(basis, (gain * (1 - response(basis, prior))) ** 2) / 2
        scatter = pooled((filtered(force, gain) ** 2).sum(0)) / left
        information = curvature[0] + curvature[2]
        return cls(curvature, force, scatter, pooled(information), _holding(problem, matched, information))

    def shared(self, width: float | None = None) -> np.ndarray:
        """The share of the curvature that holds, for each cell over a Gaussian of `width` pixels, or in all."""
        return _ratio(self.holding, self.information, width).clip(_LEAST_SHARED, 1)

    def noise(self, width: float) -> np.ndarray:
        """For each cell, the variance of the force for each unit of curvature, over a Gaussian of `width` pixels."""
        return _ratio(self.scatter, self.information, width)

    def spreads(self, basis: Basis, prior: Prior, matched: Match) -> bool:
        """Whether a divergence-free fit has left out a divergence that is beyond doubt, and large enough to matter.

        Hidden pixels hardly show one that is long and weak. The irrotational part of the force does.
        """
        overlap, flow = np.asarray(matched.overlap), np.asarray(matched.flow)
        along_x, along_y = fft.rfft2(self.force)
        power = abs(np.asarray(basis.cosine) * along_x + np.asarray(basis.sine) * along_y) ** 2 / overlap.size
        by_noise, area = self.scatter.sum() / (2 * overlap.size), overlap.sum() + 1e-20
        energy = np.sum(overlap * (flow - np.sum(overlap * flow, (1, 2), keepdims=True) / area) ** 2)
        stiffness = self.shared() * self.information.sum() / (2 * area)
        for length in prior.smoothing * 2.0 ** np.arange(4):
            kept = response(basis, prior._replace(smoothing=length))[0] ** 2
            found, share = mean_over_modes(basis, kept * power), mean_over_modes(basis, kept)
            doubt = _MISJUDGED + _SIGMAS * np.sqrt(2 / (share * area))
            lost = (found - share * by_noise) * overlap.size
            if found > doubt * share * by_noise and lost > _LOST_ENERGY * energy * stiffness**2:
                return True
        return False


def response(basis: Basis, prior: Prior) -> np.ndarray:
    """The share of each mode that a fit keeps, where the curvature is the identity."""
    length = np.asarray(basis.length)
    kept = 1 / (1 + np.minimum(np.float32(prior.smoothing) * length, 30) ** np.float32(2 * prior.hurst + 2))
    return np.stack([kept, kept * (not prior.divergence_free)])


def mean_over_modes(basis: Basis, values: np.ndarray) -> float:
    """Their sum over the whole plane of wave vectors, for each pixel. The last column holds no waves."""
    return float(np.sum((values * np.asarray(basis.scale) ** 2)[..., :-1]))


def _ratio(above: np.ndarray, below: np.ndarray, width: float | None) -> np.ndarray:
    """Of two local means. Where both vanish, it is the ratio of the overall means."""
    top, bottom = (cells.mean() + (_LOCAL_WEIGHT * smoothed(cells, width) if width else 0) for cells in (above, below))
    return top / (bottom + 1e-20)


def _holding(problem: Problem, matched: Match, information: np.ndarray) -> np.ndarray:
    """Only a gradient that both frames show holds the flow, and less so where the robust loss is letting go."""
    frames = np.asarray(matched.frames)
    weight = 1 / (1 + ((frames[1] - frames[0]) / np.float32(problem.outlier_scale * float(matched.contrast))) ** 2)
    first, second = np.stack([np.roll(frames, 1, axis) - np.roll(frames, -1, axis) for axis in (1, 2)], 1)
    terms = np.stack([(2 * weight - 1) * (first * second).sum(0), ((first + second) ** 2).sum(0) / 4])
    above, below = pooled(weight * np.asarray(matched.overlap) * terms)
    return pooled(information) * (above / (below + 1e-12))


class Layer(NamedTuple):
    """One of the flows that are blended."""

    prior: Prior
    modes: Array
    reach: np.ndarray  # for each cell, from 0 to 1: how far this flow replaces those before it


def smoother_layers(level: Level, matched: Match, prior: Prior, data: Linearised) -> Iterator[Layer]:
    basis, modes, fitted = level.basis, matched.modes, np.asarray(matched.flow)
    area = pooled(np.asarray(matched.overlap))
    flow, reach = fitted, np.ones_like(area)
    while 2 * prior.smoothing <= _LONGEST * max(level.shape):
        smoother = prior._replace(smoothing=2 * prior.smoothing)
        force = data.force - pull(data.curvature, flow - fitted)
        modes = solve(
            level, data.curvature, force, modes, resumed(basis, modes, smoother).raw, smoother, _ITERATIONS
        ).modes
        change = np.asarray(flow_of(basis, modes)) - flow
        width = max(_WINDOW * smoother.smoothing, 2 * CELL)
        found, seen = smoothed(np.stack([pooled((change * pull(data.curvature, change)).sum(0)), area]), width)
        freedom = mean_over_modes(basis, (response(basis, prior) - response(basis, smoother)) ** 2)
        by_noise = freedom * seen * data.noise(width) / data.shared()  # on the low side: detail is dearer than noise
        ratio = (found + 1e-12) / (by_noise + 1e-12)
        reach = reach * ((_ALL_SIGNAL - ratio) / (_ALL_SIGNAL - _ALL_NOISE)).clip(0, 1)
        if np.sum(reach * area) <= _LEAST_SHARE * area.sum():
            return
        yield Layer(smoother, modes, reach)
        prior, flow = smoother, flow + change


def blend(layers: list[Layer], fields: Iterator[np.ndarray]) -> np.ndarray:
    """Mix one field `(..., y, x)` of each layer."""
    total = last = next(fields)
    for layer, field in zip(layers[1:], fields, strict=True):
        total, last = total + interpolated(layer.reach) * (field - last), field
    return total
