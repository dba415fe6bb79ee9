"""Noise, blur and aliases, from the spectra of quiet and of loud tiles.

Noise and aliases both put a floor under a spectrum, but aliases follow the local contrast and noise does not:

    S_quiet = scene + σ²        S_loud = contrast · scene + σ²        scene = A k^−β exp(−b k²) + aliases

A small image cannot fix all of these, so four cameras are fitted and weighed by their evidence.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtex.camera import fit_spectrum, spectrum
from jaxtex.engine.programs import program
from jaxtex.multifractal.amplitude.camera.tiles import RING_COUNTS, TILE, Evidence, ring_response
from jaxtex.multifractal.amplitude.filtering.passbands import NODES

# Which of blur, aliases and noise each camera has, and the deviance by which it must beat the first.
_CAMERAS = np.array([[0, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]])
_PENALTIES = np.array([0, 4, 9, 15])
_TYPICAL_EXPONENT, _EXPONENT_SD = 3.2, 1.0  # the prior of β, which spans H from about −0.4 to 1.6
_MOST_BLUR = 16.0  # a variance; the tiles can show no more
_INDEPENDENT_SHARE = 0.6  # of the coefficients, since the contrast varies within a class
_RING_ERROR = 0.03  # relative; no scene is exactly a power law
_MOST_ALIASES = 1.5  # times those of a point sample
_STEPS = 8  # of Fisher scoring, from `_first_guess`


class Camera(NamedTuple):
    """Powers are in the squared units of the normalised pixels."""

    scene: Float[Array, "batch node"]  # the spectrum of a typical tile, without the noise
    exponent: Float[Array, " batch"]  # β
    exponent_doubt: Float[Array, " batch"]  # the variance that not knowing the camera adds to it
    blur: Float[Array, " batch"]  # the variance of a Gaussian, in pixels²
    noise: Float[Array, " batch"]  # a variance
    noise_sd: Float[Array, " batch"]  # the error of that variance
    blocking: Float[Array, " batch"]
    moire: Float[Array, " batch"]


@program(plain_loops=True)
def fit_camera(evidence: Evidence) -> Camera:
    dtype, count = evidence.powers.dtype, len(evidence.powers)
    k, response = NODES[:, None].astype(dtype), ring_response().astype(dtype)
    seen = (evidence.tiles > 0)[..., None]
    powers = evidence.powers / jnp.where(seen, evidence.weights, 1)
    powers = jnp.where(seen, jnp.maximum(powers, 1e-30), response @ k[:, 0] ** -_TYPICAL_EXPONENT)
    unit = powers[:, 0, -3:].mean(-1)  # the floor is at most this
    halves = evidence.tiles[..., None] * (_INDEPENDENT_SHARE * RING_COUNTS / 2).astype(dtype)

    def for_each_camera(values: Array) -> Array:
        return jnp.tile(values.reshape(count, -1).T, len(_CAMERAS))

    def expected(parameters: Array) -> Array:
        log_level, exponent, blur, aliased, noise, log_contrast = parameters
        lit = jnp.matmul(
            _scene(log_level[:, None], exponent[:, None], blur[:, None], aliased[:, None], k[:, 0]),
            response.T,
            precision="highest",
        ).T
        return jnp.concatenate([lit + noise, lit * jnp.exp(log_contrast) + noise])

    observed = for_each_camera(powers / unit[:, None, None])
    has = np.repeat(_CAMERAS.T, count, 1)
    upper = np.vstack(
        [np.full((2, has.shape[1]), [[40], [8]]), has * [[_MOST_BLUR], [_MOST_ALIASES], [2]], np.full(has.shape[1], 20)]
    )
    tiles = jnp.maximum(evidence.tiles.sum(-1), 1)
    lower = jnp.broadcast_to(jnp.array([-20, 0, 0, 0, 0, -5], dtype)[:, None], upper.shape)
    lower = lower.at[4].set(for_each_camera(jnp.minimum(evidence.rounding / tiles / unit, 1))[0])
    precision = np.array([0.01, _EXPONENT_SD**-2, 0.01, 0.1, 0.1, 0.1])[:, None]
    fit = fit_spectrum(
        expected,
        observed,
        for_each_camera(halves / (1 + halves * _RING_ERROR**2)),
        _first_guess(observed, has.astype(dtype), response),
        prior_mean=np.array([3, _TYPICAL_EXPONENT, 0, 0, 0, 0])[:, None],
        prior_precision=precision,
        lower=lower,
        upper=jnp.maximum(lower, upper.astype(dtype)),
        steps=_STEPS,
    )
    parameters = fit.parameters.reshape(-1, len(_CAMERAS), count)
    variances = jnp.diagonal(fit.covariance).T.reshape(parameters.shape)
    # Where even the fullest camera fits badly, small differences in the deviance mean little.
    deviance = fit.deviance.reshape(len(_CAMERAS), count)
    dispersion = jnp.maximum(deviance.min(0) / (len(observed) - len(parameters)), 1)
    chances = jax.nn.softmax(-(deviance / dispersion + _PENALTIES[:, None].astype(dtype)) / 2, axis=0)
    means = (chances * parameters).sum(1)
    spreads = (chances * (variances * dispersion + (parameters - means[:, None]) ** 2)).sum(1)
    log_level, exponent, blur, aliased, _, log_contrast = parameters[..., None]
    scenes = _scene(log_level, exponent, blur, aliased, k[:, 0]) * jnp.exp(log_contrast / 2)
    return Camera(
        unit[:, None] * (chances[..., None] * scenes).sum(0),
        means[1],
        jnp.maximum(spreads[1] - variances[1, 0] * dispersion, 0),
        means[2],
        jnp.maximum(unit * means[4], evidence.rounding / tiles),
        unit * jnp.sqrt(spreads[4] + 1e-12),
        evidence.blocking / tiles,
        evidence.moire / tiles,
    )


def _scene(log_level: Array, exponent: Array, blur: Array, aliased: Array, k: np.ndarray) -> Array:
    """With the share `aliased` of what sampling at points would fold in: Σ S(k + 2πm), over all m but 0."""
    # At k = 0: the eight nearest m, and an integral beyond them. Then a fit to its rise along the diagonal.
    lattice = 4 + 4 * 2 ** (-exponent / 2) + 2 * np.pi * 1.7 ** (2 - exponent) / jnp.maximum(exponent - 2, 0.15)
    folded = lattice + 2 ** (exponent - 0.9) * (k**2 / (2 * math.pi**2))
    nearest = jnp.exp(log_level - exponent * math.log(2 * math.pi) - blur * math.pi**2)
    return spectrum(log_level, exponent, blur, aliased * nearest * folded, k)


def _first_guess(observed: Array, has: np.ndarray, response: np.ndarray) -> Array:
    """A typical exponent, with the blur that the coarse rings ask for."""
    rings = len(response)
    logs = jnp.log(observed[:rings] / (response @ (NODES**-_TYPICAL_EXPONENT).astype(response.dtype))[:, None])
    near, far = (np.pi * np.array([2.2, 4.2]) / TILE).tolist()
    blur = has[0] * jnp.maximum(logs[1] - logs[3], 0) / (far**2 - near**2)
    contrast = jnp.log(observed[rings : rings + 4] / observed[:4]).mean(0)
    floors = 0.5 * has[1], 0.3 * has[2]
    return jnp.stack([logs[1] + blur * near**2, jnp.full_like(blur, _TYPICAL_EXPONENT), blur, *floors, contrast])
