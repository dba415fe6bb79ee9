"""What the exact likelihood says of a fit: its value, its residuals, and the error of the fast path."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import chdtrc

from jaxtex.carma.fitting.objective import Objective, Pixels, Tiles, evaluate, split
from jaxtex.carma.fitting.parameters import Structure, nugget_ratio, systems
from jaxtex.carma.likelihood import kalman, lags
from jaxtex.carma.likelihood.nugget import whiten_with_nugget
from jaxtex.status import Status

# One lag of each opposite pair: a small square, and further along the axes, where a separable model acts.
_TESTED = np.array(
    [(y, x) for y in range(8) for x in range(-3, 8) if (y, x) > (0, 0) and (max(y, abs(x)) <= 3 or y * x == 0)]
).T
_LEVEL = 1e-3
_EXPECTED_ERROR, _ACTUAL_ERROR = 0.02, 0.5  # in −2 ln L


class Residuals(NamedTuple):
    log_likelihood: float
    pixel_count: int
    p_value: float  # of the portmanteau test for whiteness
    largest: float  # squared, in units of the variance
    clustering: float  # the mean product of neighbouring squares: the factor by which variances of estimates grow
    expected_lag_error: float
    lag_error: float

    @property
    def confirms_lag_sums(self) -> bool:
        return self.expected_lag_error < _EXPECTED_ERROR and self.lag_error < _ACTUAL_ERROR

    @property
    def status(self) -> Status:
        root = np.sqrt(self.pixel_count)
        flags = {
            Status.NOT_WHITE: not self.p_value >= _LEVEL,
            Status.OUTLIER: self.largest > max(49, 3 * root),  # it alone moves the variance by two standard errors
            Status.POOR_FIT: self.clustering > 1.3 + 8 / root,
        }
        return Status(sum(flag for flag, raised in flags.items() if raised))


def inspect(objective: Objective, vector: np.ndarray, exact: Pixels | Tiles) -> Residuals:
    sums = objective.data if isinstance(objective.data, lags.LagSums) else None
    value, correlations, *rest = jax.device_get(_inspect(vector, objective.layout.structure(shared=True), exact, sums))
    count = exact[0].size
    p_value = chdtrc(len(correlations), count * np.sum(correlations**2))
    return Residuals(float(value), count, float(p_value), *map(float, rest))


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
    covariances = jnp.fft.irfft2((jnp.abs(jnp.fft.rfft2(residuals)) ** 2).sum(0), residuals.shape[1:])
    squares = residuals**2 / terms.best_intensity
    clustering = ((squares[:, 1:] * squares[:, :-1]).mean() + (squares[..., 1:] * squares[..., :-1]).mean()) / 2
    return value, covariances[*_TESTED] / covariances[0, 0], squares.max(), clustering, *map(jnp.abs, errors)
