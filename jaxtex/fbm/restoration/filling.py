"""`restore` with `fill="holes"`: fit the law, try it on pixels that are known, and fill."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from jaxtex.data.images import deferred, working_dtype
from jaxtex.data.status import UNUSABLE, Status
from jaxtex.fbm.restoration.law import Fit, fit_image
from jaxtex.fbm.restoration.places import Places, Window, find_holes
from jaxtex.fbm.restoration.windows import SIDE, Fill, Law, Method, Realisations, fill_places, spans, window_shape

LEAST_NOISE_WITH_PSF = 1e-3  # over the amplitude. Without noise, a zero of the blur's gain would be divided by

_LARGEST_FITTED = 2**20  # pixels. Of a larger image, windows around its holes are fitted
_FITTED_WINDOWS = 4  # along each side of their mosaic
_GAP = 8  # pixels between them, which no difference of the fit reaches across
_TRIED_WINDOWS, _TRIED_SHIFTS, _TRIED_DRAWS = 4, 8, 8  # the trial needs one share only, so it is kept cheap
_LEAST_TRIED, _LEAST_COVERED = 100, 0.7  # pixels that make a trial, and the share within 2 sd that passes it


class Patches(NamedTuple):
    """What one image gains."""

    holes: Places
    fill: Fill
    fit: Fit


def fit_for_restoring(image: np.ndarray, given: np.ndarray, psf: np.ndarray | None) -> Fit:
    fit = fit_image(image, given, psf)
    if fit.status == Status.MISSING and np.isfinite(given).all() and np.isfinite(image).any():
        return Fit(given, np.zeros(3), aliased=False, status=0)
    return fit


def fill_holes(
    image: xr.Variable, given: np.ndarray, psf: np.ndarray | None, draws: int, wanted: Realisations, progress: bool
) -> Patches:
    holes = find_holes(image)
    with jax.enable_x64(True):
        fit = fit_for_restoring(_fitted_part(image, holes), given, psf)
    if fit.status & UNUSABLE:
        return Patches(holes._replace(flat=holes.flat[:0]), Fill.of_nothing(wanted.number), fit)
    hurst, amplitude, noise = fit.mean
    noise = max(noise, 0 if psf is None else LEAST_NOISE_WITH_PSF * amplitude)
    shape = window_shape(holes.shape)
    method = Method(
        Law(hurst, amplitude, noise, fit.aliased, psf), draws, shape, shape != holes.shape and np.isnan(given[1])
    )
    fill = fill_places(image, holes, holes, method._replace(realisations=wanted), progress)
    # How well the law fits the spectrum at large says little about a fill. A trial does.
    status = fit.status & ~(Status.NO_POWER_LAW | Status.POOR_FIT) | Status.FIT_UNFINISHED * (not fill.converged)
    status |= Status.POOR_FIT * bool(draws and _covered_in_a_trial(image, holes, method) < _LEAST_COVERED)
    return Patches(holes, fill, fit._replace(status=int(status)))


def _around(holes: Places, shape: tuple[int, int], count: int) -> list[Window]:
    """Up to `count` windows, spread over those that hold holes and are not mostly holes, if there are such."""
    down, along = ([span for span, _ in spans(length, side)] for length, side in zip(holes.shape, shape, strict=True))
    windows = [(rows, columns) for rows in down for columns in along]
    shares = np.array([holes.within(window)[0].size for window in windows]) / np.prod(shape)
    chosen = next(
        np.flatnonzero(kind) for kind in ((shares > 0) & (shares < 0.5), shares < 1, shares >= 0) if kind.any()
    )
    return [windows[index] for index in chosen[np.unique(np.linspace(0, chosen.size - 1, count).astype(int))]]


def _fitted_part(image: xr.Variable, holes: Places) -> np.ndarray:
    dtype = working_dtype(image.dtype)
    if image.size <= _LARGEST_FITTED:
        return image.values.astype(dtype, copy=False)
    mosaic = np.full((_FITTED_WINDOWS**2, SIDE, SIDE), np.nan, dtype)
    for tile, window in zip(mosaic, _around(holes, window_shape(holes.shape), len(mosaic)), strict=False):
        pixels = image[window].values[: SIDE - _GAP, : SIDE - _GAP]
        tile[: pixels.shape[0], : pixels.shape[1]] = pixels
    return mosaic.reshape(_FITTED_WINDOWS, -1, SIDE, SIDE).swapaxes(1, 2).reshape(_FITTED_WINDOWS * SIDE, -1)


def _covered_in_a_trial(image: xr.Variable, holes: Places, method: Method) -> float:
    """Cut copies of the holes out of known pixels, and fill them: the share of these within two standard deviations."""
    random, inside = np.random.default_rng(0), []
    for window in _around(holes, method.shape, _TRIED_WINDOWS) if holes.flat.size else ():
        pixels, pattern = image[window].values.astype(float), np.zeros(method.shape, bool)
        pattern[holes.within(window)[1:]] = True
        known = np.isfinite(pixels)
        copies = (np.roll(pattern, random.integers(method.shape), (0, 1)) & known for _ in range(_TRIED_SHIFTS))
        cut = max(copies, key=np.count_nonzero)
        places, rest = Places(method.shape, np.flatnonzero(cut)), xr.Variable(image.dims, np.where(cut, np.nan, pixels))
        tried = fill_places(rest, places, places, method._replace(draws=min(method.draws, _TRIED_DRAWS)))
        inside.append(abs(tried.mean - pixels[cut]) <= 2 * tried.sd)
    return float(np.mean(np.concatenate(inside))) if sum(map(len, inside)) >= _LEAST_TRIED else 1.0


# Images with their holes filled. Those of a file are put together window by window, as they are read.


def patched(images: xr.Variable, patches: list[Patches], name: str) -> Any:
    """A variable of the result, as an array that xarray reads when it is indexed."""
    leading = patches[0].fill.deviations.shape[1:] if name == "realisations" else ()
    return deferred(
        leading + images.shape, working_dtype(images.dtype), partial(_patched_window, images, patches, name)
    )


def _patched_window(images: xr.Variable, patches: list[Patches], name: str, key: tuple[slice, ...]) -> np.ndarray:
    leading, key = key[: -images.ndim], key[-images.ndim :]
    pixels = images[key].values.astype(working_dtype(images.dtype))
    if name == "observed":
        return pixels
    values = np.where(np.isfinite(pixels), np.zeros_like(pixels) if name == "restored_sd" else pixels, np.nan)
    values = np.tile(values, [span.stop - span.start for span in leading] + [1] * values.ndim)
    numbers = np.arange(len(patches)).reshape(images.shape[:-2])[key[:-2]]
    for index in np.ndindex(numbers.shape):
        holes, fill, _ = patches[numbers[index]]
        own, y, x = holes.within((key[-2], key[-1]))
        filled = (fill.sd if name == "restored_sd" else fill.mean)[own]
        values[..., *index, :, :][..., y, x] = filled + fill.deviations[own, leading[0]].T if leading else filled
    return values
