"""How smooth is the flow, place by place? One criterion decides that, and whether it is divergence-free.

Letting a band of waves into the fit pays where the data hold over twice the energy in it that noise would: Stein's
unbiased estimate of the error then falls. That gain is the evidence for each length at each place. The prior of the
lengths is a cascade, in which each part of the frame mostly keeps the length of the larger part around it. So faint
evidence is pooled over the whole frame, while strong evidence needs no help from elsewhere.

The fit begins smooth. A band is then judged by a match that has never bent towards it, and that cannot flatter it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtex.engine.programs import program
from jaxtex.flow.filters import CELL, WINDOW, interpolated, on_pixels, pooled, spread
from jaxtex.flow.frames import Level, Match, match
from jaxtex.flow.prior import FINEST, OCTAVES, Basis, Prior, resized, response
from jaxtex.flow.solvers import Problem, Solution, balance, linearise, pull

# log2 of the lengths, half an octave apart. A band lies between two of them, and the last lets nothing through.
RUNGS = (np.log2(FINEST) + np.arange(1, 2 * OCTAVES + 2) / 2).astype(np.float32)
_FINE_BANDS = 3  # these need a grid of half the size, and the others only the cells
_FIRST_LENGTH = 18.0  # pixels
_ROUNDS, _ITERATIONS = 10, 12
_SETTLED, _SETTLED_HERE = 0.12, 0.3  # a round may move this share of the degrees of freedom, and any length by octaves
_LEAST_SHARE = 0.15  # steps are divided by the share of the curvature that holds, so it must stay clear of 0
_LOST = 0.7  # of the start's share; under it, a smooth fit is too far off for its own match to guide it
_WIDEST = 10.0  # the area of correlation of a Gaussian texture, times the mean square wave number of its slope
_WORTHWHILE = 2.25  # times the energy of the noise. Stein's 2 would do if that were known exactly
_PATCHY = 0.6  # square pixels. A flow whose ℓ² is near this slips between the particles, which then hold it less
_TOWERING = 16.0  # times the mean power of the noise; chance never gets there
_ENOUGH = 0.75  # of each further estimate of the noise, which holds some of the signal too
_CAUTION = 2.0  # a fall of the error by so many variances of the noise counts as one unit of log evidence
_DRIFT, _JUMP = 0.22, 0.02  # the chances that a part takes the next length up (or down), and any length at all
_DIVERGENT = 15.0  # the log evidence that allows divergence


class Linearised(NamedTuple):
    """The data term about a flow."""

    flow: Array
    curvature: Array  # (3, y, x): the part of it that holds the flow in place
    force: Array  # (2, y, x)
    share: Array  # over cells: that part, of the curvature which Gauss-Newton assumes
    overlap: Array  # over cells, from 0 to 1
    holding: Array  # over cells: the mean of the curvature nearby, where there is any
    correlation: Array  # the area in pixels over which the noise of the force is alike


@program()
def linearised(problem: Problem, matched: Match, start: Linearised | None = None) -> Linearised:
    """Where `matched` has lost the track that `start` had, it is drawn towards that."""
    curvature, force = linearise(problem, matched)
    residual = matched.frames[1] - matched.frames[0]
    robust = 1 / (1 + (residual / (problem.outlier_scale * matched.contrast)) ** 2)
    # Only a gradient that both frames show holds the flow, and less so where the robust loss is letting go.
    first, second = jnp.stack([jnp.roll(matched.frames, 1, a) - jnp.roll(matched.frames, -1, a) for a in (1, 2)], 1)
    terms = jnp.stack([(2 * robust - 1) * (first * second).sum(0), ((first + second) ** 2).sum(0) / 4])
    above, below = pooled(robust * matched.overlap * terms)
    share = steep = jnp.clip(local_ratio(above, below, WINDOW), _LEAST_SHARE, 1)
    if start is None:
        curvature *= interpolated(share)
    else:
        lost = jnp.clip(2 - 2 * share / (_LOST * start.share), 0, 1)
        steep = jnp.maximum(share, start.share)  # the match will improve, and a step must not overshoot
        share += lost * (start.share - share)
        curvature *= interpolated(steep)
        curvature += on_pixels(lost) * (start.curvature - curvature)
        force += interpolated(lost) * (start.force + pull(curvature, start.flow - matched.flow) - force)

    overlap, trace = pooled(jnp.stack([matched.overlap, curvature[0] + curvature[2]])) / CELL**2
    holding = local_ratio(trace / 2 * share / steep, overlap, WINDOW) + 1e-6
    # The force is the residual times the slope, so its autocorrelation is the product of theirs.
    scale = problem.level.basis.scale
    powers = abs(jnp.fft.rfft2(jnp.sqrt(robust * matched.overlap) * jnp.stack([residual, *matched.slope]))) ** 2
    of_residual, of_slope = (one / (jnp.sum(one * scale**2) + 1e-20) for one in (powers[0], powers[1] + powers[2]))
    # A periodic pattern repeats for ever, but that is no reason to think that its noise does.
    widest = _WIDEST / (jnp.sum(of_slope * (scale * problem.level.basis.length) ** 2) + 1e-20)
    correlation = jnp.minimum(jnp.sum(of_residual * of_slope * scale**2), widest)
    return Linearised(matched.flow, curvature, force, share, overlap, holding, correlation)


def local_ratio(above: Array, below: Array, width: Any) -> Array:
    """Of two local means over cells. Where both vanish, it is the ratio of the overall means."""
    both = jnp.stack([above, below])
    top, bottom = spread(both, width) + 0.02 * both.mean((1, 2), keepdims=True)
    return top / (bottom + 1e-20)


class Verdict(NamedTuple):
    prior: Prior
    length: Array  # the single length with as many degrees of freedom
    settled: Array  # whether the prior is nearly the last one


def choose(
    problem: Problem, start: Match, prior: Prior, may_diverge: bool, longest: float = np.inf
) -> tuple[Solution, Verdict, Linearised]:
    """The prior that the data support, with no length above `longest`, and a fit that is nearly its minimum."""
    level, guide = problem.level, linearised(problem, start)
    prior = even(guide, prior._replace(smoothing=min(_FIRST_LENGTH, longest)))
    found = balance(level, guide.curvature, guide.force, guide.flow, start.modes, prior, _ITERATIONS)
    for count in range(_ROUNDS):
        data = linearised(problem, match(level, found.modes), guide)
        # At first the borders pass off much of the missing flow as divergence.
        verdict = weighed(level, data, found.modes, prior, may_diverge and count > 0, longest)
        prior = verdict.prior
        found = balance(level, data.curvature, data.force, data.flow, found.raw, prior, _ITERATIONS)
        if count and verdict.settled:
            break
    return found, verdict, data


@program()
def even(data: Linearised, prior: Prior) -> Prior:
    """A prior of one length, written as a local one."""
    smoothing, hurst = jnp.float32(prior.smoothing), jnp.float32(prior.hurst)
    return Prior(smoothing, hurst, prior.divergence_free, _eased(jnp.full((2, 1, 1), jnp.log2(smoothing)), data))


def _eased(local: Array, data: Linearised) -> Array:
    """The smoother's octaves reach over the border, so a stiff padding would hold the flow back inside."""
    return local - (1 - spread(data.overlap, CELL)) / 2


@program()
def weighed(level: Level, data: Linearised, modes: Array, prior: Prior, may_diverge: Any, longest: Any) -> Verdict:
    """The next local prior, from the fit under the last."""
    gains = pooled(_gains(level, data, modes, prior), 2) / _CAUTION
    evidence = jnp.concatenate([jnp.cumsum(gains[::-1], 0)[::-1], 0 * gains[:1]])
    belief = _cascade(evidence)
    diverges = may_diverge & prior.divergence_free & (jnp.sum(belief[:, 1] * evidence[:, 1]) > _DIVERGENT)
    # Between a feature and none, a length half way would serve neither. So the likelier ones count for more, and so
    # do the shorter ones: detail is dearer than noise.
    rungs = RUNGS[:, None, None, None]
    weights = (belief * 2 ** (-rungs / 2)) ** 3
    local = interpolated(jnp.sum(rungs * weights, 0) / weights.sum(0), 2)
    local = jnp.minimum(local + jnp.log2(data.holding) / (2 * prior.hurst + 2), jnp.log2(jnp.float32(longest)))
    local = jnp.minimum(local, prior.local + 1.5)  # or a flow on the edge of resolution could come and go by turns
    chosen = prior._replace(divergence_free=prior.divergence_free & ~diverges, local=_eased(local, data))

    before, after = (data.overlap * 4.0**-one.local * _kinds(one) for one in (prior, chosen))
    length = jnp.sqrt(
        (data.overlap.sum() + 1e-20) / (jnp.sum(data.overlap * 4.0**-local * _kinds(chosen), (1, 2)).max() + 1e-20)
    )
    shortened = jnp.max(data.overlap * _kinds(chosen) * (prior.local - chosen.local))
    settled = (abs(after - before).sum() <= _SETTLED * after.sum()) & (shortened < _SETTLED_HERE) & ~diverges
    # The smoother meets one length exactly, and reaches no finer than the lowest of that length's octaves. A smooth
    # flow loses little between two octaves, and may hide a fine feature.
    exact = jnp.where(length < 4 * FINEST, jnp.maximum(length, 1.01 * FINEST), 1.3 * FINEST)
    return Verdict(chosen._replace(smoothing=exact), length, settled)


def _kinds(prior: Prior) -> Array:
    return jnp.stack([True, jnp.logical_not(prior.divergence_free)])[:, None, None]


def _gains(level: Level, data: Linearised, modes: Array, prior: Prior) -> Array:
    """`(band, kind, y, x)` over cells: by how many variances of the noise the error falls if the band is let in."""
    half, cells = level.half_basis, Basis.of(data.share.shape)
    lengths = 2 ** RUNGS[:-1, None, None, None]
    passed = response(lengths, half.length / 2, prior.hurst) * (half.length > 0)
    passed = jnp.concatenate([passed, 0 * passed[:1]])
    filters = jnp.sqrt(jnp.maximum((1 - passed[1:]) ** 2 - (1 - passed[:-1]) ** 2, 0))
    force, flow = resized(jnp.stack([level.basis.to_modes(data.force), modes]), half.shape)

    # Forces are summed as far as their noise is alike before they are squared. Further would take in the band itself.
    least, factor = np.array([[0.8, 2], [0.25, 1.2]], np.float32)[..., None, None, None]
    beyond, freed = jnp.maximum(factor * data.correlation - least**2, 0), jnp.sum(_kinds(prior) * 4.0**-prior.local, 0)
    # A fit takes up the noise that is as coarse as itself. Unless that is put back, each round would ask for more.
    scatters = scatter(half, force, jnp.sqrt(least**2 + beyond)) * (1 + 2 * beyond * freed)
    # A wave that towers over that noise is also a cause of it, through the gaps between particles, so it counts twice.
    force *= jnp.where(abs(force) ** 2 > _TOWERING * scatters[1].mean(), 2**0.5, 1)

    # Whatever the fit has taken up of a band is put back, so that the verdict does not depend on the last.
    cover = spread(data.overlap, 1.5 * lengths).clip(0, 1)
    holding = cover * data.holding / (1 + _PATCHY * freed)
    fine, coarse = np.s_[:_FINE_BANDS], np.s_[_FINE_BANDS:]
    on_half = half.fields(filters[fine] * force) + on_pixels(holding[fine], 2) * half.fields(filters[fine] * flow)
    on_cells = cells.fields(filters[coarse] * force) + holding[coarse] * cells.fields(filters[coarse] * flow)
    energy = jnp.concatenate([pooled(on_half**2, 2), on_cells**2])
    freedom = in_a_cell(half, passed[:-1] - passed[1:])

    scatters = jnp.repeat(scatters, np.array([_FINE_BANDS, len(lengths) - _FINE_BANDS]), 0)
    # Noise may be redder than that shows, so a band must also stand out from those an octave finer.
    levels = energy / freedom
    finer = jnp.concatenate([0 * levels[:6], (levels[3:-3] + levels[4:-2]) / 2])
    redness = finer.sum((2, 3), keepdims=True) / (scatters.sum((2, 3), keepdims=True) + 1e-20)
    reach = jnp.hypot(WINDOW / 2, 1.5 * lengths)
    scale = cover / jnp.maximum(spread(data.overlap, reach, 2.5), 1e-3)
    noise, finer = scale * spread(jnp.stack([scatters, finer]), reach, 2.5)
    # Each kind holds some of its own signal, so both are averaged. But a lost particle seems to be a small sink.
    sinks = np.outer(np.arange(len(lengths)) < _FINE_BANDS - 1, [False, True])[..., None, None]
    noise = jnp.maximum(noise.mean(1, keepdims=True), sinks * noise)
    noise = jnp.maximum(noise, _ENOUGH * jnp.minimum(finer, redness * noise))
    # No single particle is evidence, however bright.
    own = spread(scatters.mean(1, keepdims=True), jnp.hypot(2, 1.7 * lengths))
    noise = jnp.maximum(noise, _ENOUGH * own) + 1e-3 * scatters.mean() + 1e-12
    return cover * (energy / noise - _WORTHWHILE * freedom)


def in_a_cell(half: Basis, values: Array) -> Array:
    """The sum of `values` over the wave vectors of the grid of half the size, for each cell."""
    return (CELL // 2) ** 2 * jnp.sum(values * half.scale**2, (-2, -1), keepdims=True)


def scatter(half: Basis, force: Array, width: Any) -> Array:
    """For each kind of mode and each cell, the white noise that has as much energy under a blur of `width` pixels."""
    gain = jnp.exp(-0.5 * (width * half.length / 2) ** 2) * (half.length > 0)
    return pooled(half.fields(gain * force) ** 2, 2) / in_a_cell(half, gain**2)


def _cascade(evidence: Array) -> Array:
    """The probability of each length `(length, kind, y, x)`, given the log evidence of each place for it.

    These are the two sweeps of a hidden Markov tree. A part belongs to the four nearest larger parts by shares, so that
    no seams show.
    """
    count = len(evidence)
    changes = _DRIFT * (np.eye(count, k=1) + np.eye(count, k=-1)) + _JUMP / count
    changes = (changes + np.diag(1 - changes.sum(1))).astype(np.float32)

    def mixed(values: Array) -> Array:
        return jnp.einsum("rs,skyx->rkyx", changes, values, precision="highest")

    levels = []
    while max(evidence.shape[2:]) > 1:
        likelihood = jnp.exp(jnp.maximum(evidence - evidence.max(0), -60))
        marginal, shares = mixed(likelihood), [_shares(side) for side in evidence.shape[2:]]
        levels.append((likelihood, marginal, shares))
        evidence = jnp.einsum("rkyx,yi,xj->rkij", jnp.log(marginal), *shares, precision="highest")
    belief = jax.nn.softmax(evidence, 0)
    for likelihood, marginal, shares in levels[::-1]:
        belief = likelihood * mixed(jnp.einsum("rkij,yi,xj->rkyx", belief, *shares, precision="highest") / marginal)
    return belief


def _shares(count: int) -> np.ndarray:
    """Along one axis, how much each part belongs to each of those twice as large."""
    larger = (count + 1) // 2
    places = ((np.arange(count) + 0.5) * larger / count - 0.5).clip(0, larger - 1)
    return np.maximum(1 - abs(places[:, None] - np.arange(larger)), 0).astype(np.float32)
