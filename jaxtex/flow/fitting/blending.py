"""Smooth further wherever that loses nothing but noise, so that a jet and its calm surroundings each get their own ℓ.

The smoothing is doubled again and again. Each time, the change in the flow is compared with the change that noise
alone would make. Where it is no larger, the smoother flow takes over; where it is, that place keeps what it has.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxtex.flow.fitting.linear import pull, solve
from jaxtex.flow.fitting.noise import Linearised, mean_over_modes, response
from jaxtex.flow.frames.filters import CELL, interpolated, pooled, smoothed
from jaxtex.flow.frames.matching import Match, flow_of
from jaxtex.flow.frames.pyramid import Level
from jaxtex.flow.modes import Prior

_WINDOW = 2.5  # smoothing lengths; it holds a dozen degrees of freedom of the change
# Of the change by noise. At twice that, the error that smoothing adds equals the one that it removes.
_ALL_NOISE, _ALL_SIGNAL = 2.0, 4.0
_LEAST_SHARE = 0.05  # of the area, for which a further solve is worth its time
_LONGEST = 1 / 5  # of the canvas; little but the trend is left then
_ITERATIONS = 12  # of each solve, which starts from the last


class Layer(NamedTuple):
    """One of the flows that are blended."""

    prior: Prior
    modes: Array
    reach: np.ndarray  # for each cell, from 0 to 1: how far this flow replaces those before it


def smoother_layers(level: Level, matched: Match, prior: Prior, data: Linearised) -> Iterator[Layer]:
    basis, modes, fitted = level.basis, matched.modes, np.asarray(matched.flow)
    area = pooled(np.asarray(matched.overlap))
    flow, reach = fitted, np.ones_like(area)
    while 2 * prior.smoothing <= _LONGEST * max(level.shape):
        smoother = prior._replace(smoothing=2 * prior.smoothing)
        force = data.force - pull(data.curvature, flow - fitted)
        modes = modes + solve(level, data.curvature, force, modes, smoother, _ITERATIONS)[0]
        change = np.asarray(flow_of(basis, modes)) - flow
        width = max(_WINDOW * smoother.smoothing, 2 * CELL)
        found, seen = smoothed(np.stack([pooled((change * pull(data.curvature, change)).sum(0)), area]), width)
        freedom = mean_over_modes(basis, (response(basis, prior) - response(basis, smoother)) ** 2)
        by_noise = freedom * seen * data.noise(width) / data.shared()  # on the low side: detail is dearer than noise
        ratio = (found + 1e-12) / (by_noise + 1e-12)
        reach = reach * ((_ALL_SIGNAL - ratio) / (_ALL_SIGNAL - _ALL_NOISE)).clip(0, 1)
        if np.sum(reach * area) <= _LEAST_SHARE * area.sum():
            return
        yield Layer(smoother, modes, reach)
        prior, flow = smoother, flow + change


def blend(layers: list[Layer], fields: Iterator[np.ndarray]) -> np.ndarray:
    """Mix one field `(..., y, x)` of each layer."""
    total = last = next(fields)
    for layer, field in zip(layers[1:], fields, strict=True):
        total, last = total + interpolated(layer.reach) * (field - last), field
    return total
