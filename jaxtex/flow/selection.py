"""Choose the smoothing, and whether the flow is divergence-free, by how well they predict held-out pixels."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtex.flow.likelihood import loss
from jaxtex.flow.matching import Match, match
from jaxtex.flow.modes import Prior
from jaxtex.flow.solvers import Effort, Problem, Solver

LADDER = (0.85, 1.1, 1.4, 1.8, 2.4, 3.2, 4.5, 6.3, 9.0, 13.0, 18.0, 25.0)
_FIRST_RUNG = LADDER.index(3.2)
_BLOCK = 8  # wider than a particle, whose pixels would otherwise give each other away
_HIDDEN_SHARE = 0.15
_PLASTIC = 1.324717957  # its powers give an even lattice in two dimensions
_EFFORT = Effort(steps=3, tolerance=0.03, iterations=8)


class Trial(NamedTuple):
    error: float
    prior: Prior
    modes: Array


def choose(
    problem: Problem, starts: Mapping[bool, Array], smoothing: float | None, hurst: float, solver: Solver
) -> tuple[Prior, Array]:
    """The best prior and its modes. `starts` has the modes to start from for each candidate of `divergence_free`."""
    visible, scored = _split(problem.level.shape)
    training = problem._replace(visible=jnp.asarray(visible))
    # Every trial is scored on the same pixels.
    overlaps = [np.asarray(match(problem.level, modes).overlap) for modes in starts.values()]
    held_out = scored * np.min(overlaps, axis=0)

    def attempt(prior: Prior, start: Array) -> Trial:
        modes, _ = solver(training, start, prior, _EFFORT)
        return Trial(float(_error(match(problem.level, modes), held_out, problem.outlier_scale)), prior, modes)

    def walk(divergence_free: bool, rung: int) -> Trial:
        best = attempt(Prior(smoothing or LADDER[rung], hurst, divergence_free), starts[divergence_free])
        for ladder in () if smoothing else (LADDER[:rung][::-1], LADDER[rung + 1 :]):
            for length in ladder:
                trial = attempt(best.prior._replace(smoothing=length), best.modes)
                if not trial.error < best.error:
                    break
                best = trial
            if best.prior.smoothing != LADDER[rung]:
                break
        return best

    winners: list[Trial] = []
    for divergence_free in starts:
        rung = LADDER.index(winners[0].prior.smoothing) if winners and not smoothing else _FIRST_RUNG
        winners.append(walk(divergence_free, rung))
    _, prior, modes = min(winners, key=lambda trial: trial.error)
    return prior, modes


def _split(shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The pixels to fit and those to score. Hidden blocks lie on a lattice, so that they never merge into holes."""
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    hidden = (rows // _BLOCK * _PLASTIC**-1 + columns // _BLOCK * _PLASTIC**-2) % 1 < _HIDDEN_SHARE
    # The rim of a block is not scored: the blur lets the fitted pixels see it.
    inner = ((rows + 1) % _BLOCK > 1) & ((columns + 1) % _BLOCK > 1)
    return (~hidden).astype(np.float32), hidden & inner


@jax.jit
def _error(matched: Match, weight: Array, outlier_scale: float) -> Array:
    return jnp.sum(weight * loss((matched.frames[1] - matched.frames[0]) / matched.contrast, outlier_scale))
