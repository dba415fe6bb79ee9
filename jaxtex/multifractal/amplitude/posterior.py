"""The posterior of "auto", by quadrature.

As in `quadrature`, (c2, c20) = s [(1 − u) e0 + u e1] under a flat prior, and only u needs a grid. Band b counts ν_b
times, so M = Σ ν. The model's own error then lowers the shape of s | u from M − 2 to k, and keeps its mean:

    1 / k = 1 / (M − 2) + (model error)²
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtex.multifractal.amplitude.model import INDEPENDENT_SHARE, BandModel
from jaxtex.multifractal.fields.layout import Layout
from jaxtex.multifractal.quadrature.mixture import summarise_mixture, value_at_peak

TYPICAL_C2 = -0.04
# c2 = 0 lies at logit u = 0, and a field without noise beyond the log of the largest ratio of F to G.
_MARGINS = 7.0, 8.0
_CHECK_POINTS = 32
_MOST_DEVIANCE = 4.0  # for each degree of freedom; simulated textures stay under about 3
_SLIGHT = 0.02  # added to |c2| before two scales are compared by their ratio
_LEAST_CHANGE = 0.1  # in the log of that ratio
_CHANCE_FALL, _CHANCE_RISE = 8.0, 3.2  # in it too, times √M. A small field's c2 often falls to 0 by chance


class _Grid(NamedTuple):
    """At each u, the best scale s: its log-likelihood, the prior volume around it, and its parameters."""

    profile: Array
    log_volume: Array
    c2: Array
    noise: Array

    def mode(self) -> tuple[Array, Array]:
        return value_at_peak(self.profile, self.c2), value_at_peak(self.profile, self.noise)


def widened_shape(model: BandModel) -> Float[Array, "*batch"]:
    return 1 / (1 / (model.weights.sum(-1) - 2) + model.model_error**2)


def log_widening(parameters: Float[Array, "*batch 2"], powers: Array, model: BandModel) -> Float[Array, "*batch"]:
    """What turns the flat-prior posterior into the widened one, for a sampler."""
    count, shape = model.weights.sum(-1), widened_shape(model)
    density = (parameters[..., None] * model.basis()).sum(-2)
    misfit = (model.weights * powers / density).sum(-1)
    return (shape - count + 2) * jnp.log(misfit) + misfit * (1 - (shape - 1) / (count - 3))


def grid_size(layout: Layout) -> int:
    """Enough points to resolve the posterior, whose sharpness the caps on the weights bound."""
    return 32 * math.ceil(min(math.prod(layout.leader_shape(layout.first_scale)), 2**18) ** 0.25 / 2)


def summarise_bands(powers: Float[Array, "batch band"], model: BandModel, points: int) -> dict[str, Array]:
    """The variables of an estimate, and the few numbers that pooling needs."""
    grid, count = _grid(powers, model, points), model.weights.sum(-1, keepdims=True)
    probabilities = jax.nn.softmax(grid.profile + grid.log_volume, axis=-1)
    to_mean = count / (count - 3)
    summary = summarise_mixture(probabilities, grid.c2 * to_mean, widened_shape(model)[:, None], jnp.float32)
    noise = (probabilities * grid.noise * to_mean).sum(-1)
    return {
        **summary,
        "c2_mode": value_at_peak(grid.profile, grid.c2),
        "c20": noise - summary["c2"] * model.log_range,
        "typical_error": _typical_error(noise, model),
        "log_range": model.log_range,
        "model_error": model.model_error,
    }


def _typical_error(noise: Float[Array, " batch"], model: BandModel) -> Float[Array, " batch"]:
    """The standard error that the mode would have at `TYPICAL_C2`, from the Fisher information."""
    precision = model.weights / (noise[:, None] * model.noise - TYPICAL_C2 * model.signal) ** 2
    signal, both, level = ((precision * model.signal**k * model.noise ** (2 - k)).sum(-1) for k in (2, 1, 0))
    return jnp.sqrt(INDEPENDENT_SHARE / (signal - both**2 / level))


def fits_poorly(powers: list[Array], models: list[BandModel]) -> Bool[Array, "*batch"]:
    """Whether the first scale's bands stray from the model, or a coarser scale gives another c2."""
    first = models[0]
    modes = [_grid(*pair, _CHECK_POINTS).mode() for pair in zip(powers, models, strict=True)]
    c2, noise = modes[0]
    ratios = powers[0] / (noise[..., None] * first.noise - c2[..., None] * first.signal)
    deviance = 2 * (first.weights * (ratios - 1 - jnp.log(ratios))).sum(-1)
    poor = deviance > _MOST_DEVIANCE * (ratios.shape[-1] - 2)
    for (coarser, _), model in zip(modes[1:], models[1:], strict=True):
        change = jnp.log((_SLIGHT - jnp.minimum(coarser, 0)) / (_SLIGHT - jnp.minimum(c2, 0)))
        chance = jnp.where(change < 0, _CHANCE_FALL, _CHANCE_RISE) / jnp.sqrt(model.weights.sum(-1))
        poor |= jnp.abs(change) > _LEAST_CHANGE + chance
    return poor


def _grid(powers: Array, model: BandModel, points: int) -> _Grid:
    ratio, count = model.largest_ratio()[..., None], model.weights.sum(-1, keepdims=True)
    logits = jnp.linspace(0, 1, points, dtype=powers.dtype) * (jnp.log(ratio) + sum(_MARGINS)) - _MARGINS[0]
    first, second = jax.nn.sigmoid(-logits), jax.nn.sigmoid(logits)

    def add(sums: tuple[Array, Array], band: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        power, weight, edges = band
        density = first * edges[..., :1] + second * edges[..., 1:]
        return (sums[0] + (weight * power)[..., None] / density, sums[1] + weight[..., None] * jnp.log(density)), None

    # A loop, because a sum along so short an axis would not vectorise.
    by_band = tuple(jnp.moveaxis(values, -1, 0) for values in (powers, model.weights, model.edge_densities()))
    (misfit, log_determinant), _ = jax.lax.scan(add, (jnp.zeros_like(logits),) * 2, by_band)
    scale = misfit / count
    profile = -count * jnp.log(scale) - log_determinant
    return _Grid(profile, jnp.log(scale**2 * first * second), scale * (first - second), scale * first * ratio)
