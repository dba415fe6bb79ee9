"""What the exact likelihood says of a fit: its value, its residuals, and the error of the fast path."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtex.carma.fitting.objective import Objective, Pixels, Tiles, evaluate, split
from jaxtex.carma.fitting.parameters import Structure, nugget_ratio, systems
from jaxtex.carma.likelihood import kalman, lags
from jaxtex.carma.likelihood.nugget import whiten_with_nugget
from jaxtex.data.status import Status

# One lag of each opposite pair: a small square, and further along the axes, where a separable model acts.
TESTED_LAGS = np.array(
    [(y, x) for y in range(8) for x in range(-3, 8) if (y, x) > (0, 0) and (max(y, abs(x)) <= 3 or y * x == 0)]
).T
_LEVEL = 1e-3  # of the test for whiteness: one sound fit in a thousand is flagged
_SPIKE = 7  # standard deviations, which no Gaussian image reaches
_MOST_CLUSTERING, _CLUSTERING_BY_CHANCE = 1.3, 8  # error bars are then 14% too short; chance falls with the root
_EXPECTED_ERROR, _ACTUAL_ERROR = 0.02, 0.5  # in −2 ln L


class Residuals(NamedTuple):
    """Numbers for one image, or arrays for several."""

    log_likelihood: Any
    pixel_count: Any
    p_value: Any  # of the portmanteau test for whiteness
    largest: Any  # squared, in units of the variance
    clustering: Any  # the mean product of neighbouring squares: the factor by which variances of estimates grow
    expected_lag_error: Any
    lag_error: Any

    @property
    def confirms_lag_sums(self) -> bool:
        return self.expected_lag_error < _EXPECTED_ERROR and self.lag_error < _ACTUAL_ERROR

    @property
    def flags(self) -> dict[Status, Any]:
        root = np.sqrt(self.pixel_count)
        return {
            Status.NOT_WHITE: np.logical_not(self.p_value >= _LEVEL),
            Status.OUTLIER: self.largest > np.maximum(_SPIKE**2, 3 * root),  # it alone moves the variance by two errors
            Status.POOR_FIT: self.clustering > _MOST_CLUSTERING + _CLUSTERING_BY_CHANCE / root,
        }

    @property
    def status(self) -> Status:
        return Status(sum(flag for flag, raised in self.flags.items() if raised))


def inspect(objective: Objective, vector: np.ndarray, exact: Pixels | Tiles) -> Residuals:
    sums = objective.data if isinstance(objective.data, lags.LagSums) else None
    value, correlations, *rest = jax.device_get(_inspect(vector, objective.layout.structure(shared=True), exact, sums))
    count = exact[0].size
    return Residuals(float(value), count, float(whiteness(correlations, count)), *map(float, rest))


def whiteness(correlations: np.ndarray, count: int) -> np.ndarray:
    """The p-value. The tail of χ² is a finite sum for an even number of lags, and SciPy is slow to import."""
    half = count * (correlations**2).sum(-1, keepdims=True) / 2
    terms = np.cumprod(half / np.arange(1, correlations.shape[-1] // 2), -1)
    return np.minimum(np.exp(np.log1p(terms.sum(-1)) - half[..., 0]), 1)


def residual_checks(residuals: Array, variance: Array) -> tuple[Array, Array, Array]:
    """Over (tile, y, x). The correlations at the tested lags, then `largest` and `clustering` of `Residuals`."""
    spectrum = jnp.fft.rfft2(residuals)
    covariances = jnp.fft.irfft2((spectrum.real**2 + spectrum.imag**2).sum(0), residuals.shape[1:])
    squares = residuals**2 / variance
    clustering = ((squares[:, 1:] * squares[:, :-1]).mean() + (squares[..., 1:] * squares[..., :-1]).mean()) / 2
    return covariances[*TESTED_LAGS] / covariances[0, 0], squares.max(), clustering


@jax.jit
def _inspect(
    vector: Array, structure: Structure, exact: Pixels | Tiles, sums: lags.LagSums | None
) -> tuple[Array, ...]:
    both = systems(vector, structure)
    if isinstance(exact, Tiles):
        residuals, logs = whiten_with_nugget(*split(both), nugget_ratio(vector, both), exact.tiles)
    else:
        residuals, logs = (values[None] for values in kalman.whiten(*split(both), exact.image))
    terms = kalman.Terms(logs.sum(), (residuals**2).sum(), residuals.size)
    value = terms.log_likelihood(terms.best_intensity)
    fast = terms if sums is None else evaluate(vector, structure, sums)[0]
    errors = fast.log_determinant - terms.log_determinant, 2 * (fast.log_likelihood(fast.best_intensity) - value)
    return value, *residual_checks(residuals, terms.best_intensity), *map(jnp.abs, errors)
