"""The exact likelihood in time linear in the pixels: a Kalman filter down the columns, then along the rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtex.carma.likelihood.state_space import System, kalman_gains, product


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
