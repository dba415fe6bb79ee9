"""The verb `estimate`."""

from typing import Any

import xarray as xr

from jaxtex import results
from jaxtex.fbm import dataset
from jaxtex.fbm.roughness.fitting import fit_image
from jaxtex.images import as_data_array, whole_images


def estimate(images: Any, *, noise: float | None = None, psf: Any = None, progress: bool = False) -> xr.Dataset:
    """Estimate H, amplitude and noise of each image, whose spectral density is amplitude² |k|^−(2H+2) + noise².

    Borders, a plane and missing pixels do not bias the estimate.

    Args:
        images: A NumPy array, JAX array or DataArray shaped `(..., y, x)`, with NaN for missing pixels.
        noise: The standard deviation of the noise, if you know it.
        psf: A blur that acted before the noise, as a small image centred at index `size // 2`.
        progress: Show a progress bar on standard error.

    Returns:
        The posterior means `hurst`, `amplitude` and `noise`, each with its `_sd`; `aliased` and `status`. All lie over
        the leading dimensions. An unusable image in a batch gets NaN and a flag.

    Raises:
        InputError: An option is wrong, or a single image is unusable.

    >>> from jaxtex import fbm
    >>> result = fbm.estimate(fbm.simulate((64, 64), 0.7, periodic=False))
    >>> bool(abs(result.hurst - 0.7) < 3 * result.hurst_sd)
    True
    """
    labelled = as_data_array(images)
    given, kernel = dataset.given_parameters(None, None, noise), dataset.checked_psf(psf, labelled.shape[-2:])
    items = whole_images(labelled)
    values = dataset.map_images(lambda image, _: fit_image(image, given, kernel).variables(), labelled, progress)
    variables = results.item_variables(items, values, dataset.descriptions(labelled))
    return results.dataset(items, variables, dataset.settings(labelled, given, kernel))
