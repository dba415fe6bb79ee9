"""Choose the strengths of the pooling prior by Stein's unbiased estimate of risk, on patches that do not overlap.

    risk = deviance + 2 × (degrees of freedom)

The degrees of freedom are how far the fit follows a small random change of the data. Cross-validation would not do:
it flattens a map whose patches truly differ at random, since no neighbour predicts them.
"""

import math

import numpy as np

from jaxtex.multifractal.pooling.model import Pool, find_mode

_CANDIDATES = 4.0 ** np.arange(-4, 5)  # in units of a patch's weight
_DISPERSION = 1.3  # the weights fit a random walk; other textures scatter more
_NUDGE = 0.3  # standard errors
_ENOUGH_NUDGED, _MOST_NUDGES = 2000, 6  # patches in all; a large map needs only one nudge
_TIE = 1.0  # in the risk; the stronger prior wins it
_FEWEST_DIFFERENCES = 12  # that show whether two layers share their errors


def choose_strengths(pool: Pool) -> tuple[np.ndarray, float]:
    """A strength for each axis, and the power of the posterior, which allows for layers that share their errors."""
    shape, unit = pool.excess.shape, np.median(pool.weights[pool.weights > 0])
    correlations = {axis: _error_correlation(pool, axis) for axis in range(len(shape) - 2) if shape[axis] > 1}
    count = min(_MOST_NUDGES, math.ceil(_ENOUGH_NUDGED / np.count_nonzero(pool.weights)))
    nudges = np.random.default_rng(0).normal(size=(count, *shape))
    for axis, correlation in correlations.items():
        shared, common = correlation or 0, nudges.mean(axis + 1, keepdims=True)
        nudges = math.sqrt(1 - shared) * (nudges - common) + math.sqrt(1 + (shape[axis] - 1) * shared) * common

    strengths, space = np.full(len(shape), unit * _CANDIDATES[0]), [-2, -1]
    for axes in [space, *([axis] for axis in correlations), space] if correlations else [space]:
        strengths[axes] = _best(pool._replace(strengths=strengths), axes, unit * _CANDIDATES, nudges)
    repeats = 1.0
    for axis, correlation in correlations.items():
        pooled_layers = min(shape[axis], math.sqrt(1 + 4 * strengths[axis] / unit))
        repeats *= 1 + (pooled_layers - 1) * (1 if correlation is None else correlation)  # when unknown, the worst
    return strengths, 1 / repeats


def _best(pool: Pool, axes: list[int], candidates: np.ndarray, nudges: np.ndarray) -> float:
    precision = np.sqrt(pool.weights)
    nudged = pool.excess * np.exp(_NUDGE * nudges / np.where(precision > 0, precision, 1))
    risks, best = [], candidates[0]
    for candidate in candidates:
        strengths = np.array(pool.strengths)
        strengths[axes] = candidate
        pool = pool._replace(strengths=strengths)
        pool = pool._replace(start=np.asarray(find_mode(pool).position))
        moves = np.array([find_mode(pool._replace(excess=excess)).position for excess in nudged]) - pool.start
        freedom = (moves * precision * nudges).sum() / (_NUDGE * len(nudges))
        risks.append(2 * float((pool.weights * pool.misfit(pool.start)).sum()) + 2 * _DISPERSION * freedom)
        if risks[-1] <= min(risks) + _TIE:
            best = candidate
        elif candidate > 4 * best:  # two steps past the best; stronger priors are slow to solve
            break
    return best


def _error_correlation(pool: Pool, axis: int) -> float | None:
    """Between successive layers, from the signs of the differences between neighbours, which few edges decide."""
    values = np.moveaxis(np.where(pool.weights > 0, pool.excess, np.nan), axis, 0)
    signs = [np.sign(np.diff(values, axis=direction)) for direction in (-2, -1)]
    products = np.concatenate([(sign[1:] * sign[:-1]).ravel() for sign in signs])
    products = products[np.isfinite(products)]
    return max(math.sin(math.pi / 2 * products.mean()), 0) if len(products) >= _FEWEST_DIFFERENCES else None
