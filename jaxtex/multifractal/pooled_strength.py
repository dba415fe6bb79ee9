"""Choose the strengths of the pooling prior by cross-validation, on patches that do not overlap."""

import math

import numpy as np

from jaxtex.multifractal.pooled_model import Pool, find_mode

_CANDIDATES = 4.0 ** np.arange(-3, 5)  # in units of a patch's weight
_FOLDS = 5
_TIE = 1.0  # in held-out log-likelihood; the stronger prior wins it
_ENOUGH_HELD_OUT = 2000  # patches; a large map needs only one fold
_FEWEST_DIFFERENCES = 12  # that show whether two layers share their errors


def choose_strengths(pool: Pool) -> tuple[np.ndarray, float]:
    """A strength for each axis, and the power of the posterior.

    Bands of one scene share their errors, so each predicts the others too well. The strength in space is therefore
    judged by holding out a place in every layer at once.
    """
    shape, unit = pool.excess.shape, np.median(pool.weights[pool.weights > 0])
    index = np.indices(shape, sparse=True)
    by_place = np.broadcast_to(index[-1] + 2 * index[-2], shape)
    layered = [axis for axis in range(len(shape) - 2) if shape[axis] > 1]
    strengths = np.full(len(shape), unit * _CANDIDATES[0])
    searches = [([-2, -1], by_place)]
    if layered:
        searches += [([axis], by_place + sum(index[:-2])) for axis in layered] + searches
    for axes, labels in searches:
        strengths[axes] = _best(pool._replace(strengths=strengths), axes, unit * _CANDIDATES, labels % _FOLDS)
    repeats = 1.0
    for axis in layered:
        pooled_layers = min(shape[axis], math.sqrt(1 + 4 * strengths[axis] / unit))
        repeats *= 1 + (pooled_layers - 1) * _error_correlation(pool, axis)
    return strengths, 1 / repeats


def _best(pool: Pool, axes: list[int], candidates: np.ndarray, folds: np.ndarray) -> float:
    count = min(_FOLDS, math.ceil(_FOLDS * _ENOUGH_HELD_OUT / np.count_nonzero(pool.weights)))
    held_out = [np.where(folds == fold, pool.weights, 0) for fold in range(count)]
    trials = [(held, pool._replace(weights=pool.weights - held)) for held in held_out]
    trials = [(held, rest) for held, rest in trials if held.any() and rest.weights.any()]
    starts, scores = [pool.start] * len(trials), []
    for candidate in candidates:
        strengths = np.array(pool.strengths)
        strengths[axes] = candidate
        starts = [
            find_mode(rest._replace(start=start, strengths=strengths)).position
            for (_, rest), start in zip(trials, starts, strict=True)
        ]
        scores.append(sum(float((held * pool.misfit(x)).sum()) for (held, _), x in zip(trials, starts, strict=True)))
        if len(scores) - np.argmin(scores) > 2:  # two steps past the best; stronger priors are slow to solve
            break
    return candidates[np.flatnonzero(np.less_equal(scores, min(scores) + _TIE))[-1]]


def _error_correlation(pool: Pool, axis: int) -> float:
    """Between successive layers, from the signs of the differences between neighbours, which few edges decide."""
    values = np.moveaxis(np.where(pool.weights > 0, pool.excess, np.nan), axis, 0)
    signs = [np.sign(np.diff(values, axis=direction)) for direction in (-2, -1)]
    products = np.concatenate([(sign[1:] * sign[:-1]).ravel() for sign in signs])
    products = products[np.isfinite(products)]
    return max(math.sin(math.pi / 2 * products.mean()), 0) if len(products) >= _FEWEST_DIFFERENCES else 1.0
