"""Posterior means and standard deviations: a grid over the noise, and Laplace's method for H and the amplitude.

The noise often lies near 0, where its posterior is far from normal and bends that of H.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtex.fbm.roughness import likelihood
from jaxtex.fbm.roughness.likelihood import HIGHEST_HURST, PRIOR_MEAN, PRIOR_SD
from jaxtex.fbm.roughness.reduction import Statistics

_NODES = 20
_ZOOMS = 7
_STEPS = 8  # of Fisher scoring, in each zoom
_NEGLIGIBLE = 9.0  # in log-density below the peak
_LONGEST_STEP = (0.5, 1.5)
_FIXED = 1e16  # the prior precision that holds a given parameter


class Posterior(NamedTuple):
    mean: Array  # H, amplitude and noise
    sd: Array
    deviances: Array  # of each bin, at the peak
    at_bound: Array


@jax.jit
def summarise_posterior(stats: Statistics, given: Array, aliased: bool) -> Posterior:
    """`given` holds H, amplitude and noise, with NaN for each that is to be estimated."""
    units = jnp.stack([1, stats.scale, stats.scale])
    relative, free = given / units, jnp.isnan(given)
    centre = jnp.where(free[:2], PRIOR_MEAN, relative[:2].at[1].apply(jnp.log))
    precision = jnp.where(free[:2], PRIOR_SD**-2, _FIXED)
    lowest = likelihood.lowest_hurst(aliased)

    def log_power(point: Array, noise: Array) -> Array:
        return jnp.log(likelihood.expected_power(point[0], jnp.exp(point[1]), noise, stats, aliased))

    def score(state: tuple[Array, Array, Array], noise: Array) -> tuple[Array, Array, Array]:
        """From a point (H, ln amplitude): a better one, and the deviances and information at the old one."""
        point = state[0]
        mean, slopes = jnp.exp(log_power(point, noise)), jax.jacfwd(log_power)(point, noise).T
        gradient = (slopes * stats.counts * (stats.power / mean - 1)).sum(-1) - precision * (point - centre)
        information = (slopes[:, None] * slopes * stats.counts).sum(-1) + jnp.diag(precision)
        step = jnp.clip((_inverse(information)[0] * gradient).sum(), -_LONGEST_STEP[0], _LONGEST_STEP[0])
        hurst = jnp.clip(point[0] + step, lowest, HIGHEST_HURST)
        step = (gradient[1] - information[1, 0] * (hurst - point[0])) / information[1, 1]
        better = jnp.stack([hurst, point[1] + jnp.clip(step, -_LONGEST_STEP[1], _LONGEST_STEP[1])])
        return better, likelihood.deviances(mean, stats), information

    def zoom(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Posterior]:
        (low, high), start = state
        spacing = (high - low) / _NODES
        noises = low + spacing * (jnp.arange(_NODES) + 0.5)
        points, deviances, information = jax.vmap(
            lambda noise: jax.lax.fori_loop(
                0, _STEPS, lambda _, state: score(state, noise), (start, stats.power, jnp.eye(2))
            )
        )(noises)
        covariance = jax.vmap(_inverse)(information)
        log_peaks = -(deviances.sum(-1) + (free[:2] * precision * (points - centre) ** 2).sum(-1)) / 2
        log_weights = log_peaks + jnp.log(covariance[:, 0, 0] / information[:, 1, 1]) / 2
        weights, best = jax.nn.softmax(log_weights)[:, None], jnp.argmax(log_peaks)

        values = jnp.stack([points[:, 0], jnp.exp(points[:, 1]), noises], -1)
        variances = jnp.stack([covariance[:, 0, 0], covariance[:, 1, 1] * values[:, 1] ** 2, 0 * noises], -1)
        mean = (weights * values).sum(0)
        sd = jnp.sqrt((weights * (variances + (values - mean) ** 2)).sum(0))
        at_bound = free[0] & ((points[best, 0] <= lowest) | (points[best, 0] >= HIGHEST_HURST))
        summary = Posterior(jnp.where(free, mean * units, given), free * sd * units, deviances[best], at_bound)

        kept = log_weights > log_weights.max() - _NEGLIGIBLE
        ends = jnp.stack([jnp.where(kept, noises, high).min() - spacing, jnp.where(kept, noises, low).max() + spacing])
        return (jnp.clip(ends, *whole_range), points[best]), summary

    whole_range = jnp.where(free[2], jnp.stack([0, likelihood.highest_noise(stats)]), relative[2])
    _, summaries = jax.lax.scan(zoom, (whole_range, centre), length=_ZOOMS)
    return jax.tree.map(lambda values: values[-1], summaries)


def _inverse(matrix: Array) -> Array:
    (first, mixed), (_, second) = matrix
    return jnp.array([[second, -mixed], [-mixed, first]]) / (first * second - mixed**2)
