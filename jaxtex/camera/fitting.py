"""Fit a model to binned powers, for a whole batch at once. The batch is the last axis, so every step vectorises."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

_FIRST_DAMPING, _EASING, _STIFFENING = 1e-2, 0.2, 10.0  # of Levenberg and Marquardt's method


class SpectrumFit(NamedTuple):
    parameters: Float[Array, "parameter batch ..."]
    covariance: Float[Array, "parameter parameter batch ..."]  # the inverse of the Fisher information and the prior's
    deviance: Float[Array, "batch ..."]  # twice the log-likelihood below a perfect fit, with the prior's share


def spectrum(log_level: ArrayLike, exponent: ArrayLike, blur: ArrayLike, floor: ArrayLike, k: ArrayLike) -> Array:
    """A k^−β exp(−b k²) + σ², with k in radians a pixel. A Gaussian blur has the variance b, and white noise σ²."""
    return jnp.exp(log_level - exponent * jnp.log(k) - blur * jnp.square(k)) + floor


def fit_spectrum(
    expected: Callable[[Array], Array],
    powers: Float[Array, "bin batch ..."],
    weights: Float[Array, "bin batch ..."],
    start: Float[Array, "parameter batch ..."],
    *,
    prior_mean: ArrayLike = 0.0,
    prior_precision: ArrayLike = 0.0,
    lower: ArrayLike = -jnp.inf,
    upper: ArrayLike = jnp.inf,
    steps: int = 12,
) -> SpectrumFit:
    """The mode of the posterior, by damped Fisher scoring inside a box.

    Each power is gamma distributed, with its weight for the shape (half its real coefficients) and the mean
    `expected(parameters)`, over (bin, batch). The Gaussian prior and the bounds broadcast against `start`. Equal bounds
    hold a parameter fixed, and give it no variance.
    """
    mean, precision, lower, upper = (
        jnp.broadcast_to(jnp.asarray(value, start.dtype), start.shape)
        for value in (prior_mean, prior_precision, lower, upper)
    )
    identity = np.eye(len(start), dtype=start.dtype).reshape(len(start), len(start), *[1] * (start.ndim - 1))

    def linearise(parameters: Array) -> tuple[Array, Array, Array]:
        model, along = jax.linearize(expected, parameters)
        slopes = jax.vmap(along)(jnp.broadcast_to(identity, (len(start), *start.shape))) / model
        ratios, offsets = jnp.where(weights > 0, powers / model, 1), parameters - mean
        deviance = 2 * (weights * (ratios - 1 - jnp.log(ratios))).sum(0) + (precision * offsets**2).sum(0)
        score = (slopes * (weights * (ratios - 1))).sum(1) - precision * offsets
        return deviance, score, (slopes[:, None] * (slopes * weights)).sum(2) + identity * precision

    def inverse_over(free: Array, information: Array) -> Array:
        both = free[:, None] & free
        return jnp.where(both, inverse(jnp.where(both, information, identity)), 0)

    def improve(_: int, state: tuple) -> tuple:
        best, trial, damping = state
        found = (trial, *linearise(trial))
        better = found[1] <= best[1]
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), found, best)
        parameters, _deviance, score, information = best
        damping *= jnp.where(better, _EASING, _STIFFENING).astype(damping.dtype)
        free = jnp.where(score > 0, parameters < upper, parameters > lower)
        step = (inverse_over(free, information * (1 + identity * damping)) * score).sum(1)
        return best, jnp.clip(parameters + step, lower, upper), damping

    start, batch = jnp.clip(start, lower, upper), jnp.ones_like(start[0])
    untried = start, jnp.inf * batch, jnp.zeros_like(start), identity * batch
    best, _, _ = jax.lax.fori_loop(0, steps, improve, (untried, start, _FIRST_DAMPING / _EASING * batch))
    return SpectrumFit(best[0], inverse_over(lower < upper, best[3]), best[1])


def inverse(matrix: Float[Array, "row row batch ..."]) -> Float[Array, "row row batch ..."]:
    """Gauss-Jordan sweeps, which a positive matrix allows without pivoting. LAPACK would take one matrix at a time."""
    least = 10 * jnp.finfo(matrix.dtype).eps * jnp.moveaxis(jnp.diagonal(matrix), -1, 0) + 1e-30
    indices = np.arange(len(matrix)).reshape(-1, *[1] * (matrix.ndim - 2))

    def sweep(index: int, matrix: Array) -> Array:
        here, row = indices == index, matrix[index]
        pivot = jnp.maximum(row[index], least[index])
        edge = jnp.where(here, -1, row)
        return jnp.where(here[:, None] | here, 0, matrix) - edge[:, None] * edge / pivot

    return -jax.lax.fori_loop(0, len(matrix), sweep, matrix)
