"""How noisy the data term is, read off the force that is left over at a fit."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from jaxtex.flow.fitting.solvers import Problem, linearise
from jaxtex.flow.frames.filters import filtered, gaussian_gain, pooled, smoothed
from jaxtex.flow.frames.matching import Match
from jaxtex.flow.modes import Basis, Prior

_PARTICLE = 2.0  # pixels over which forces are summed before they are squared: a particle pulls as one
_LEAST_SHARED = 0.2  # error bars are divided by the share, so it must stay clear of 0
_LOCAL_WEIGHT = 50  # of a local mean over the overall one, which then counts only where there are no data
_MISJUDGED, _SIGMAS = 2.0, 4.0  # by so much may the noise be misjudged, and then exceeded by chance
_LOST_ENERGY = 0.005  # of that of the fluctuations


class Linearised(NamedTuple):
    curvature: np.ndarray
    force: np.ndarray
    scatter: np.ndarray  # for each cell, the variance that it adds to a sum of forces, both components together
    information: np.ndarray  # for each cell, the trace of its curvature
    holding: np.ndarray  # for each cell, the part of that which holds the flow in place

    @classmethod
    def at(cls, problem: Problem, matched: Match, prior: Prior) -> "Linearised":
        curvature, force = map(np.asarray, linearise(problem, matched))
        gain, basis = gaussian_gain(force.shape, _PARTICLE), problem.level.basis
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
