"""The verb `estimate`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import xarray as xr

from jaxtex.data import results
from jaxtex.engine.subjects import Subject
from jaxtex.fbm.roughness.batches import measure_all
from jaxtex.fbm.survey import Survey, nothing_more, spectrum_of


def estimate(
    images: Any,
    *,
    patch: int | Sequence[int] | None = None,
    stride: int | Sequence[int] | None = None,
    mask: Any = None,
    regions: Any = None,
    wavelengths: Sequence[float] | None = None,
    noise: float | None = None,
    blur: float | None = None,
    psf: Any = None,
    progress: bool = False,
) -> xr.Dataset:
    """Measure the roughness of each image, patch or region: the power law of its spectrum, seen through a blur.

    The spectral density is amplitude² |k|^−(2H+2) exp(−blur² |k|²) + noise². Borders, a plane, offsets between scan
    lines and missing pixels do not bias the estimate. Coordinates give the shape of the pixels. If they are not square,
    a length in pixels counts their shorter side.

    Args:
        images: A NumPy array, JAX array or DataArray shaped `(..., y, x)`, with NaN for missing pixels.
        patch: Make a map over patches of this size in pixels, as one number or as (y, x).
        stride: The step between patches. By default they do not overlap.
        mask: Pixels where this is not 0 are left out.
        regions: A label image. Each label but 0 gets one estimate, pooled over the slices that it runs through.
        wavelengths: The shortest and the longest wavelength to fit, in pixels. By default, the widest band that one
            power law fits.
        noise: The standard deviation of the noise, if you know it.
        blur: The standard deviation of a Gaussian blur in pixels, if you know it; 0 for none. By default it is fitted
            when the image shows one and no `psf` is given.
        psf: A blur that acted before the noise, as a small image centred at index `size // 2`.
        progress: Show a progress bar on standard error.

    Returns:
        `hurst`, `fractal_dimension`, `amplitude`, `noise`, `blur`, `anisotropy` and `anisotropy_direction`, each with
        its `_sd`; the band as `wavelength_short` and `wavelength_long`, also with `_pixels`; `aliased` and `status`.
        All lie over the leading dimensions, and then over the patches or `region`. An unusable item in a batch gets NaN
        and a flag. The map of an image that dask holds is computed when you ask for its values.

    Raises:
        InputError: An option is wrong, or a single image is unusable.

    >>> from jaxtex import fbm
    >>> result = fbm.estimate(fbm.simulate((64, 64), 0.7, periodic=False))
    >>> bool(abs(result.hurst - 0.7) < 3 * result.hurst_sd)
    True
    """
    subject = Subject.of(images, mask, regions, patch, stride)
    survey = Survey.checked(subject, noise, blur, psf, wavelengths)
    items, extend = subject.items, partial(spectrum_of, survey.plan) if survey.is_single else nothing_more
    values = measure_all(subject, survey.plan, extend, progress, lazy=patch is not None)
    survey.report(values["status"])
    settings = survey.settings(values)
    result = results.dataset(items, results.item_variables(items, values, survey.descriptions()), settings)
    return results.with_inputs(result, *subject.overlays, psf)
