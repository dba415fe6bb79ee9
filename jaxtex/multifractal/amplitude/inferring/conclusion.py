"""From the measurements at every scale to the chosen band's statistics, c1 and the flags."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtex.data.status import Status
from jaxtex.multifractal.amplitude.camera.choice import CORRECTION_ERROR, Tuning
from jaxtex.multifractal.amplitude.camera.optics import Camera
from jaxtex.multifractal.amplitude.filtering.plan import FEWEST_CELLS
from jaxtex.multifractal.amplitude.inferring.checks import Pixels, bands_disagree, flags
from jaxtex.multifractal.amplitude.inferring.measurement import Spectrum, Tally
from jaxtex.multifractal.amplitude.inferring.model import BandModel, cell_variance, ring_weights
from jaxtex.multifractal.amplitude.inferring.posterior import Tabulated, log_widening, moments, tabulate
from jaxtex.multifractal.amplitude.inferring.regularity import regularity
from jaxtex.multifractal.estimator import Statistics, blank_unusable
from jaxtex.multifractal.fields.quality import with_flag

# These were chosen by simulation: see docs/methods/multifractal.md.
_GAIN = 0.91
_ATTENUATION = 2.0  # noise lowers c2 by the scene's share of the energy, to this power
_LEAST_CLEAR = 0.15  # a smaller share is not corrected for
_MODEL_ERROR, _MODEL_ERROR_CELLS, _LEAST_MODEL_ERROR = 0.24, 28**2, 0.14  # relative, for a field of so many cells
_MOST_MODEL_ERROR = 0.5  # with more, the posterior would have no variance
_MISSED_EDGES = 0.035  # in c2, times the share of the edges that were found


class Details(NamedTuple):
    """What is reported beside c2."""

    c1_sd: Float[Array, "*batch"]
    noise: Float[Array, "*batch"]
    blur: Float[Array, "*batch"]
    wavelength_short_pixels: Float[Array, "*batch"]
    wavelength_long_pixels: Float[Array, "*batch"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BandStatistics(Statistics):
    band_model: BandModel  # follows each image's camera and mask
    details: Details

    def model(self) -> tuple[Any, Any, Any]:
        return self.band_model.basis(), self.band_model.edges(), self.band_model.weights

    def log_widening(self, parameters: Array) -> Array:
        return log_widening(parameters, self.periodogram, self.band_model)

    def shift_sd(self) -> Array:
        return self.band_model.artefact

    def reported(self) -> dict[str, Any]:
        return {"c1": self.c1, **self.details._asdict()}


class Seen(NamedTuple):
    """All that is known of each item. The tally and the tuning run over scales, and the spectrum over some of them."""

    tally: Tally
    spectrum: Spectrum
    tuning: Tuning
    camera: Camera
    unit: Float[Array, " batch"]
    pixels: Pixels


class Conclusion(NamedTuple):
    stats: BandStatistics
    posterior: Tabulated
    by_band: dict[str, Array]  # c2 in each


def conclude(seen: Seen, places: tuple[int, ...], fixed: int | None) -> Conclusion:
    """`places` are those of the spectra among the scales, and `fixed` the one to use, if any."""
    tally, tuning = jax.tree.map(lambda values: values[:, np.array(places)], (seen.tally, seen.tuning))
    enough = tally.cells >= FEWEST_CELLS
    if fixed is None:
        chosen = jnp.where(enough, tuning.cost(tally.cells), jnp.inf).argmin(1)
    else:
        chosen = jnp.full(len(enough), places.index(fixed))
    models = _band_models(tally, seen.spectrum, tuning, seen.camera)
    powers = jnp.where(enough[..., None], seen.spectrum.powers, models.noise)
    posteriors = tabulate(powers, models)
    c2, sd, misfit = moments(powers, models, posteriors)
    by_band = {"c2": jnp.where(enough, c2, jnp.nan), "c2_sd": sd, "wavelengths": tuning.wavelengths}
    tally, spectrum, tuning, model, powers, posterior, misfit, own_c2 = jax.tree.map(
        lambda values: values[jnp.arange(len(chosen)), chosen],
        (tally, seen.spectrum, tuning, models, powers, posteriors, misfit, c2),
    )
    status = flags(tally, spectrum, tuning, own_c2, misfit, seen.pixels)
    if fixed is None:
        status = with_flag(status, bands_disagree(by_band["c2"], sd, chosen), Status.POOR_FIT)
    c1, c1_sd = regularity(seen.tally, seen.tuning, seen.camera, spectrum.variance, jnp.asarray(places)[chosen])
    status = with_flag(status, jnp.isnan(c1), Status.LITTLE_DATA)
    details = Details(c1_sd, jnp.sqrt(seen.camera.noise) * seen.unit, jnp.sqrt(seen.camera.blur), *tuning.wavelengths.T)
    c1, details = jax.tree.map(lambda values: blank_unusable(values, status), (c1, details))
    stats = BandStatistics(blank_unusable(powers, status[:, None]), c1, status, None, model, details)
    return Conclusion(stats, posterior, by_band)


def _band_models(tally: Tally, spectrum: Spectrum, tuning: Tuning, camera: Camera) -> BandModel:
    cells = jnp.maximum(tally.cells, FEWEST_CELLS)
    clear = jnp.clip(tally.clear / cells, _LEAST_CLEAR, 1)
    unknown = camera.noise_sd[:, None] * tally.sensitivity / cells / clear
    # A larger field rests on longer distances, where textures agree better with the model.
    process = jnp.maximum(_MODEL_ERROR * (cells / _MODEL_ERROR_CELLS) ** -0.125, _LEAST_MODEL_ERROR)
    correction = _ATTENUATION**2 * ((CORRECTION_ERROR * jnp.log(jnp.minimum(clear, 0.999))) ** 2 + unknown**2)
    coefficients = jnp.where((tally.cells >= FEWEST_CELLS)[..., None], spectrum.coefficients, FEWEST_CELLS)
    return BandModel(
        spectrum.signal * (_GAIN * clear**_ATTENUATION)[..., None],
        spectrum.noise,
        ring_weights(coefficients),
        spectrum.log_range,
        jnp.minimum(jnp.sqrt(process**2 + correction), _MOST_MODEL_ERROR),
        tuning.artefact + _MISSED_EDGES * tally.on_edges / cells,
        cell_variance(tuning.squared_correlation) / 4,
        cells / spectrum.total,
        cells,
    )
