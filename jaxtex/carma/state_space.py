"""One axis as a sampled linear system, of any order and without finding roots, and its Kalman filter.

The filter runs down the columns, then along the rows, and gives the exact likelihood in time linear in the pixels.
Lengths are in pixels.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtex.carma.model import Axis, Model

_DOUBLINGS = 30  # over 2⁻³⁰ of a pixel, two terms of a series are exact in float64


class System(NamedTuple):
    """state[n + 1] = transition @ state[n] + noise, and pixel[n] = readout @ state[n]."""

    transition: Float[Array, "state state"]
    noise: Float[Array, "state state"]
    readout: Float[Array, " state"]
    stationary: Float[Array, "state state"]


def product(left: Array, right: Array) -> Array:
    """`left @ right` for tiny matrices. XLA fuses this form, and no device lowers its precision."""
    return (left[:, :, None] * right).sum(1)


def scan(advance: Any, start: Any, inputs: Any = None, length: int | None = None) -> Any:
    """`jax.lax.scan` for tiny steps, whose gradient compiles faster if it recomputes them than if it stores them."""
    return jax.lax.scan(jax.checkpoint(advance, prevent_cse=False), start, inputs, length)


def take(values: Array, indices: np.ndarray) -> Array:
    """`values[indices]`, with 0 outside. The gradient of plain indexing is a scatter, which is slow to compile."""
    return (values * (indices[..., None] == np.arange(len(values)))).sum(-1)


def polynomial(roots: Array, length: int) -> Array:
    """The first `length` coefficients of Π (s − root), lowest power first."""
    coefficients = jnp.zeros(length, roots.dtype).at[0].set(1)
    for root in roots:
        coefficients = jnp.pad(coefficients[:-1], (1, 0)) - root * coefficients
    return coefficients.real


def discretise(denominator: Array, numerator: Array, aperture: Array | float | None = None) -> System:
    """Sample b(s) / a(s) at unit step. Both hold p coefficients, lowest first; a(s) is monic and omits its 1.

    With `aperture` = 1, a pixel is the mean over its width, which one more state integrates. `aperture` = 0 carries
    that state and ignores it, so that one compiled function serves both cameras.
    """
    order, dtype = len(denominator), denominator.dtype
    identity = np.eye(order, dtype=dtype)
    drift = jnp.vstack([identity[1:], -denominator])
    stationary = _stationary(denominator)
    if aperture is None:
        transition, noise = _integrate(drift, identity[-1])
        return System(transition, noise, numerator, stationary)
    extended = jnp.pad(jnp.vstack([drift, numerator]), ((0, 0), (0, 1)))
    transition, noise = _integrate(extended, np.pad(identity[-1], (0, 1)))
    transition = transition * (np.arange(order + 1) < order)  # each pixel starts its integral anew
    stationary = _carry(transition, jnp.pad(stationary, (0, 1))) + noise
    return System(transition, noise, jnp.append((1 - aperture) * numerator, aperture).astype(dtype), stationary)


def axis_system(axis: Axis, step: Any, aperture: bool, dtype: Any) -> System:
    poles, zeros = (jnp.asarray(roots) * step for roots in (axis.poles, axis.zeros))
    coefficients = (polynomial(roots, len(poles)).astype(dtype) for roots in (poles, zeros))
    return discretise(next(coefficients), next(coefficients), 1.0 if aperture else None)


def log_unit_ratio(orders: Any, steps: Any, numbers: Any) -> Any:
    """ln of the intensity with lengths in pixels over that with lengths in the unit of `steps`."""
    return sum((2 * (p - q) - 1) * numbers.log(step) for (p, q), step in zip(orders, steps, strict=True))


def in_pixels(model: Model, steps: Any, aperture: bool, dtype: Any) -> tuple[System, System, Array]:
    """The systems of both axes, and the intensity that goes with them."""
    y, x = (axis_system(axis, step, aperture, dtype) for axis, step in zip((model.y, model.x), steps, strict=True))
    intensity = jnp.exp(jnp.log(model.intensity) + log_unit_ratio((model.y.order, model.x.order), steps, jnp))
    return y, x, intensity.astype(dtype)


def autocovariance(system: System, length: int) -> Float[Array, " length"]:
    def advance(column: Array, _: None) -> tuple[Array, Array]:
        return (system.transition * column).sum(1), (system.readout * column).sum()

    return scan(advance, (system.stationary * system.readout).sum(1), length=length)[1]


def kalman_gains(system: System, length: int) -> tuple[Float[Array, "length state"], Float[Array, " length"]]:
    """The gain and the variance of the prediction error at each pixel. Neither depends on the data."""

    def advance(covariance: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        column = (covariance * system.readout).sum(1)
        variance = (system.readout * column).sum()
        gain = (system.transition * column).sum(1) / variance
        return _carry(system.transition - jnp.outer(gain, system.readout), covariance) + system.noise, (gain, variance)

    return scan(advance, system.stationary, length=length)[1]


def _carry(transition: Array, covariance: Array) -> Array:
    return product(product(transition, covariance), transition.T)


def _stationary(denominator: Array) -> Array:
    """P with A P + P A' = −e e'. The states are derivatives, so P_ij is ± the variance of state (i + j) / 2, or 0.

    Those p variances solve a system with the Hurwitz matrix of a(s). Its pivots are positive for a stable model, so
    plain elimination is safe.
    """
    order = len(denominator)
    rows, columns = np.indices((order, order))
    signs = (1 - 2 * ((rows + columns) % 2)).astype(denominator.dtype)
    hurwitz = signs * take(jnp.append(denominator, 1), 2 * columns - rows)
    identity = np.eye(order, dtype=denominator.dtype)

    def eliminate(table: Array, pivot: Array) -> tuple[Array, None]:
        row, column = (pivot[:, None] * table).sum(0), (table[:, :-1] * pivot).sum(1)
        row = row / (pivot * column).sum()
        return table * (1 - pivot[:, None]) + jnp.outer(pivot - column * (1 - pivot), row), None

    variances = scan(eliminate, jnp.hstack([hurwitz, identity[:, -1:] / 2]), identity)[0][:, -1]
    return take(variances, (rows + columns) // 2) * np.array([1, 0, -1, 0], denominator.dtype)[(rows - columns) % 4]


def _integrate(drift: Array, entry: np.ndarray) -> tuple[Array, Array]:
    """e^A and ∫ e^{At} e e' e^{A't} dt over one pixel, by doubling a tiny step. Nothing in it is subtracted."""
    tiny = 2.0**-_DOUBLINGS
    identity = jnp.eye(len(drift), dtype=drift.dtype)
    midway = tiny / 2 * (drift * entry).sum(1) + entry

    def double(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        change, noise = pair
        return (2 * change + product(change, change), noise + _carry(identity + change, noise)), None

    start = tiny * drift + product(tiny * drift, tiny * drift) / 2, tiny * jnp.outer(midway, midway)
    (change, noise), _ = scan(double, start, length=_DOUBLINGS)
    return identity + change, noise


class Terms(NamedTuple):
    """−2 ln L = log_determinant + pixel_count ln(2π σ²) + quadratic / σ², with the first and last taken at σ² = 1."""

    log_determinant: Array
    quadratic: Array
    pixel_count: Array | int

    def log_likelihood(self, intensity: Array) -> Array:
        return (
            -(self.log_determinant + self.pixel_count * jnp.log(2 * jnp.pi * intensity) + self.quadratic / intensity)
            / 2
        )

    @property
    def best_intensity(self) -> Array:
        return self.quadratic / self.pixel_count


def prediction_errors(transition: Array, readout: Array, gains: Array, image: Array) -> Float[Array, "y x"]:
    """Filter every column from rest, with one gain for each row."""

    def advance(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        gain, row = inputs
        error = row - (readout[:, None] * state).sum(0)
        return product(transition, state) + gain[:, None] * error, error

    return jax.lax.scan(advance, jnp.zeros((len(readout), image.shape[1]), image.dtype), (gains, image))[1]


def whiten(y: System, x: System, image: Array) -> tuple[Float[Array, "y x"], Float[Array, "y x"]]:
    """Residuals that are white with variance σ² under the model, and ln of the variance each was divided by."""
    logs = []
    for system in (y, x):
        gains, variances = kalman_gains(system, len(image))
        image = (prediction_errors(system.transition, system.readout, gains, image) * variances[:, None] ** -0.5).T
        logs.append(jnp.log(variances))
    return image, logs[0][:, None] + logs[1]


def colour(y: System, x: System, white: Array) -> Float[Array, "y x"]:
    """The inverse of `whiten`: L_y Z L_x', with L the Cholesky factor of each axis."""
    for system in (y, x):
        gains, variances = kalman_gains(system, len(white))

        def advance(state: Array, inputs: tuple[Array, Array], system: System = system) -> tuple[Array, Array]:
            gain, error = inputs
            row = (system.readout[:, None] * state).sum(0) + error
            return product(system.transition, state) + gain[:, None] * error, row

        rest = jnp.zeros((len(system.readout), white.shape[1]), white.dtype)
        white = jax.lax.scan(advance, rest, (gains, white * variances[:, None] ** 0.5))[1].T
    return white


def exact_terms(y: System, x: System, image: Array) -> Terms:
    residuals, logs = whiten(y, x, image)
    return Terms(logs.sum(), (residuals**2).sum(), image.size)
