"""c1: the camera's H, plus the slope of what its spectrum leaves unexplained of the mean log-amplitudes.

The corrections for noise and for blur may each be wrong by a factor. The regression allows for that, so it leans on the
scales that the camera has left alone.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxtex.multifractal.amplitude.camera.choice import Tuning
from jaxtex.multifractal.amplitude.camera.optics import Camera
from jaxtex.multifractal.amplitude.inferring.measurement import Tally

_FEWEST_CELLS = 4  # at a scale that counts
_CORRECTION_ERROR = 0.4  # relative
_BEND = 0.03  # how far the mean log-amplitude of a scale strays from a line, in real textures
_LEAST_CLEAR = 0.1  # the scene's share of the energy; a smaller one is not corrected for
_INTERMITTENT_SCATTER = 1.5  # what a unit of variance in the log-amplitude adds to that of a Gaussian texture's mean


def regularity(
    tally: Tally, tuning: Tuning, camera: Camera, variance: Float[Array, " batch"], first: Int[Array, " batch"]
) -> tuple[Array, Array]:
    """c1 and its sd, from the scales at and beyond the place `first`. NaN unless two scales have cells."""
    present = tally.cells >= _FEWEST_CELLS
    used = present & (jnp.arange(present.shape[1]) >= jnp.minimum(first, present.sum(1) - 3)[:, None])
    cells = jnp.maximum(tally.cells, 1)
    scatter = (0.5 + _INTERMITTENT_SCATTER * variance[:, None]) / (cells * tuning.independent())
    precision = jnp.where(used, 1 / (scatter + _BEND**2), 0)
    # The camera's spectrum is that of a typical tile, and a quiet item has a larger share of noise.
    typical, own = (
        -jnp.log(jnp.maximum(clear, _LEAST_CLEAR)) / 2
        for clear in (1 - camera.noise[:, None] / tuning.energy, tally.clear / cells)
    )
    blur = camera.blur[:, None] * jnp.exp(-2 * tuning.log_wavelength) / 2
    terms = jnp.stack([tuning.log_wavelength, tally.logs / cells + typical - own, own, blur])
    terms -= (precision * terms).sum(-1, keepdims=True) / jnp.maximum(precision.sum(-1, keepdims=True), 1e-6)
    products = (terms[:, None] * terms * precision).sum(-1)
    for doubted in (2, 3):
        products -= (
            products[:, None, doubted] * products[doubted] / (products[doubted, doubted] + _CORRECTION_ERROR**-2)
        )
    information, enough = jnp.maximum(products[0, 0], 1e-6), used.sum(1) > 1
    c1 = camera.exponent / 2 - 1 + products[0, 1] / information
    # Not knowing the camera matters as far as the finest scale in use lies within the fit's reach.
    sd = jnp.sqrt(1 / information + camera.exponent_doubt / 4 / 4 ** used.argmax(1).astype(c1.dtype))
    return jnp.where(enough, c1, jnp.nan), jnp.where(enough, sd, jnp.nan)
