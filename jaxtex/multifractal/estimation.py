"""The verbs `estimate` and `estimate_map`."""

from typing import Any

import xarray as xr

from jaxtex.data import arguments, results
from jaxtex.engine.subjects import Subject
from jaxtex.multifractal import dataset
from jaxtex.multifractal.pooling import joint_map


def estimate(
    images: Any,
    *,
    method: str = "auto",
    scales: tuple[int, int] | None = None,
    wavelet: str = "db2",
    integrate: float = 0.0,
    wavelengths: tuple[float, float] | None = None,
    mask: Any = None,
    regions: Any = None,
    progress: bool = False,
) -> xr.Dataset:
    """Estimate the multifractality c2 of each image, where Var[ln ℓ(j, ·)] = c20 + c2 ln 2^j.

    Args:
        images: A NumPy array, JAX array or DataArray shaped `(..., y, x)`, with NaN for missing pixels.
        method: "auto", or one of the estimators of Combrexelle et al. (2015): "hankel", "dft" or "regression".
            "auto" has the smallest error and an interval that holds. It alone allows for the camera's noise, blur
            and compression, and leaves out gaps, flat areas and edges.
        scales: The first and last scale j, both included. The paper's estimators default to every usable scale.
            With it, "auto" takes c2 from the first: wavelengths of 2^j to 2^(j + 1) pixels.
        wavelet: The name of an orthogonal wavelet of PyWavelets.
        integrate: The order of a fractional integration, for images that are too rough for leaders. c1 is that of
            the image before it. "auto" has no leaders, so its results do not depend on it.
        wavelengths: For "auto", the shortest and the longest wavelength to measure, in pixels. By default it
            chooses the band in which the scene shows best. Fix it to compare images.
        mask: True where pixels are to be ignored.
        regions: An image of labels. Each label but 0 gets its own estimate, along the dimension `region`.
        progress: Show a progress bar on standard error.

    Returns:
        `c1`, `c2`, `c2_sd`, `c2_low`, `c2_high` (95%), `c2_mode`, `c20`, `p_value` (of c2 = 0) and `status`, over
        the leading dimensions. "auto" adds `c1_sd`, the camera's `noise` and `blur`, and its band from
        `wavelength_short` to `wavelength_long`. An unusable image in a batch gets NaN and a flag.

    Raises:
        InputError: An option is wrong, or a single image is unusable.

    >>> from jaxtex import multifractal
    >>> result = multifractal.estimate(multifractal.simulate((256, 256), -0.04))
    >>> bool(result.c2_low < -0.04 < result.c2_high)
    True
    """
    options = dataset.Options(method, scales, wavelet, integrate, wavelengths)
    return _estimate(dataset.subject_of(images, options, mask, regions), options, False, progress)


def estimate_map(
    image: Any,
    *,
    patch: int | tuple[int, int] = 64,
    stride: int | tuple[int, int] | None = None,
    pool: bool = False,
    method: str = "auto",
    scales: tuple[int, int] | None = None,
    wavelet: str = "db2",
    integrate: float = 0.0,
    wavelengths: tuple[float, float] | None = None,
    mask: Any = None,
    progress: bool = False,
) -> xr.Dataset:
    """Estimate c2 in every patch of `image`, and return the variables of `estimate` over `(..., y, x)`.

    `patch` and `stride` are in pixels, as one number or as (y, x). `stride` defaults to `patch`, so that patches do
    not overlap. Only whole patches are measured, and the coordinates of the map are their centres. With "auto",
    all patches of a layer share one camera and one band of wavelengths, found from the whole layer.

    `pool` estimates c2 jointly over neighbouring patches and along each leading dimension, under a prior that keeps
    edges. L-BFGS finds the mode of that posterior; `sample` draws from it.

    >>> from jaxtex import multifractal
    >>> multifractal.estimate_map(multifractal.simulate((128, 256), -0.04), patch=64, stride=32).c2.shape
    (3, 7)
    """
    options = dataset.Options(method, scales, wavelet, integrate, wavelengths)
    subject = dataset.subject_of(image, options, mask, None, arguments.pair("patch", patch), stride)
    return _estimate(subject, options, pool, progress)


def _estimate(subject: Subject, options: dataset.Options, pool: bool, progress: bool) -> xr.Dataset:
    items, estimator = subject.items, options.estimator
    layout = dataset.layout_for(items, options)
    dataset.check_pool(pool, items, options)
    values = estimator.estimate(subject.measured, layout, progress, not pool) if layout else dataset.too_small(items)
    settings = dataset.settings(subject, layout, options, values)
    if pool and (joint := joint_map.prepare(values, items)) is not None:
        values |= joint_map.estimate(joint, values)
        settings |= joint_map.settings(joint)
    dataset.report_status(values["status"], items, options)
    result = results.dataset(items, dataset.variables(subject, items, values), settings)
    return results.with_inputs(result, *subject.overlays)
