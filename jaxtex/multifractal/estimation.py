"""The verbs `estimate` and `estimate_map`."""

from typing import Any

import xarray as xr

from jaxtex import arguments, results
from jaxtex.batch import as_items
from jaxtex.images import Items
from jaxtex.multifractal import dataset
from jaxtex.multifractal.pooling import joint_map


def estimate(
    images: Any,
    *,
    method: str = "auto",
    scales: tuple[int, int] | None = None,
    wavelet: str = "db2",
    integrate: float = 0.0,
    progress: bool = False,
) -> xr.Dataset:
    """Estimate the multifractality c2 of each image, where Var[ln ℓ(j, ·)] = c20 + c2 ln 2^j.

    Args:
        images: A NumPy array, JAX array or DataArray shaped `(..., y, x)`, with NaN for missing pixels.
        method: "auto", or one of the estimators of Combrexelle et al. (2015): "hankel", "dft" or "regression".
            "auto" has the smallest error and an interval that holds. It alone leaves out missing, flat and
            clipped areas, and flags a poor fit.
        scales: The first and last scale j, both included. The paper's estimators default to every usable scale.
            "auto" takes c2 from the first, and checks it against the next two.
        wavelet: The name of an orthogonal wavelet of PyWavelets.
        integrate: The order of a fractional integration, for images that are too rough for leaders. c1 is that of
            the image before it.
        progress: Show a progress bar on standard error.

    Returns:
        `c1`, `c2`, `c2_sd`, `c2_low`, `c2_high` (95%), `c2_mode`, `c20`, `p_value` (of c2 = 0) and `status`, over
        the leading dimensions. An unusable image in a batch gets NaN and a flag.

    Raises:
        InputError: An option is wrong, or a single image is unusable.

    >>> from jaxtex import multifractal
    >>> result = multifractal.estimate(multifractal.simulate((256, 256), -0.04))
    >>> bool(result.c2_low < -0.04 < result.c2_high)
    True
    """
    return _estimate_items(as_items(images), dataset.Options(method, scales, wavelet, integrate), False, progress)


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
    progress: bool = False,
) -> xr.Dataset:
    """Run `estimate` on every patch of `image`, and return its variables over `(..., y, x)`.

    `patch` and `stride` are in pixels, as one number or as (y, x). `stride` defaults to `patch`, so that patches do
    not overlap. Only whole patches are measured, and the coordinates of the map are their centres.

    `pool` estimates c2 jointly over neighbouring patches and along each leading dimension, under a prior that keeps
    edges. L-BFGS finds the mode of that posterior; `sample` draws from it.

    >>> from jaxtex import multifractal
    >>> multifractal.estimate_map(multifractal.simulate((128, 256), -0.04), patch=64, stride=32).c2.shape
    (3, 7)
    """
    items = as_items(image, arguments.pair("patch", patch), stride)
    return _estimate_items(items, dataset.Options(method, scales, wavelet, integrate), pool, progress)


def _estimate_items(items: Items, options: dataset.Options, pool: bool, progress: bool) -> xr.Dataset:
    layout = dataset.layout_for(items, options)
    dataset.check_pool(pool, items, options)
    values = (
        dataset.too_small(items) if layout is None else options.estimator.estimate(items, layout, progress, not pool)
    )
    settings = dataset.settings(items, layout, options)
    if pool and (joint := joint_map.prepare(values, items)) is not None:
        values |= joint_map.estimate(joint, values)
        settings |= joint_map.settings(joint)
    dataset.report_status(values["status"], items, options)
    return results.dataset(items, results.item_variables(items, values, dataset.DESCRIPTIONS), settings)
