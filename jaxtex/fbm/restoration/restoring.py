"""The verb `restore`."""

from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array

from jaxtex import arguments, results
from jaxtex.fbm import dataset
from jaxtex.fbm.restoration.posterior import build_model, map_estimate, relative_sd
from jaxtex.fbm.roughness.fitting import Fit, fit_image
from jaxtex.images import as_data_array
from jaxtex.status import UNUSABLE, Status

_SMOOTHEST_MIRRORED = 1.5  # in H. A smoother field has no kinks, so those of a mirror would ring far into the image
_LEAST_NOISE_WITH_PSF = 1e-3  # over the amplitude. Without noise, a zero of the blur's gain would be divided by


def restore(
    image: Any,
    *,
    hurst: float | None = None,
    amplitude: float | None = None,
    noise: float | None = None,
    psf: Any = None,
    draws: int = 32,
    progress: bool = False,
) -> xr.Dataset:
    """Denoise an image, fill its missing pixels and undo a known blur: the MAP estimate under an fBm prior.

    It minimises `objective`, after Héas et al. (2011), with the parameters that `estimate` finds.

    Args:
        image: A NumPy array, JAX array or DataArray shaped `(..., y, x)`, with NaN for missing pixels.
        hurst: H, from −0.5 to 4. Like the next two, it is estimated for each image unless you give it.
        amplitude: The root of the field's spectral density at 1 radian a pixel.
        noise: The standard deviation of the noise. 0 keeps the valid pixels as they are.
        psf: A blur that acted before the noise, as a small image centred at index `size // 2`.
        draws: How many random fills give `restored_sd` near holes and, with a psf, near borders. There its relative
            error is up to 1/√(2 draws). 0 leaves `restored_sd` out, which saves most of the time.
        progress: Show a progress bar on standard error.

    Returns:
        `restored`, `restored_sd` and `observed` over `(..., y, x)`, and the variables of `estimate`.

    Raises:
        InputError: An option is wrong, or a single image is unusable.

    >>> import numpy as np
    >>> from jaxtex import fbm
    >>> clean = fbm.simulate((64, 64), 0.7)
    >>> result = fbm.restore(clean + np.random.default_rng(0).normal(0, 0.3, clean.shape))
    >>> bool((result.restored - clean).std() < 0.2)
    True
    """
    labelled, draws = as_data_array(image), arguments.whole_number("draws", draws, minimum=0)
    given, kernel = dataset.given_parameters(hurst, amplitude, noise), dataset.checked_psf(psf, labelled.shape[-2:])
    values = dataset.map_images(lambda pixels, _: _restore_one(pixels, given, kernel, draws), labelled, progress)
    settings = dataset.settings(labelled, given, kernel) | {"sd_draws": draws}
    return results.pixel_dataset(labelled, values, dataset.descriptions(labelled), settings)


def _restore_one(image: np.ndarray, given: np.ndarray, psf: np.ndarray | None, draws: int) -> dict[str, Any]:
    missing = ~np.isfinite(image)
    fit = fit_image(image, given, psf)
    if fit.status == Status.MISSING and np.isfinite(given).all() and not missing.all():
        fit = Fit(given, np.zeros(3), aliased=False, status=0)
    restored = sd = np.broadcast_to(np.nan, image.shape)
    if not fit.status & UNUSABLE:
        hurst, amplitude, noise = fit.mean
        # A noise level that is barely seen errs by as much as itself, so the spread takes its root mean square.
        ratios = np.maximum(np.hypot(noise, [0, fit.sd[2]]) / amplitude, 0 if psf is None else _LEAST_NOISE_WITH_PSF)
        problem = image.astype(np.float64) / amplitude, hurst, missing if missing.any() else None, psf
        kind = fit.aliased, bool(hurst > _SMOOTHEST_MIRRORED)
        peak, status = _peak(*problem, ratios[0], kind)
        restored, fit = amplitude * np.asarray(peak), fit._replace(status=fit.status | int(status))
        if noise == 0 and psf is None:  # to the last digit
            restored = np.where(missing, restored, image)
        if draws:
            sd = amplitude * np.asarray(_spread(*problem, ratios[1], kind, draws))
    fields = {"restored": restored, "observed": image} | ({"restored_sd": sd} if draws else {})
    return fit.variables() | {name: field.astype(image.dtype, copy=False) for name, field in fields.items()}


@jax.jit(static_argnames="kind")
def _peak(
    image: Array, hurst: float, mask: Any, psf: Any, noise: float, kind: tuple[bool, bool]
) -> tuple[Array, Array]:
    found = map_estimate(image, hurst, 1.0, noise, mask=mask, psf=psf, aliased=kind[0], open_borders=kind[1])
    return found.restored, found.status


@jax.jit(static_argnames=("kind", "draws"))
def _spread(
    image: Array, hurst: float, mask: Any, psf: Any, noise: float, kind: tuple[bool, bool], draws: int
) -> Array:
    model = build_model(image, hurst, 1.0, noise, mask, psf, *kind)
    return relative_sd(model, jax.random.key(0), draws)[: image.shape[0], : image.shape[1]]
