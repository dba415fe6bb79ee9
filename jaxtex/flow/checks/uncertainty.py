"""Error bars, from perturbed solves of the problem linearised at the fit.

Each solve answers one draw of the noise and one of the prior. The sizes of both are read off the fit, place by place.
"""

import numpy as np
from scipy import fft, ndimage

from jaxtex.flow.fitting.coarse_to_fine import Fit
from jaxtex.flow.fitting.linear import solve
from jaxtex.flow.fitting.solvers import linearise

_DRAWS, _ITERATIONS = 16, 30
_WINDOW = 7.0  # pixels over which the noise and the roughness are taken to be even
# The next four are calibrated on pairs with a known flow.
_UNRESOLVED = 2.0  # turbulence holds more energy in the eddies that the fit cannot see than the prior expects
_NOISE_POWER = 4  # noise in the image gradient makes the problem less linear
_INTERPOLATION = 0.01  # pixels by which splines misplace small particles; 0 at whole-pixel displacements
_PEAK_LOCKING = 0.1  # pixels by which noise alone would draw the flow towards some fractions of a pixel


def standard_deviations(fit: Fit, valid: np.ndarray) -> np.ndarray:
    """Of u and v, shaped `(2, y, x)`. NaN if no vector is valid."""
    flow = np.asarray(fit.matched.flow)
    if not valid.any():
        return np.full_like(flow, np.nan)
    # The solves stop long before they reach into a gap. There the flow may change as fast as it does elsewhere.
    steepness = np.mean(np.stack(np.gradient(flow, axis=(1, 2)))[..., valid] ** 2)
    in_gaps = np.minimum(steepness * ndimage.distance_transform_edt(~valid) ** 2, 2 * flow[:, valid].var(1).mean())
    return np.sqrt(_variances(fit) + in_gaps + (_INTERPOLATION * np.sin(np.pi * flow)) ** 2).astype(np.float32)


def _variances(fit: Fit) -> np.ndarray:
    level, matched = fit.problem.level, fit.matched
    basis, slope, frames = level.basis, np.asarray(matched.slope), np.asarray(matched.frames)
    curvature, force = map(np.asarray, linearise(fit.problem, matched))
    information = curvature[0] + curvature[2]
    weight = information / ((slope**2).sum(0) + 1e-12)
    unit_force = np.sqrt(weight) * slope
    area = _correlation_area(np.sqrt(weight) * (frames[1] - frames[0]), unit_force)
    noise = area * _local_ratio((force**2).sum(0), information)

    # Only the gradient that both frames share holds the flow in place.
    first, second = np.stack(np.gradient(frames, axis=(1, 2)), axis=1)
    shared = _local_ratio(weight * (first * second).sum(0), weight * ((first + second) ** 2).sum(0) / 4).clip(0.2, 1)
    random = np.random.default_rng(0)

    def white(*leading: int) -> np.ndarray:
        return random.standard_normal((*leading, *weight.shape), np.float32)

    def response(push: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return np.asarray(basis.to_flow(solve(level, shared * curvature, push, modes, fit.prior, _ITERATIONS)[0]))

    # At the prior's true amplitude, the penalty of the fit is that amplitude times the fit's degrees of freedom.
    modes, root = np.asarray(matched.modes), np.sqrt(np.asarray(basis.stiffness(fit.prior)))
    probe = unit_force * np.sqrt(shared) * white()
    freedom = max(np.sum(probe * response(probe, 0 * modes)), np.float32(1))
    penalty = (np.asarray(basis.to_flow(root * modes)) ** 2).sum(0)
    roughness = _UNRESOLVED * _local_ratio(penalty, weight, toward_mean=1) * weight.sum() / freedom

    colour = np.asarray(basis.freedom(fit.prior)) / np.where(root > 0, root, np.float32(np.inf))
    variance = np.zeros_like(slope)
    for _ in range(_DRAWS):
        unseen = colour * np.asarray(basis.to_modes(np.sqrt(roughness) * white(2)))
        variance += response(unit_force * np.sqrt(noise) * white(), unseen) ** 2 / _DRAWS
    variance = ndimage.gaussian_filter(variance, 2, mode="wrap", axes=(1, 2))
    return (variance + (_PEAK_LOCKING * (1 - shared)) ** 2) / shared**_NOISE_POWER


def _correlation_area(residual: np.ndarray, slope: np.ndarray) -> np.float32:
    """Σ_h ρ_residual(h) ρ_slope(h): how many pixels count as one, since neighbours pull on the flow together."""
    first, second = abs(fft.fft2(residual)) ** 2, (abs(fft.fft2(slope)) ** 2).sum(0)
    return np.float32(np.mean(first / (first.mean() + 1e-20) * second / (second.mean() + 1e-20)))


def _local_ratio(above: np.ndarray, below: np.ndarray, toward_mean: float = 0.02) -> np.ndarray:
    """The ratio of two local means. Where both vanish, it is the ratio of the overall means."""
    top, bottom = (ndimage.gaussian_filter(x, _WINDOW, mode="wrap") + toward_mean * x.mean() for x in (above, below))
    return top / (bottom + 1e-20)
