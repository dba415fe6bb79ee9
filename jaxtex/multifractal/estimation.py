"""The verbs `estimate` and `estimate_map`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxtex.data import arguments, results
from jaxtex.engine.chunks import chunk_size_for
from jaxtex.engine.driver import Estimator, headline_of, measure, summed
from jaxtex.engine.programs import program
from jaxtex.engine.subjects import Subject
from jaxtex.multifractal import dataset, pooling
from jaxtex.multifractal.amplitudes import moments_of, moments_of_patches
from jaxtex.multifractal.fitting import fit_leaders, quadrature_of, summarise
from jaxtex.multifractal.layout import WHOLE_BAND, Layout, Options
from jaxtex.multifractal.likelihood import Statistics
from jaxtex.multifractal.reduction import read_moments, scene_of

_BANDS = ((2.0, 8.0), (4.0, 16.0), (8.0, 32.0))  # in each of which a single image is measured as well


def estimate(
    images: Any,
    *,
    method: str = "auto",
    scales: tuple[int, int] | None = None,
    wavelet: str = "db2",
    integrate: float = 0.0,
    wavelengths: tuple[float | str, float | str] | None = None,
    mask: Any = None,
    regions: Any = None,
    margin: float | str | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Estimate the multifractality c2 of each image, where Var[ln ℓ(j, ·)] = c20 + c2 ln 2^j.

    Args:
        images: A NumPy array, JAX array or DataArray shaped `(..., y, x)`, with NaN for missing pixels.
        method: "auto", or one of the estimators of Combrexelle et al. (2015): "hankel", "dft" or "regression".
            "auto" has the smallest error and an interval that holds. It alone allows for what an instrument has
            done, such as noise, blur, denoising and compression, and leaves out gaps and flat areas.
        scales: The first and last scale j, both included. The paper's estimators default to every usable scale.
            With it, "auto" measures wavelengths of 2^first to 2^(last + 1) pixels.
        wavelet: The name of an orthogonal wavelet of PyWavelets, for the leaders.
        integrate: The order of a fractional integration, for images that are too rough for leaders. c1 is that of
            the image before it. "auto" has no leaders, so its results do not depend on it.
        wavelengths: For "auto", the shortest and the longest wavelength to measure: in pixels, or as lengths such as
            `("2 mm", "16 mm")`. By default it takes 2 to 32 pixels, and leans on those that the instrument has spared.
        mask: True where pixels are to be ignored.
        regions: Labels, as from `jaxtex.read_regions`. Each but 0 gets its own estimate, along the dimension `region`.
        margin: The width of a rim to leave out inside each region: in pixels, or as a length such as "3 mm".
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
    options = Options(method, scales, wavelet, integrate, wavelengths)
    return _estimate(dataset.subject_of(images, options, mask, regions, margin=margin), options, False, progress)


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
    wavelengths: tuple[float | str, float | str] | None = None,
    mask: Any = None,
    progress: bool = False,
) -> xr.Dataset:
    """Estimate c2 in every patch of `image`, and return the variables of `estimate` over `(..., y, x)`.

    `patch` and `stride` are in pixels, as one number or as (y, x). `stride` defaults to `patch`, so that patches do
    not overlap. Only whole patches are measured, and the coordinates of the map are their centres. With "auto",
    all patches of a layer share one instrument, found from the whole layer.

    `pool` estimates c2 jointly over neighbouring patches and along each leading dimension, under a prior that keeps
    edges. L-BFGS finds the mode of that posterior; `sample` draws from it.

    >>> from jaxtex import multifractal
    >>> multifractal.estimate_map(multifractal.simulate((128, 256), -0.04), patch=64, stride=32).c2.shape
    (3, 7)
    """
    options = Options(method, scales, wavelet, integrate, wavelengths)
    subject = dataset.subject_of(image, options, mask, patch=arguments.pair("patch", patch), stride=stride)
    return _estimate(subject, options, pool, progress)


def _estimate(subject: Subject, options: Options, pool: bool, progress: bool) -> xr.Dataset:
    items = subject.items
    layout = dataset.layout_for(subject, options)
    dataset.check_pool(pool, items, options)
    if layout is None:
        values = dataset.too_small(items)
    else:
        values = measure(_estimator(subject, layout, pool), subject, progress=progress, lazy=not pool)
    settings = dataset.settings(subject, layout, options, values)
    if pool and (joint := pooling.prepare(values, items)) is not None:
        values |= pooling.estimate(joint, values)
        settings |= pooling.settings(joint)
    dataset.report_status(values["status"], items, options)
    result = results.dataset(items, dataset.variables(subject, items, values), settings)
    return results.with_inputs(result, *subject.overlays)


def _estimator(subject: Subject, layout: Layout, pool: bool) -> Estimator:
    if layout.method == "auto":
        estimator = auto_estimator(subject, layout, for_pooling if pool else summarise)
        is_single = subject.items.source.size == math.prod(layout.shape) and subject.items.source.chunks is None
        return replace(estimator, fit=partial(_by_band, estimator.fit, layout.halvings)) if is_single else estimator
    with jax.enable_x64(True):
        quadrature = jax.device_put(quadrature_of(layout))
    return Estimator(lambda pixels, _: pixels, lambda pixels, _: fit_leaders(pixels, quadrature, layout), pads=False)


def auto_estimator(subject: Subject, layout: Layout, finish: Callable[[Statistics], Mapping[str, Any]]) -> Estimator:
    """`finish` turns the statistics into variables."""
    band, halvings = np.array(layout.band), layout.halvings
    fit = partial(_finish, band=band, halvings=halvings, whole=layout.band == WHOLE_BAND)
    return Estimator(
        lambda pixels, _: moments_of(pixels, halvings),
        partial(fit, finish=finish),
        add=scene_of if subject.items.patch else summed,
        rows=chunk_size_for((64, 64)),
        surveys=True,
        reduce_window=None if halvings else moments_of_patches,
        headline=partial(headline_of, partial(fit, finish=summarise), "c2"),
    )


@program("halvings", "whole", "finish", plain_loops=True)
def _finish(moments: Any, scene: Any, band: Any, halvings: int, whole: bool, finish: Any) -> Mapping[str, Any]:
    return finish(read_moments(moments, scene, band, halvings, whole))


def for_pooling(stats: Any) -> dict[str, Any]:
    return summarise(stats) | {"offset": stats.offset, "shape": stats.shape, "log_cell": stats.log_cell}


def _by_band(fit: Any, halvings: int, moments: Any, scene: Any) -> dict[str, Any]:
    """Real images often have no single c2."""
    bands = np.array(_BANDS) * 2**halvings
    each = [fit(moments, scene, band=band) for band in bands]
    found = {name: np.stack([values[name] for values in each], -1) for name in ("c2", "c2_sd")}
    found |= dict(zip(("short", "long"), np.tile(bands.T[:, None], (1, len(found["c2"]), 1)), strict=True))
    return fit(moments, scene) | {f"by_band_{name}": values for name, values in found.items()}
