"""The flags of "auto". What the model corrects or the interval holds is not flagged."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxtex.data.status import Status
from jaxtex.multifractal.amplitude.camera.choice import Tuning
from jaxtex.multifractal.amplitude.filtering.plan import FEWEST_CELLS
from jaxtex.multifractal.amplitude.inferring.measurement import Spectrum, Tally
from jaxtex.multifractal.fields.quality import CLIPPED_FRACTION, LEAST_VARIANCE

_FEW_CELLS = 200  # where gaps leave fewer, and under half of the field
_STRAY_SHARE = 0.15  # of the field's variance; a larger one moves c2 by more than its model error
_FAINTEST = math.log(2e-7)  # of the range: pixels that were once float32 keep its rounding in any later type
_MOSTLY_EDGES = 0.3  # of the blocks
# Of the cells that are kept, weighted by amplitude: textures have 0.25, and the corners between edges 0.5.
_MOST_COHERENCE, _COHERENCE_SCATTER = 0.38, 3.0
_EDGE_C2 = -0.1  # ridges and fibres are coherent too, but only edges between even areas make c2 so strong
_MOST_MOIRE, _MOIRE_SHARE = 0.005, 0.25  # in c2, and as a share of it; the interval holds less without a flag
_LEAST_CLEAR = 0.4  # the scene's share of the band's energy; below it, the correction for noise is over sixfold
_MOST_DEVIANCE = 4.0  # for each degree of freedom; simulated textures stay under about 3
_MOST_DISAGREEMENT = 2.5  # standard errors


class Pixels(NamedTuple):
    """What the flags need of an item's raw pixels."""

    clipped: Float[Array, " batch"]  # as a share of the valid ones
    known: Float[Array, " batch"]  # the share that is not missing


def flags(
    tally: Tally, spectrum: Spectrum, tuning: Tuning, c2: Array, misfit: Array, pixels: Pixels
) -> Int[Array, " batch"]:
    usable = (tally.cells >= FEWEST_CELLS) & (spectrum.variance > LEAST_VARIANCE)
    typical = tally.logs / jnp.maximum(tally.cells, 1) + jnp.log(tuning.energy) / 2
    most_coherence = _MOST_COHERENCE * tally.cells + _COHERENCE_SCATTER * jnp.sqrt(tally.cells)
    corners = (tally.coherence > most_coherence) & (c2 < _EDGE_C2)
    raised = {
        Status.LITTLE_DATA: tally.cells < jnp.minimum(_FEW_CELLS, spectrum.total / 2),
        Status.OUTLIER: spectrum.spikes > _STRAY_SHARE * spectrum.variance,
        Status.NEARLY_FLAT: (spectrum.faint > _STRAY_SHARE * spectrum.variance) | (typical < _FAINTEST),
        Status.SATURATED: pixels.clipped > CLIPPED_FRACTION,
        Status.EDGES: (tally.on_edges > _MOSTLY_EDGES * tally.cells) | corners,
        Status.RESAMPLED: tuning.moire > jnp.maximum(_MOST_MOIRE, _MOIRE_SHARE * jnp.abs(c2)),
        Status.NOISY: tally.clear < _LEAST_CLEAR * tally.cells,
        Status.POOR_FIT: misfit > _MOST_DEVIANCE,
    }
    doubts = sum(jnp.where(doubt, flag.value, 0) for flag, doubt in raised.items())
    unusable = jnp.where(pixels.known < 1, Status.MISSING.value, Status.FLAT.value)
    return jnp.where(usable, doubts, unusable).astype(jnp.int32)


def bands_disagree(c2: Float[Array, "batch band"], sd: Float[Array, "batch band"], chosen: Array) -> Array:
    """Whether the next finer or the next coarser band gives another c2. NaN agrees with everything."""
    own, own_sd = (jnp.take_along_axis(values, chosen[:, None], 1) for values in (c2, sd))
    beside = jnp.abs(jnp.arange(c2.shape[1]) - chosen[:, None]) == 1
    return (beside & ((c2 - own) ** 2 > _MOST_DISAGREEMENT**2 * (sd**2 + own_sd**2))).any(1)
