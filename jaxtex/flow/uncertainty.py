"""Error bars, from perturbed solves of the problem linearised at the fit.

Each solve answers one draw of the noise and one of the prior. The sizes of both are read off the fit, place by place.
"""

import numpy as np
from scipy import ndimage

from jaxtex.flow.filters import CELL, interpolated, pooled, smoothed
from jaxtex.flow.frames import Match
from jaxtex.flow.quality import edge_bias
from jaxtex.flow.selection import Layer, Linearised, blend
from jaxtex.flow.solvers import Problem, solve

_DRAWS, _ITERATIONS = 16, 30  # few solves will do, since their variance is then smoothed
_WINDOW = 7.0  # pixels over which the noise and the roughness are taken to be even
# The next four are calibrated on pairs with a known flow.
_UNRESOLVED = 2.0  # turbulence holds more energy in the eddies that the fit cannot see than the prior expects
_NOISE_MARGIN = 1.4  # the fit has bent towards the noise, most of all where particles are few
_INTERPOLATION = 0.01  # pixels by which splines misplace small particles; 0 at whole-pixel displacements
_PEAK_LOCKING = 0.07  # pixels by which noise alone would draw the flow towards some fractions of a pixel


def standard_deviations(
    problem: Problem, layers: list[Layer], matched: Match, smoothing: np.ndarray, valid: np.ndarray
) -> np.ndarray:
    """Of u and v, shaped `(2, y, x)`. NaN if no vector is valid."""
    flow = np.asarray(matched.flow)
    if not valid.any():
        return np.full_like(flow, np.nan)
    data = Linearised.at(problem, matched, layers[0].prior)
    variances = blend(layers, (_variances(problem, matched, layer, data) for layer in layers))
    locking = np.hypot(_INTERPOLATION, _PEAK_LOCKING * (1 - data.shared())) * np.sin(np.pi * flow)
    biases = edge_bias(matched, smoothing) ** 2 + locking**2
    return np.sqrt(variances + _in_gaps(flow, valid) + biases).astype(np.float32)


def _in_gaps(flow: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The solves stop long before they reach into a gap. There the flow may change as fast as elsewhere, or nearby."""
    squares = np.mean(np.stack(np.gradient(flow, axis=(1, 2))) ** 2, (0, 1))
    steepness = np.maximum(squares[valid].mean(), interpolated(smoothed(pooled(squares), _WINDOW)) / CELL**2)
    strayed = (flow - flow[:, valid].mean(1)[:, None, None]) ** 2
    return np.minimum(steepness * ndimage.distance_transform_edt(~valid) ** 2, 2 * strayed[:, valid].mean() + strayed)


def _variances(problem: Problem, matched: Match, layer: Layer, data: Linearised) -> np.ndarray:
    level = problem.level
    basis, slope, curvature = level.basis, np.asarray(matched.slope), data.curvature
    window = max(_WINDOW, layer.prior.smoothing)
    weight = (curvature[0] + curvature[2]) / ((slope**2).sum(0) + 1e-12)
    unit_force = np.sqrt(weight) * slope
    noise, shared = interpolated(np.stack([data.noise(window), data.shared(window)]))
    random = np.random.default_rng(0)

    def white(*leading: int) -> np.ndarray:
        return random.standard_normal((*leading, *weight.shape), np.float32)

    def response(push: np.ndarray, modes: np.ndarray) -> np.ndarray:
        step = solve(level, shared * curvature, push, 0 * modes, root**2 * modes, layer.prior, _ITERATIONS)
        return np.asarray(basis.to_flow(step.modes))

    # At the prior's true amplitude, the penalty of the fit is that amplitude times the fit's degrees of freedom.
    modes, root = np.asarray(layer.modes), np.sqrt(np.asarray(basis.stiffness(layer.prior)))
    probe = unit_force * np.sqrt(shared) * white()
    freedom = max(np.sum(probe * response(probe, 0 * modes)), np.float32(1))
    penalty = (np.asarray(basis.to_flow(root * modes)) ** 2).sum(0)
    nearby, seen = (smoothed(cells, window) + cells.mean() for cells in pooled(np.stack([penalty, weight])))
    roughness = _UNRESOLVED * interpolated(nearby / (seen + 1e-20)) * weight.sum() / freedom

    colour = np.asarray(basis.freedom(layer.prior)) / np.where(root > 0, root, np.float32(np.inf))
    variance = np.zeros_like(slope)
    for _ in range(_DRAWS):
        unseen = colour * np.asarray(basis.to_modes(np.sqrt(roughness) * white(2)))
        variance += response(unit_force * np.sqrt(_NOISE_MARGIN * noise) * white(), unseen) ** 2 / _DRAWS
    # Noise in the image gradient makes the problem less linear.
    return ndimage.gaussian_filter(variance, 2, mode="wrap", axes=(1, 2)) / shared
