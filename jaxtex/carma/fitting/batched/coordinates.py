"""The three numbers that the batched search moves for each axis, and their relation to the vector of a `Layout`.

The first two are the layout's own, for the poles. For a zero −b the third is ln(b / |b + iπ|): the likelihood levels
off as b grows, which many images ask for, and here that limit is a short step away.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxtex.carma.fitting.batched.closed_form import Sampled, sample_axis
from jaxtex.carma.fitting.parameters import Layout

_NYQUIST = np.pi**2


class Box(NamedTuple):
    """Over (axis, 3). The order is data, so that one compiled program serves all three."""

    low: Any
    high: Any
    free: Any


def box_of(layout: Layout) -> Box:
    slots = np.arange(layout.slots.size).reshape(layout.slots.shape)[:, [0, 0, 1], [0, 1, 0]]
    low, high = from_layout(layout.bounds[:, slots])
    return Box(low, high, layout.free[slots])


def from_layout(entries: np.ndarray) -> np.ndarray:
    return np.concatenate([entries[..., :2], -np.log1p(_NYQUIST * np.exp(-2 * entries[..., 2:])) / 2], -1)


def in_layout(points: np.ndarray, derivatives: np.ndarray, layout: Layout) -> tuple[np.ndarray, ...]:
    """From `newton.Local`s, with points over (image, 6): the vector, Hessian and slopes of an `Optimum`, and the factor
    that makes an intensity that of monic polynomials."""
    free = box_of(layout).free.ravel()
    zero = free & (np.arange(6) % 3 == 2)
    level, first = np.where(zero, np.exp(2 * points), 0), np.where(zero, -np.expm1(2 * points), 1)
    leading = np.where(zero, first / _NYQUIST, 1)
    vector = np.zeros((len(points), len(layout.free)))
    vector[:, layout.free] = (points - np.log(leading) / 2)[:, free]
    bend = -2 * level * first * derivatives[:, 0]
    hessian = first[:, :, None] * derivatives[:, 1:7] * first[:, None] + np.eye(6) * bend[:, None]
    slopes = np.stack([first * derivatives[:, 7] - 2 * level, np.zeros_like(level)], 1)
    return vector, hessian[:, free][..., free], slopes[..., free], leading.prod(1)


def models_at(points: Any, free: Any, aperture: bool) -> Sampled:
    """A single pole gets a second one at −1, and a zero that cancels it."""
    numbers = points.__array_namespace__()
    sizes, paired, has_zero = numbers.exp(points), free[..., 1], free[..., 2]
    rate, level = sizes[..., 0], numbers.where(has_zero, sizes[..., 2] * sizes[..., 2], 1)
    constant = numbers.where(paired, sizes[..., 1] * (rate * rate / 4 + _NYQUIST), rate)
    single = 1.0 - paired
    return sample_axis(rate + single, constant, level, (1 - level) / _NYQUIST + single, aperture)
