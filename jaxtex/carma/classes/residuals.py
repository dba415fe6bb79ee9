"""What linear prediction leaves of a texture: whether any Gaussian model fits it, and whether a given one does."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from jaxtex.carma.classes.examples import Example, centre_of
from jaxtex.carma.model import Axis, Model
from jaxtex.carma.resampling.kriging import covariance

_LAGS = [(y, x) for y in range(3) for x in range(-2, 3) if (y, x) > (0, 0)]  # one of each opposite pair
_STRIPS = 3  # of each example, so that a single one can show that it varies
_TAPS = 8  # of the whitening filters
_ERRORS = 4  # standard errors that chance is allowed
_SKEWNESS, _KURTOSIS = 0.03, 0.05  # that matter to no likelihood; most photographs have ten times as much
_HEAVY_TAILS = 0.5  # an excess kurtosis that no Gaussian class has
_SPREAD = 0.01  # log-likelihood for each pixel that a strip gains from a predictor of its own
_MISFIT = 0.03  # the same, that an image may gain over its class's model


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
