"""The posterior of "auto", by quadrature.

(c2, c20) = s [(1 − u) e0 + u e1], and only u needs a grid. Ring b counts ν_b times. The prior has two factors:

    (n₀/n)^ν₀ exp(−ν₀ n₀/n)        (|c2| + δ n)^−γ

The first is one more ring, which holds the noise n near that of a Gaussian texture. The second leans towards Jeffreys'
prior, since the error of c2 grows with its size. With M = ν₀ + Σ ν, s | u is inverse gamma of shape K = M − 2 + γ.
The model's own error then lowers that shape to k, and keeps its mean: 1 / k = 1 / K + (model error)².
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtex.multifractal.amplitude.camera.choice import TYPICAL_C2
from jaxtex.multifractal.amplitude.inferring.model import INDEPENDENT_SHARE, BandModel, ring_frequencies
from jaxtex.multifractal.fields.significance import p_value
from jaxtex.multifractal.quadrature.mixture import summarise_mixture, value_at_peak, with_shift

_NOISE_WEIGHT = 2.0  # ν₀
_SIZE_EXPONENT, _SIZE_OFFSET = 0.5, 0.2  # γ and δ
_POINTS, _SEARCH_POINTS = 32, 16  # of the fine and of the coarse grid
_MARGINS = 5.0, 6.0  # c2 = 0 lies at logit u = 0, and a field without noise beyond the log of the largest F / G
_WALK_SCATTER = 0.35  # the variance of the mode on random walks, over what the cautious weights predict
_NEGLIGIBLE = 12.0  # in the log-density


class Tabulated(NamedTuple):
    """At each u, the best scale s: its log-likelihood, the posterior of u, and the parameters."""

    logits: Array
    profile: Array
    log_density: Array
    c2: Array
    noise: Array


def log_widening(parameters: Float[Array, "*batch 2"], powers: Array, model: BandModel) -> Float[Array, "*batch"]:
    """What turns the flat-prior posterior into this one, for a sampler."""
    c2, noise = parameters[..., 0], parameters[..., 1] + parameters[..., 0] * model.log_range
    noise_misfit = _NOISE_WEIGHT * model.gaussian_noise / noise
    total = (model.weights * powers / (parameters[..., None] * model.basis()).sum(-2)).sum(-1) + noise_misfit
    shape, widened = _shapes(model)
    prior = _log_size_prior(c2, noise) - _NOISE_WEIGHT * jnp.log(noise) - noise_misfit
    return prior + (widened - shape) * jnp.log(total) + total * (1 - (widened - 1) / (shape - 1))


def summarise_bands(powers: Float[Array, "batch ring"], model: BandModel, grid: Tabulated) -> dict[str, Array]:
    """The variables of an estimate, and the few numbers that pooling needs."""
    probabilities, to_mean = _mixture(grid, model)
    summary = summarise_mixture(probabilities, grid.c2 * to_mean, _shapes(model)[1][:, None], jnp.float32)
    noise = (probabilities * grid.noise * to_mean).sum(-1)
    # The null hypothesis allows for what the camera may have made, and a mask ties neighbouring rings together.
    ratios = powers / (model.noise + (model.artefact / noise)[:, None] * model.signal)
    weights = model.weights * (model.valid_share / INDEPENDENT_SHARE)[:, None]
    return {
        **with_shift(summary, model.artefact),
        "c2_mode": value_at_peak(grid.profile, grid.c2),
        "c20": noise - summary["c2"] * model.log_range,
        "p_value": p_value(
            ratios, weights, ring_frequencies(powers.shape[-1]).astype(powers.dtype), model.cells[:, None]
        ),
        "typical_error": _typical_error(noise, model),
        "log_range": model.log_range,
        "model_error": model.model_error,
        "artefact": model.artefact,
    }


def moments(powers: Float[Array, "*batch ring"], model: BandModel, grid: Tabulated) -> tuple[Array, Array, Array]:
    """The mean and sd of c2; and the deviance of the rings at the mode, for each degree of freedom."""
    probabilities, to_mean = _mixture(grid, model)
    means = grid.c2 * to_mean
    c2 = (probabilities * means).sum(-1)
    variances = (means - c2[..., None]) ** 2 + means**2 / (_shapes(model)[1][..., None] - 2)
    best, noise = (value_at_peak(grid.profile, values)[..., None] for values in (grid.c2, grid.noise))
    ratios = jnp.where(model.weights > 0, powers / (noise * model.noise - best * model.signal), 1)
    deviance = 2 * (model.weights * (ratios - 1 - jnp.log(ratios))).sum(-1)
    freedom = jnp.maximum((model.weights > 0).sum(-1) - 2, 1)
    return c2, jnp.sqrt((probabilities * variances).sum(-1) + model.artefact**2), deviance / freedom


def _shapes(model: BandModel) -> tuple[Array, Array]:
    shape = model.weights.sum(-1) + _NOISE_WEIGHT - 2 + _SIZE_EXPONENT
    return shape, 1 / (1 / shape + model.model_error**2)


def _log_size_prior(c2: Array, noise: Array) -> Array:
    return -_SIZE_EXPONENT * jnp.log(jnp.maximum(-c2, 0) + _SIZE_OFFSET * noise)


def _mixture(grid: Tabulated, model: BandModel) -> tuple[Array, Array]:
    """The probability of each point, and what turns the best scale into its mean."""
    to_mean = (model.weights.sum(-1) + _NOISE_WEIGHT) / (_shapes(model)[0] - 1)
    return jax.nn.softmax(grid.log_density, axis=-1), to_mean[..., None]


def _typical_error(noise: Float[Array, " batch"], model: BandModel) -> Float[Array, " batch"]:
    """The standard error that the mode would have at `TYPICAL_C2`, from the Fisher information."""
    precision = model.weights / (noise[:, None] * model.noise - TYPICAL_C2 * model.signal) ** 2
    signal, both, level = ((precision * model.signal**k * model.noise ** (2 - k)).sum(-1) for k in (2, 1, 0))
    return jnp.sqrt(_WALK_SCATTER / (signal - both**2 / (level + _NOISE_WEIGHT / noise**2)))


def tabulate(powers: Array, model: BandModel) -> Tabulated:
    """A coarse grid finds the posterior, however sharp, and a second one spans it."""
    span = jnp.log(model.largest_ratio())[..., None] + sum(_MARGINS)
    coarse = _grid(powers, model, np.linspace(0, 1, _SEARCH_POINTS, dtype=powers.dtype) * span - _MARGINS[0])
    inside = coarse.log_density >= coarse.log_density.max(-1, keepdims=True) - _NEGLIGIBLE
    step = span / (_SEARCH_POINTS - 1)
    start = jnp.where(inside, coarse.logits, jnp.inf).min(-1, keepdims=True) - step
    stop = jnp.where(inside, coarse.logits, -jnp.inf).max(-1, keepdims=True) + step
    return _grid(powers, model, start + np.linspace(0, 1, _POINTS, dtype=powers.dtype) * (stop - start))


def _grid(powers: Array, model: BandModel, logits: Array) -> Tabulated:
    first, second = jax.nn.sigmoid(-logits), jax.nn.sigmoid(logits)
    c2, noise = first - second, first * model.largest_ratio()[..., None]

    def add(sums: tuple[Array, Array], ring: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        power, weight, edges = ring
        density = first * edges[..., :1] + second * edges[..., 1:]
        return (sums[0] + (weight * power)[..., None] / density, sums[1] + weight[..., None] * jnp.log(density)), None

    # A loop, because a sum along so short an axis would not vectorise.
    by_ring = tuple(jnp.moveaxis(values, -1, 0) for values in (powers, model.weights, model.edge_densities()))
    prior = _NOISE_WEIGHT * model.gaussian_noise[..., None] / noise, _NOISE_WEIGHT * jnp.log(noise)
    (misfit, log_determinant), _ = jax.lax.scan(add, prior, by_ring)
    count = model.weights.sum(-1, keepdims=True) + _NOISE_WEIGHT
    scale = misfit / count
    profile = -count * jnp.log(scale) - log_determinant
    log_density = profile + jnp.log(scale**2 * first * second) + _log_size_prior(scale * c2, scale * noise)
    return Tabulated(logits, profile, log_density, scale * c2, scale * noise)
