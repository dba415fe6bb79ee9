"""What the camera does to each candidate band, and the band with the least expected error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtex.multifractal.amplitude.camera.optics import Camera
from jaxtex.multifractal.amplitude.filtering.passbands import BOTH_SIGNS, NODES, Filters, filters_for
from jaxtex.multifractal.amplitude.filtering.plan import Plan

TYPICAL_C2 = -0.04  # stands in for c2 where a choice must be made before it is known
# All of these are in units of c2. docs/methods/multifractal.md says how each was measured.
_SCATTER = 0.45  # the standard error, times the root of the independent filtered pixels
_PIXEL_SCALE = 0.006  # how much processes and sensors differ at the finest wavelengths
_UNEVEN_NOISE = 0.006  # what noise that follows the brightness gives, when it fills the band
_LEAST_ARTEFACT = 0.0002  # what uneven light gives beyond its slope
_MOIRE = 3.0  # for a unit of variance in the sharpness
_SEAMS = 0.035  # when JPEG's seams fill the band
_LOST_DETAIL = 0.08  # at the finest wavelengths, which JPEG keeps in loud blocks only
CORRECTION_ERROR = 0.2  # of the logarithm of the correction for noise


class Tuning(NamedTuple):
    """One band, as it suits each image."""

    wavelengths: Float[Array, "batch 2"]
    taps: Float[Array, "batch tap"]
    energy: Float[Array, " batch"]  # that the camera's spectrum predicts
    log_wavelength: Float[Array, " batch"]  # its mean over that energy
    squared_correlation: Float[Array, "batch lag lag"]  # of the filtered pixels
    artefact: Float[Array, " batch"]  # how much c2 the camera may make up
    moire: Float[Array, " batch"]  # the part of that which resampling makes
    scatter: Float[Array, " batch"]  # the variance of c2, times the cells
    bias: Float[Array, " batch"]  # the expected square of the error that more cells do not lessen

    def independent(self) -> Array:
        return _independent(self.squared_correlation)

    def cost(self, cells: Array) -> Array:
        return self.scatter / jnp.maximum(cells, 1) + self.bias


def _independent(squared_correlation: Array) -> Array:
    """How many independent filtered pixels each cell adds."""
    return 4 / (squared_correlation * np.outer(BOTH_SIGNS, BOTH_SIGNS).astype(squared_correlation.dtype)).sum((-2, -1))


def tune_all(camera: Camera, plan: Plan, cells: Float[Array, "batch scale"]) -> Tuning:
    """The best band at each scale, along a second axis, for items that have so many cells there."""
    filters = jax.tree.map(
        lambda *values: np.stack(values), *(filters_for(bands, plan.bank) for bands in plan.candidates)
    )
    filters = jax.tree.map(lambda values: values.astype(cells.dtype), filters)
    return jax.vmap(_tune, (None, 0, 1), 1)(camera, filters, cells)


def _tune(camera: Camera, filters: Filters, cells: Float[Array, " batch"]) -> Tuning:
    dtype = camera.scene.dtype
    wavelengths, taps, response, fineness = (jnp.asarray(values, dtype) for values in filters)
    covariance = jnp.einsum("cabn,in->icab", response, camera.scene + camera.noise[:, None], precision="highest")
    energy = covariance[..., 0, 0]
    squared = (covariance / energy[..., None, None]) ** 2
    passed = response[:, 0, 0] * camera.scene[:, None]
    log_wavelength = -(passed * np.log(NODES).astype(dtype)).sum(-1) / passed.sum(-1)
    # Filters have unit norm, so they pass white noise unchanged.
    noisy, unknown = camera.noise[:, None] / energy, camera.noise_sd[:, None] / energy
    clear = jnp.maximum(1 - noisy, 0.02)
    moire = _MOIRE * camera.moire[:, None] * fineness**3
    finest = camera.scene[:, -8:].mean(-1, keepdims=True) + camera.noise[:, None]
    seams = jnp.minimum(jnp.expm1(camera.blocking[:, None]) * finest / energy, 2)
    artefact = (
        _LEAST_ARTEFACT
        + moire
        + _SEAMS * seams
        + _LOST_DETAIL * camera.blocking[:, None] * fineness**2
        + _UNEVEN_NOISE * noisy**2
    )
    correction = TYPICAL_C2**2 * ((2 * CORRECTION_ERROR * jnp.log(clear)) ** 2 + (2 * unknown / clear) ** 2)
    scatter = _SCATTER**2 / (_independent(squared) * clear**2)
    bias = correction + artefact**2 + (_PIXEL_SCALE * fineness) ** 2
    best = (scatter / jnp.maximum(cells[:, None], 1) + bias).argmin(1)
    each = (
        values[jnp.arange(len(best)), best]
        for values in (energy, log_wavelength, squared, artefact, moire, scatter, bias)
    )
    return Tuning(wavelengths[best], taps[best], *each)
