"""The prior of `restore`: one power law for all wavelengths of one image, with square pixels and no unknown blur."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtex.data.images import working_dtype
from jaxtex.data.status import UNUSABLE, Status
from jaxtex.engine.chunks import padded_shape
from jaxtex.engine.driver import filled_with_nan
from jaxtex.engine.programs import program
from jaxtex.fbm import posterior
from jaxtex.fbm.fitting import FEWEST_RINGS, LARGEST_HURST_SD, kept_bank, reduce_images, stated_by
from jaxtex.fbm.likelihood import HIGHEST_HURST, LOWEST_ALIASED_HURST, LOWEST_HURST, PARAMETERS
from jaxtex.fbm.reduction import tile_for
from jaxtex.fbm.rings import Spectrum

_LARGEST_KURTOSIS = 6  # the prior is Gaussian, and has 3


class Fit(NamedTuple):
    mean: np.ndarray  # in the order of `PARAMETERS`
    sd: np.ndarray
    aliased: bool
    status: int

    def variables(self) -> dict[str, Any]:
        sds = {f"{name}_sd": sd for name, sd in zip(PARAMETERS, self.sd, strict=True)}
        flags = {"aliased": np.int8(self.aliased), "status": np.int32(self.status)}
        return dict(zip(PARAMETERS, self.mean, strict=True)) | sds | flags


def fit_image(image: np.ndarray, given: np.ndarray, psf: np.ndarray | None) -> Fit:
    """`given` has NaN for each parameter that is to be estimated. Call it with float64 available."""
    pixels = filled_with_nan(image[np.newaxis], padded_shape(image.shape), working_dtype(image.dtype))
    geometry, optics = (
        (np.array([image.shape], np.int32), np.ones((1, 2), np.float32)),
        stated_by(None, None, 0, psf)[0],
    )
    spectra = reduce_images(pixels, *geometry, kept_bank(optics, tile := tile_for(image.shape)), tile=tile, single=True)
    spectrum = Spectrum(*(np.asarray(field[0], float) for field in jax.device_get(spectra)))
    status = int(spectrum.status) or Status.TOO_SMALL * bool(np.count_nonzero(spectrum.counts) < FEWEST_RINGS)
    if status & UNUSABLE:
        return Fit(np.full(3, np.nan), np.full(3, np.nan), False, int(status))
    units = np.array([1, spectrum.scale, spectrum.scale])
    hurst, amplitude, noise = given / units
    law, ceiling = jax.device_get(_fit(spectrum, np.array([hurst, np.log(amplitude), noise**2])))
    # If the law fits once all is free, then what was given is at fault.
    blamed = not law.accepted and not np.isnan(given).all() and _fit(spectrum, np.full(3, np.nan))[0].accepted
    lowest = LOWEST_ALIASED_HURST if law.aliased else LOWEST_HURST
    flags = {
        Status.NO_POWER_LAW: not (law.accepted or blamed),
        Status.POOR_FIT: blamed or spectrum.kurtosis > _LARGEST_KURTOSIS or noise**2 > ceiling,
        Status.AT_BOUND: np.isnan(hurst) and not lowest < law.peak[0] < HIGHEST_HURST,
        Status.NOT_IDENTIFIABLE: not law.sd[0] <= LARGEST_HURST_SD,
    }
    status = sum(flag for flag, raised in flags.items() if raised)
    return Fit(
        np.where(np.isnan(given), law.mean[:3] * units, given), law.sd[:3] * units, bool(law.aliased), int(status)
    )


@program()
def _fit(spectrum: Spectrum, given: jax.Array) -> tuple[posterior.Law, jax.Array]:
    law = posterior.fit_law(spectrum, posterior.usable_counts(spectrum), given, blurs=False, even=False)
    return law, posterior.highest_floor(spectrum)
