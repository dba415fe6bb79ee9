"""The smooth flow that best fits a quadratic data term, and the choice of its prior."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from scipy import ndimage

from jaxtex.flow.fitting.linear import pull
from jaxtex.flow.modes import Basis, Prior

_ITERATIONS = 80  # at most, of conjugate gradients
_LADDER = tuple(round(2 ** (rung / 2), 2) for rung in range(11))  # 1 to 32 pixels
_FIRST_RUNG = 4  # 4 pixels
_POOLING = 1.5  # pixels over which the curvature is averaged before its negative part, which is noise, is dropped
_DAMPING = 0.03  # of the mean curvature. It shortens a step where the data are poor, and does not move the optimum


class Quadratic(NamedTuple):
    """½ δᵀ curvature δ − forceᵀ δ, for a change δ of the flow. `curvature` holds xx, xy and yy."""

    curvature: np.ndarray
    force: np.ndarray

    def at(self, change: np.ndarray) -> float:
        return float(np.sum(change * (pull(self.curvature, change) / 2 - self.force), dtype=float))

    def convex(self, overlap: np.ndarray) -> "Quadratic":
        xx, xy, yy = ndimage.gaussian_filter(self.curvature, _POOLING, mode="wrap", axes=(1, 2))
        middle, radius = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
        high, low = np.maximum(middle + radius, 0), np.maximum(middle - radius, 0)
        middle, share = (high + low) / 2 + _DAMPING * overlap, (high - low) / (2 * radius + 1e-20)
        return self._replace(
            curvature=np.stack([middle + share * (xx - yy) / 2, share * xy, middle - share * (xx - yy) / 2])
        )


def fitted(term: Quadratic, flow: np.ndarray, prior: Prior) -> np.ndarray:
    """The flow that minimises `term`, taken about `flow`, plus the prior. Its linear part goes unpenalised."""
    target = term.force + pull(term.curvature, flow)
    linear = _linear_part(term.curvature, target, prior.divergence_free)
    rest = (target - pull(term.curvature, linear)).astype(np.float32)
    return linear + np.asarray(_periodic_part(Basis.of(flow.shape), term.curvature.astype(np.float32), rest, prior))


def _linear_part(curvature: np.ndarray, target: np.ndarray, divergence_free: bool) -> np.ndarray:
    y, x = np.indices(target.shape[1:], np.float32) / max(target.shape) - 0.5
    one, zero = np.ones_like(x), np.zeros_like(x)
    flows = np.array([(one, zero), (zero, one), (y, zero), (zero, x), (x, -y), (x, y)][: 6 - divergence_free])
    flat = flows.reshape(len(flows), -1)
    normal = np.array([flat @ pull(curvature, flow).ravel() for flow in flows], float)
    return np.tensordot(np.linalg.lstsq(normal, flat @ target.ravel(), rcond=1e-6)[0].astype(np.float32), flows, 1)


@jax.jit
def _periodic_part(basis: Basis, curvature: Array, target: Array, prior: Prior) -> Array:
    stiffness = basis.stiffness(prior).astype(np.float32)
    scale = basis.freedom(prior) * jax.lax.rsqrt(1 + stiffness)

    def system(modes: Array) -> Array:
        return scale * basis.to_modes(pull(curvature, basis.to_flow(scale * modes))) + scale**2 * stiffness * modes

    modes, _ = jax.scipy.sparse.linalg.cg(system, scale * basis.to_modes(target), tol=1e-4, maxiter=_ITERATIONS)
    return basis.to_flow(scale * modes)


def best_prior(
    halves: Sequence[Quadratic],
    overlap: np.ndarray,
    flow: np.ndarray,
    given: tuple[float | None, bool | None],
    hurst: float,
) -> Prior:
    """The prior under which the flow of each half of the pairs best predicts the other half."""
    convex = [half.convex(overlap / 2) for half in halves]

    def error(divergence_free: bool, smoothing: float) -> float:
        flows = (fitted(term, flow, Prior(smoothing, hurst, divergence_free)) for term in convex)
        return sum(other.at(one - flow) for one, other in zip(flows, halves[::-1], strict=True))

    trials, rung = [], _FIRST_RUNG
    for divergence_free in (False, True) if given[1] is None else (given[1],):
        errors: dict[int, float] = {}
        error_at = partial(error, divergence_free)
        while given[0] is None and (
            new := [at for at in (rung - 1, rung, rung + 1) if at in range(len(_LADDER)) and at not in errors]
        ):
            errors |= {at: error_at(_LADDER[at]) for at in new}
            rung = min(errors, key=errors.__getitem__)
        smoothing = given[0] or _LADDER[rung]
        trials.append((errors[rung] if errors else error_at(smoothing), Prior(smoothing, hurst, divergence_free)))
    return min(trials, key=lambda trial: trial[0])[1]


def standard_deviations(folds: Sequence[Quadratic], whole: Quadratic, flow: np.ndarray, prior: Prior) -> np.ndarray:
    """From the scatter between groups of pairs, plus what the smoothing hides: the change when it is relaxed."""
    mean = whole.force / len(folds)
    scatter = sum(fitted(whole._replace(force=fold.force - mean), 0 * flow, prior) ** 2 for fold in folds)
    relaxed = prior._replace(smoothing=prior.smoothing / math.sqrt(2))
    variance = (
        scatter * len(folds) / (len(folds) - 1) + (fitted(whole, flow, relaxed) - fitted(whole, flow, prior)) ** 2
    )
    return np.sqrt(ndimage.gaussian_filter(variance, max(4, prior.smoothing), axes=(1, 2))).astype(np.float32)
