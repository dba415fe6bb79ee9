"""Anisotropy: the field as an isotropic one that was stretched along one direction. The batch is the last axis.

The density then changes with the angle θ of the wave as (1 + e₁ cos 2θ + e₂ sin 2θ)^−(H+1).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxtex.camera.fitting import inverse
from jaxtex.fbm.roughness.reduction import Statistics
from jaxtex.fbm.roughness.rings import ANGLES, UNSEEN_RINGS

_HARMONICS = np.stack([np.ones_like(ANGLES), np.cos(2 * ANGLES), np.sin(2 * ANGLES)])[..., None]
_USUAL_HURST = 0.5  # stands in for H before it is fitted
_PATTERN_ERROR = 0.2  # as a share of the correction, which is made before H and the noise are known
_WEAKEST = 1e-3  # a sector's power over the mean, once the noise is taken off
_LONGEST = 0.99  # of e: a stretch of 14, which the sectors no longer resolve
_ANY_DIRECTION = np.pi / 12**0.5  # the standard deviation of a uniform angle


class Stretch(NamedTuple):
    size: Array  # of e
    size_sd: Array
    direction: Array  # in radians from x towards y, of the grain: the way along which the field changes least
    direction_sd: Array


@jax.jit
def fit_stretch(stats: Statistics, shares: Array, hurst: Array) -> Stretch:
    """`shares` is the part of each ring's power that belongs to its own waves, and is neither noise nor leak."""
    counts, share = stats.sector_counts, shares[:, None]
    say = share * counts / (1 + counts * jnp.minimum(stats.footprint, 1e6)[:, None] ** 2)
    information = (say * share).sum(0) + 1e-9
    pattern = jnp.maximum(1 + (say * (stats.sectors - 1)).sum(0) / information, _WEAKEST)
    spread = 1 + (pattern - 1) * (say * share * share).sum(0) / information

    # This power of the pattern is linear in e.
    heights = pattern ** (-1 / (hurst + 1))
    weights = information * ((hurst + 1) * pattern / (heights * spread)) ** 2
    covariance = inverse((_HARMONICS[:, None] * _HARMONICS * weights).sum(2))
    terms = (covariance * (_HARMONICS * weights * heights).sum(1)).sum(1)
    misfit = (weights * (heights - (terms[:, None] * _HARMONICS).sum(0)) ** 2).sum(0) / (len(ANGLES) - len(terms))

    e = terms[1:] / terms[0]
    slopes = jnp.concatenate([-e[:, None], np.eye(2)[..., None] + 0 * e], 1) / terms[0]
    covariance = (slopes[:, None, :, None] * slopes[:, None] * covariance).sum((2, 3)) * jnp.maximum(misfit, 1)
    squared, total = (e * e).sum(0) + 1e-30, covariance[0, 0] + covariance[1, 1]
    along = (e[:, None] * e * covariance).sum((0, 1)) / squared
    # Chance alone gives e a size, which is taken off.
    size = jnp.sqrt(jnp.clip(squared - total, 0, _LONGEST**2))
    turn = jnp.minimum(jnp.sqrt(jnp.maximum(total - along, 0) / (4 * size * size + 1e-30)), _ANY_DIRECTION)
    return Stretch(size, jnp.sqrt(along), jnp.arctan2(e[1], e[0]) / 2, turn)


def allowing_for_stretch(stats: Statistics) -> Statistics:
    """The outer rings lack some directions, and a ring whose power lies in few directions varies more by chance."""
    hurst = jnp.full_like(stats.scale, _USUAL_HURST)
    stretch = fit_stretch(stats, jnp.ones_like(stats.power), hurst)
    pattern = _pattern(stretch, _USUAL_HURST)
    total, first, second = ((stats.sector_counts * term).sum(1) + 1e-30 for term in (1, pattern, pattern * pattern))
    level = first / total
    counts = stats.counts * level * (first / second)
    counts /= 1 + counts * (_PATTERN_ERROR * (level - 1)) ** 2
    levels = jnp.pad(level, [(0, UNSEEN_RINGS), (0, 0)], constant_values=1)
    return stats._replace(mixing=stats.mixing * levels, counts=counts)


def _pattern(stretch: Stretch, hurst: ArrayLike) -> Array:
    pattern = (1 + stretch.size * jnp.cos(2 * (ANGLES[:, None] - stretch.direction))) ** -(hurst + 1)
    return pattern / pattern.mean(0)
