"""The verbs `estimate` and `estimate_map`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array

from jaxtex import arguments, results
from jaxtex.batch import as_items, chunk_size_for, map_items
from jaxtex.images import Items
from jaxtex.multifractal import dataset
from jaxtex.multifractal.layout import Layout
from jaxtex.multifractal.quadrature import Quadrature, quadrature_for, summarise_posterior
from jaxtex.multifractal.regression import regress
from jaxtex.multifractal.stats import blank_unusable, checked_log_leaders, reduce_images


def estimate(
    images: Any,
    *,
    method: str = "auto",
    scales: tuple[int, int] | None = None,
    wavelet: str = "db2",
    progress: bool = False,
) -> xr.Dataset:
    """Estimate the multifractality c2 of each image, where Var[ln ℓ(j, ·)] = c20 + c2 ln 2^j.

    Args:
        images: A NumPy array, JAX array or DataArray shaped `(..., y, x)`, with NaN for missing pixels.
        method: "auto", or one of the estimators of Combrexelle et al. (2015): "hankel", "dft" or "regression".
            "auto" is "hankel" with wider error bars, and without the finest scales of a large image.
        scales: The first and last scale j, both included. The paper's estimators default to every usable scale.
        wavelet: The name of an orthogonal wavelet of PyWavelets.
        progress: Show a progress bar on standard error.

    Returns:
        `c1`, `c2`, `c2_sd`, `c2_low`, `c2_high` (95%), `c2_mode`, `c20` and `status`, over the leading dimensions.
        An unusable image in a batch gets NaN and a flag.

    Raises:
        InputError: An option is wrong, or a single image is unusable.

    >>> from jaxtex import multifractal
    >>> result = multifractal.estimate(multifractal.simulate((256, 256), -0.04))
    >>> bool(result.c2_low < -0.04 < result.c2_high)
    True
    """
    return _estimate_items(as_items(images), method, scales, wavelet, progress)


def estimate_map(
    image: Any,
    *,
    patch: int | tuple[int, int] = 64,
    stride: int | tuple[int, int] | None = None,
    method: str = "auto",
    scales: tuple[int, int] | None = None,
    wavelet: str = "db2",
    progress: bool = False,
) -> xr.Dataset:
    """Run `estimate` on every patch of `image`, and return its variables over `(..., y, x)`.

    `patch` and `stride` are in pixels, as one number or as (y, x). `stride` defaults to `patch`, so that patches do
    not overlap. Only whole patches are measured, and the coordinates of the map are their centres.

    >>> from jaxtex import multifractal
    >>> multifractal.estimate_map(multifractal.simulate((128, 256), -0.04), patch=64, stride=32).c2.shape
    (3, 7)
    """
    return _estimate_items(as_items(image, arguments.pair("patch", patch), stride), method, scales, wavelet, progress)


def _estimate_items(items: Items, method: str, scales: object, wavelet: str, progress: bool) -> xr.Dataset:
    layout = dataset.layout_for(items, method, scales, wavelet)
    values = dataset.too_small(items) if layout is None else _run(items, layout, progress)
    dataset.report_status(values["status"], items, wavelet)
    variables = results.item_variables(items, values, dataset.DESCRIPTIONS)
    return results.dataset(items, variables, dataset.settings(items, layout, method, wavelet))


def _run(items: Items, layout: Layout, progress: bool) -> dict[str, np.ndarray]:
    with jax.enable_x64(True):
        quadrature = None if layout.method == "regression" else jax.device_put(quadrature_for(layout))
    return map_items(
        lambda pixels, _: _estimate_chunk(pixels, quadrature, layout),
        items,
        chunk_size=chunk_size_for(layout.shape),
        progress=progress,
    )


@jax.jit(static_argnames="layout")
def _estimate_chunk(images: Array, quadrature: Quadrature | None, layout: Layout) -> dict[str, Array]:
    if quadrature is None:
        logs, c1, status = checked_log_leaders(images, layout)
        values = regress(logs, layout)
    else:
        stats = reduce_images(images, layout)
        c1, status = stats.c1, stats.status
        values = summarise_posterior(stats.periodogram, quadrature, layout.tempering)
    numbers = {name: blank_unusable(value, status).astype(jnp.float64) for name, value in {**values, "c1": c1}.items()}
    return {**numbers, "status": status}
