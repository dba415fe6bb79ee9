"""Gaussian classes: which are, the continuous models that stand for one, and whether an image fits them.

A true CARMA texture needs one model, whatever the step. Any other has other roots at other resolutions, so the examples
are also coarsened, and get a further model wherever the finer one no longer describes them.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from jaxtex.carma import lags
from jaxtex.carma.classes.examples import Example, centre_of
from jaxtex.carma.kriging import coarsen, covariance
from jaxtex.carma.model import Axis, Model
from jaxtex.carma.parameters import Options
from jaxtex.carma.search import Objective, quick_fit
from jaxtex.carma.state_space import in_pixels

_FACTORS = {False: (1, 2, 3, 4, 6, 8), True: (1, 1.2, 1.45, 1.7, 2, 2.5, 3, 3.5, 4, 5, 6, 8)}  # points cannot be split
_SAME_STEP = 0.05  # in ln step
_BLEND = np.log(1.25)  # a model may have been fitted to an alias, so it counts only this far below its own step
_TOLERANCE = 1e-5  # of the gradient for each pixel
_INSPECTED = 3  # examples whose residuals stand for all

_LAGS = [(y, x) for y in range(3) for x in range(-2, 3) if (y, x) > (0, 0)]  # one of each opposite pair
_STRIPS = 3  # of each example, so that a single one can show that it varies
_TAPS = 8  # of the whitening filters
_ERRORS = 4  # standard errors that chance is allowed
_SKEWNESS, _KURTOSIS = 0.03, 0.05  # that matter to no likelihood; most photographs have ten times as much
_HEAVY_TAILS = 0.5  # an excess kurtosis that no Gaussian class has
_SPREAD = 0.01  # log-likelihood for each pixel that a strip gains from a predictor of its own
_MISFIT = 0.03  # the same, that an image may gain over its class's model


class Reference(NamedTuple):
    """A model of unit intensity, with the step and the camera that it was fitted for."""

    model: Model
    steps: tuple[float, float]
    aperture: bool
    misfit: float | None  # that it leaves in the examples; files of format 1 do not know it


def train(examples: Sequence[Example], options: Options) -> list[Reference]:
    """For one camera, finest first. Examples of one step are pooled, since their lag sums add."""
    aperture = options.layout.aperture
    groups = defaultdict(list)
    for example in examples:
        for factor in _FACTORS[aperture]:
            if min(example.pixels.shape) // factor >= lags.SMALLEST_SIDE:
                logs = np.log(np.multiply(example.steps, factor))
                groups[tuple(np.round(logs / _SAME_STEP))].append((logs, example.pixels, factor))
    references: list[Reference] = []
    last = None
    for key in sorted(groups, key=sum):
        y, x = (float(f"{step:.12g}") for step in np.exp(np.mean([logs for logs, *_ in groups[key]], axis=0)))
        images = [coarsen(pixels, factor, aperture) for _, pixels, factor in groups[key]]
        pooled = jax.tree.map(lambda *parts: sum(parts), *(lags.lag_sums(image - image.mean()) for image in images))
        if last is not None and aperture:  # these factors lie close, so the last optimum is a good start
            objective = Objective(last[0].layout, pooled)
            point = objective.descend(last[1].vector, _TOLERANCE)
        else:
            objective, point = quick_fit(pooled, options)
        last = (objective, point) if np.isfinite(point.value) else None
        # Once the first model has failed, all are kept: a class with a stale one would lose to the others.
        known = score(references[0], (y, x), pooled) if len(references) == 1 else -np.inf
        if last is not None and objective.criterion(point) < -2 * known:
            fitted = objective.layout.model(point.vector, 1.0, (y, x))
            inspected = list(map(centre_of, images[:_INSPECTED]))
            left = [misfit(each) for each in whitened(inspected, fitted, (y, x), aperture)]
            references.append(Reference(Model(fitted.y, fitted.x), (y, x), aperture, float(np.mean(left))))
    return references


def blend(references: Sequence[Reference], steps: tuple[float, float], aperture: bool) -> list[tuple[float, Reference]]:
    """The one or two models of a camera that apply at `steps`, with weights that change smoothly, heaviest first."""
    own = [reference for reference in references if reference.aperture == aperture] or list(references)
    above = np.array([np.log(np.divide(reference.steps, steps)).mean() for reference in own])
    finer = int(np.flatnonzero(above <= 0).max(initial=0))
    if above[finer] >= 0 or finer + 1 == len(own):
        return [(1.0, own[finer])]
    weight = float(1 - above[finer + 1] / min(above[finer + 1] - above[finer], _BLEND))
    if weight <= 0:
        return [(1.0, own[finer])]
    return sorted([(1 - weight, own[finer]), (weight, own[finer + 1])], key=lambda pair: -pair[0])


def score(reference: Reference, steps: tuple[float, float], sums: lags.LagSums) -> float:
    """The log-likelihood at the best intensity."""
    value = float(_score(reference.model, steps, sums, reference.aperture))
    return value if np.isfinite(value) else -np.inf


@jax.jit(static_argnames="aperture")
def _score(model: Model, steps: Any, sums: lags.LagSums, aperture: bool) -> jax.Array:
    terms = lags.lag_terms(*lags.predictors(*in_pixels(model, steps, aperture, jnp.float64)[:2]), sums)
    return terms.log_likelihood(terms.best_intensity)


def is_gaussian(examples: Sequence[Example]) -> bool:
    """Whether the examples could be draws of one stationary Gaussian field. It need not be separable."""
    by_step: dict[tuple[float, float], list[np.ndarray]] = defaultdict(list)
    for example in examples:
        windows = sliding_window_view(centre_of(example.pixels), (3, 5))
        neighbours = windows.reshape(-1, 15)[:, : len(_LAGS) + 1]  # the last is the pixel that the others precede
        by_step[example.steps] += np.array_split(neighbours - neighbours.mean(0), _STRIPS)
    errors, gains = [], []
    for each in by_step.values():
        products = [neighbours.T @ neighbours for neighbours in each]
        shared = _predictor(np.sum(products, axis=0))
        for neighbours, own in zip(each, products, strict=True):
            error = neighbours @ _predictor(own)
            if not error.any():
                return False
            errors.append(error / error.std())
            gains.append(np.log(np.std(neighbours @ shared) / error.std()) - _chance(len(error)))
    pooled = np.concatenate(errors)
    squares = pooled**2
    return bool(
        abs(np.mean(squares * pooled)) < _SKEWNESS + _ERRORS * np.sqrt(6 / len(pooled))
        and np.mean(squares**2) - 3 < _KURTOSIS + _ERRORS * np.sqrt(24 / len(pooled))  # rounding makes light tails
        and np.mean(gains) < _SPREAD
    )


def whitened(
    images: Sequence[np.ndarray], model: Model, steps: tuple[float, float], aperture: bool
) -> list[np.ndarray]:
    """The prediction errors of each image, without its first rows and columns. Short filters soon forget a boundary."""
    errors = list(images)
    for axis, step in zip((model.y, model.x), steps, strict=True):
        count = min(_TAPS, min(map(len, errors)) // 4)
        known = covariance(
            Axis(axis.poles * step, axis.zeros * step), np.arange(count + 1.0), 1.0 if aperture else None
        )
        taps = np.append(-np.linalg.lstsq(linalg.toeplitz(known[:-1]), known[:0:-1], rcond=None)[0], 1)
        errors = [(sliding_window_view(each, count + 1, axis=0) @ taps).T for each in errors]
    return [each - each.mean() for each in errors]


def misfit(errors: np.ndarray, average: Callable[[np.ndarray], np.ndarray] = np.mean) -> Any:
    """Half the sum of squared correlations between neighbours: about the log-likelihood that each pixel loses."""
    variance = np.maximum(average(errors**2), np.finfo(errors.dtype).tiny)
    return sum((average(errors * np.roll(errors, lag, (0, 1))) / variance) ** 2 for lag in _LAGS) / 2


def surprise(errors: np.ndarray, of_examples: float) -> float:
    """Above 1 if the prediction errors are more correlated than the examples', or far from Gaussian."""
    tails = np.mean(errors**4) / max(np.mean(errors**2) ** 2, np.finfo(float).tiny) - 3
    allowed_tails = _HEAVY_TAILS + _ERRORS * np.sqrt(24 / errors.size)
    return float(max(misfit(errors) / allowed_misfit(of_examples, errors.size), tails / allowed_tails))


def allowed_misfit(of_examples: float, pixel_count: Any) -> Any:
    """A separable model leaves some correlation in most textures, so the examples' own sets the standard."""
    return 2 * of_examples + _MISFIT + _chance(pixel_count)


def _chance(pixel_count: Any) -> Any:
    """The most that as many needless coefficients as `_LAGS` gain for each pixel: χ² / 2n."""
    return (len(_LAGS) + _ERRORS * np.sqrt(2 * len(_LAGS))) / (2 * pixel_count)


def _predictor(products: np.ndarray) -> np.ndarray:
    return np.append(-np.linalg.lstsq(products[:-1, :-1], products[:-1, -1], rcond=None)[0], 1)
