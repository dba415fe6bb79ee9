"""The paper's approximate likelihood, equation (14): one fixed whitening filter for each axis, started from rest."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtex.carma.likelihood.kalman import Terms, prediction_errors
from jaxtex.carma.likelihood.state_space import System, product

_NEWTON_STEPS = 40  # convergence is only linear for a zero near the unit circle


class Arma(NamedTuple):
    """The sampled axis as a discrete ARMA process. Its whitening filter is α(z) / (σ_d β(z))."""

    alpha: Float[Array, " state+1"]
    beta: Float[Array, " state+1"]
    innovation_variance: Float[Array, ""]


def discrete_arma(system: System) -> Arma:
    size = len(system.readout)
    identity = jnp.eye(size, dtype=system.readout.dtype)
    alpha, adjugate, taps = [identity[0, 0]], identity, []
    for degree in range(1, size + 1):  # Faddeev-LeVerrier
        taps.append((system.readout[:, None] * adjugate).sum(0))
        adjugate = product(system.transition, adjugate)
        alpha.append(-jnp.trace(adjugate) / degree)
        adjugate = adjugate + alpha[-1] * identity
    moving_average = product(product(jnp.stack(taps), system.noise), jnp.stack(taps).T)
    factor = _minimum_phase(jnp.stack([jnp.trace(moving_average, lag) for lag in range(size)]))
    return Arma(jnp.stack(alpha), jnp.pad(factor / factor[0], (0, 1)), factor[0] ** 2)


def kappa(arma: Arma) -> Float[Array, ""]:
    """Szegő's constant Σ n c_n², over the cepstrum c_n, in closed form."""
    poles, zeros = _companion(arma.alpha), _companion(arma.beta)
    products = jnp.stack([jnp.kron(poles, poles), jnp.kron(zeros, zeros), jnp.kron(poles, zeros)])
    logs = jnp.linalg.slogdet(jnp.eye(products.shape[-1], dtype=products.dtype) - products)[1]
    return 2 * logs[2] - logs[0] - logs[1]


def whitening_terms(y: System, x: System, image: Array, margin: Array | int) -> Terms:
    """Equation (14) when `margin` is 0. Otherwise its first rows and columns are left out, and κ with them."""
    height, width = image.shape
    count = (height - margin) * (width - margin)
    log_determinant = jnp.zeros((), image.dtype)
    for system in (y, x):
        arma, (length, lines) = discrete_arma(system), image.shape
        gains = jnp.broadcast_to((arma.beta - arma.alpha)[1:], (length, len(system.readout)))
        errors = prediction_errors(_companion(arma.alpha), jnp.zeros_like(gains[0]).at[0].set(1), gains, image)
        image = (errors * ((jnp.arange(length) >= margin) * arma.innovation_variance**-0.5)[:, None]).T
        log_determinant += count * jnp.log(arma.innovation_variance) + (margin == 0) * lines * kappa(arma)
    return Terms(log_determinant, (image**2).sum(), count)


def _companion(coefficients: Array) -> Array:
    return jnp.eye(len(coefficients) - 1, k=1, dtype=coefficients.dtype).at[:, 0].set(-coefficients[1:])


def _minimum_phase(covariances: Array) -> Array:
    """τ with Σ_j τ_j τ_{j+k} = γ_k, by Wilson's Newton method. Only its last steps need to be differentiated."""
    size = len(covariances)
    rows, columns = jnp.arange(size)[:, None], jnp.arange(size)

    def improve(factor: Array, target: Array, steps: int) -> Array:
        def newton(factor: Array, _: None) -> tuple[Array, None]:
            padded = jnp.pad(factor, (0, size))  # negative indices land in the padding too
            return factor / 2 + jnp.linalg.solve(padded[columns + rows] + padded[columns - rows], target), None

        return jax.lax.scan(newton, factor, length=steps)[0]

    fixed = jax.lax.stop_gradient(covariances)
    return improve(improve(jnp.zeros_like(fixed).at[0].set(fixed[0] ** 0.5), fixed, _NEWTON_STEPS), covariances, 2)
