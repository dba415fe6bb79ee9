"""A test of c2 = 0. A monofractal texture has log-leaders and log-amplitudes that are correlated over a few cells only.

With R_b the power in band b over its shape under that hypothesis, the statistic is Σ ν w R / Σ ν R, where w falls from
1 to 0 as the frequency rises. Each ν R is gamma distributed, so its law follows from three moments.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from jaxtex.multifractal.fields.bands import band_powers, bands_for, expected_spectrum
from jaxtex.multifractal.quadrature.quantiles import normal_score

_CROSSOVER = 2.4  # over the root of the field's side: where a weak c2 lifts the power to twice the noise
_LEADER_PERIODS = 10  # across the field; the overlap is too rough a null for more
_LEADER_OVERLAP = (1, 2 / 3, 1 / 3)  # of the 3 × 3 neighbourhoods of two leaders, by lag along an axis


def p_value(
    ratios: Float[Array, "*batch band"], weights: Float[Array, "*batch band"], frequencies: np.ndarray, cells: Any
) -> Float[Array, "*batch"]:
    """The chance that a monofractal texture has as much of its power at low frequencies, or more."""
    emphasis = (1 / (1 + (frequencies * cells**0.25 / _CROSSOVER) ** 2)).astype(ratios.dtype)
    observed = (weights * ratios * emphasis).sum(-1, keepdims=True) / (weights * ratios).sum(-1, keepdims=True)
    mean, variance, third = ((weights * (emphasis - observed) ** power).sum(-1) for power in (1, 2, 3))
    return ndtr(-normal_score(-mean / jnp.sqrt(variance), 2 * third / variance**1.5))


def leader_p_value(logs: Float[Array, "*batch y x"]) -> Float[Array, "*batch"]:
    shape = logs.shape[-2], logs.shape[-1]
    bands = bands_for(shape, min(math.pi / 2, 2 * math.pi * _LEADER_PERIODS / math.sqrt(math.prod(shape))))
    covariance = np.outer(_LEADER_OVERLAP, _LEADER_OVERLAP)
    null = bands.average(expected_spectrum(covariance, shape, bands.labels.shape)).astype(logs.dtype)
    return p_value(
        band_powers(logs, bands) / null,
        bands.weights(jnp.ones(logs.shape[:-2], logs.dtype)),
        bands.frequencies,
        math.prod(shape),
    )
