"""What the verbs share: how their options are checked, their variables described and their flags explained."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data import arguments
from jaxtex.data.images import as_data_array, whole_images
from jaxtex.data.results import describe
from jaxtex.data.status import Status, report
from jaxtex.engine import map_singly
from jaxtex.errors import InputError
from jaxtex.fbm.likelihood import HIGHEST_HURST, LOWEST_HURST, PARAMETERS
from jaxtex.fbm.rings import SMALLEST_SIDE


def descriptions(images: xr.DataArray | xr.Variable) -> dict[str, dict[str, Any]]:
    units = str(images.attrs.get("units", "1"))
    measured = {
        "restored": ("restored image", units),
        "hurst": ("Hurst exponent H", "1"),
        "amplitude": ("root of the field's spectral density at 1 radian a pixel", units),
        "noise": ("standard deviation of the white noise", units),
    }
    described: dict[str, dict[str, Any]] = {}
    for name, (meaning, unit) in measured.items():
        described |= {name: describe(meaning, unit), f"{name}_sd": describe(f"standard deviation of {name}", unit)}
    return described | {
        "observed": describe("image before restoration", units),
        "aliased": describe("1 if the pixels fit point samples of the field, 0 if they fit a band-limited field"),
    }


def given_parameters(hurst: object, amplitude: object, noise: object) -> np.ndarray:
    """The three as numbers, with NaN for None."""
    named = zip(PARAMETERS, (hurst, amplitude, noise), strict=True)
    given = np.array([np.nan if value is None else arguments.finite_number(name, value) for name, value in named])
    if given[0] < LOWEST_HURST or given[0] > HIGHEST_HURST:
        raise InputError(f"hurst must lie between {LOWEST_HURST:g} and {HIGHEST_HURST:g}, not {given[0]:g}.")
    if given[1] <= 0:
        raise InputError(f"amplitude must be positive, not {given[1]:g}.")
    if given[2] < 0:
        raise InputError(f"noise is a standard deviation and cannot be negative; got {given[2]:g}.")
    return given


def checked_psf(psf: Any, image_shape: tuple[int, ...]) -> np.ndarray | None:
    """`psf` scaled to a sum of 1."""
    if psf is None:
        return None
    try:
        kernel = as_data_array(psf).values.astype(np.float64)
    except InputError as error:
        raise InputError(f"psf must be a small image. {error}") from error
    if kernel.ndim != 2 or np.greater(kernel.shape, image_shape).any():
        raise InputError(f"psf must be one image no larger than {image_shape}; got shape {kernel.shape}.")
    if not np.isfinite(kernel).all() or not kernel.sum() > 1e-6 * abs(kernel).sum():
        raise InputError("psf must be finite and have a positive sum.")
    return kernel / kernel.sum()


def settings(images: xr.DataArray | xr.Variable, given: np.ndarray, psf: np.ndarray | None) -> dict[str, Any]:
    names = [name for name, value in zip(PARAMETERS, given, strict=True) if not np.isnan(value)]
    return {
        "family": "fbm",
        "image_shape": list(images.shape[-2:]),
        **({"given": " ".join(names)} if names else {}),
        **({} if psf is None else {"psf_shape": list(psf.shape)}),
    }


def map_images(
    function: Callable[[np.ndarray, int], dict[str, Any]], images: xr.DataArray, progress: bool
) -> dict[str, np.ndarray]:
    """Call `function` on each image and its flat position in the batch, and report the flags."""
    values = map_singly(function, whole_images(images), progress=progress)
    _report_status(values["status"], images)
    return values


def _report_status(status: np.ndarray, images: xr.DataArray) -> None:
    height, width = images.shape[-2:]
    advice = {
        Status.TOO_SMALL: f"It has {height} × {width} pixels, and needs {SMALLEST_SIDE} along each side",
        Status.MISSING: "Too few valid ones have a valid neighbour to measure its spectrum. If some are left, "
        "restore can fill it given hurst, amplitude and noise",
        Status.FLAT: "All of it is constant or exactly smooth, so there is nothing to restore",
        Status.POOR_FIT: "It has edges, spikes or uneven contrast, or it contradicts a parameter that you gave. "
        "Expect errors beyond restored_sd at the edges",
        Status.NO_POWER_LAW: "It may be blurred, directional, periodic or mere noise, so H does not describe it. "
        "Compare the result with the image (--plot), and give psf or hurst if you know them",
        Status.NOT_IDENTIFIABLE: "Noise, holes or its small size leave H uncertain by more than 0.5, so the result "
        "may be far too smooth and restored_sd too small. Give hurst and amplitude if you know them",
        Status.FIT_UNFINISHED: "Give a larger noise or a smaller hurst",
    }
    report(status, items="images", advice=advice)
