"""The verb `restore`."""

from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array

from jaxtex.data import arguments, results
from jaxtex.data.images import as_data_array, whole_images, working_dtype
from jaxtex.data.masking import is_in_memory
from jaxtex.data.status import UNUSABLE, Status, report
from jaxtex.engine import map_singly
from jaxtex.errors import InputError
from jaxtex.fbm import dataset
from jaxtex.fbm.restoration.filling import LEAST_NOISE_WITH_PSF, Patches, fill_holes, fit_for_restoring, patched
from jaxtex.fbm.restoration.posterior import build_model, map_estimate, random_deviation, relative_sd
from jaxtex.fbm.restoration.windows import Realisations, window_shape

_SMOOTHEST_MIRRORED = 1.5  # in H. A smoother field has no kinks, so those of a mirror would ring far into the image
_MOST_DRAWS = 10_000  # which leave an error of 0.7% in the standard deviation
_MOST_NUMBERS = 10**9  # of realisations in memory, 8 GB
_FILLING_ADVICE = {
    Status.MISSING: "Too few valid ones have a valid neighbour to measure it. Give hurst, amplitude and noise",
    Status.POOR_FIT: "When known pixels were hidden and filled as a trial, over 30% lay beyond two restored_sd. "
    "Look for cliffs, spikes or an undeclared nodata value, and check any parameter that you gave",
    Status.FIT_UNFINISHED: "Give a larger noise or a smaller hurst",
}


def restore(
    image: Any,
    *,
    hurst: float | None = None,
    amplitude: float | None = None,
    noise: float | None = None,
    psf: Any = None,
    draws: int = 32,
    fill: str = "all",
    realisations: int = 0,
    seed: int = 0,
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
        fill: "all" restores every pixel. "holes" fills only the missing areas that valid pixels enclose, and leaves
            all else as it is. It works by windows, so the image may be larger than memory: read it with `lazy=True`.
        realisations: How many random fields to add. They agree with the data and are as rough as the prior, while
            their mean, `restored`, is too smooth to measure slopes on.
        seed: Of the realisations.
        progress: Show a progress bar on standard error.

    Returns:
        `restored`, `restored_sd` and `observed` over `(..., y, x)`, and the variables of `estimate`.
        With `fill="holes"`, `filled` counts the pixels that were filled, and `outside` the missing ones that were
        left because they reach the border through one another. `fill="all"` fills those too.
        `realisations` is over `(realisation, ..., y, x)`.

    Raises:
        InputError: An option is wrong, or a single image is unusable.

    >>> import numpy as np
    >>> from jaxtex import fbm
    >>> clean = fbm.simulate((64, 64), 0.7)
    >>> result = fbm.restore(clean + np.random.default_rng(0).normal(0, 0.3, clean.shape))
    >>> bool((result.restored - clean).std() < 0.2)
    True
    """
    labelled, draws = as_data_array(image), arguments.whole_number("draws", draws, minimum=0, maximum=_MOST_DRAWS)
    given, kernel = dataset.given_parameters(hurst, amplitude, noise), dataset.checked_psf(psf, labelled.shape[-2:])
    settings = dataset.settings(labelled, given, kernel) | {"sd_draws": draws}
    count = arguments.whole_number("realisations", realisations, minimum=0, maximum=_MOST_DRAWS)
    wanted, by_holes = Realisations(count, arguments.random_seed(seed)), _fills_holes(fill, labelled, count)
    settings |= ({"fill": fill} if by_holes else {}) | ({"seed": wanted.seed} if count else {})
    if by_holes:
        values = _fill_each(labelled, given, kernel, draws, wanted, progress)
    else:
        each = partial(_restore_one, given, kernel, draws, wanted)
        values = _drawn_first(dataset.map_images(each, labelled, progress))
    described = dataset.descriptions(labelled) | {"filled": results.describe("pixels that were filled")}
    described["outside"] = results.describe("missing pixels that reach the border, and were left")
    described["realisations"] = described["restored"] | {"long_name": "random image that the data allow"}
    return results.with_inputs(results.pixel_dataset(labelled, values, described, settings), psf)


def _fills_holes(fill: str, images: xr.DataArray, realisations: int) -> bool:
    by_holes = arguments.one_of("fill", fill, ("all", "holes")) == "holes"
    by_windows = by_holes and window_shape(shape := whole_images(images).image_shape) != shape
    if realisations * images.size > _MOST_NUMBERS and not by_windows:
        raise InputError(f"{realisations:,} realisations of {images.size:,} pixels would not fit in 8 GB. Take fewer.")
    return by_holes


def _drawn_first(values: dict[str, Any]) -> dict[str, Any]:
    return {name: np.moveaxis(array, -3, 0) if name == "realisations" else array for name, array in values.items()}


def _fill_each(
    images: xr.DataArray, given: np.ndarray, psf: np.ndarray | None, draws: int, wanted: Realisations, progress: bool
) -> dict[str, Any]:
    """Small images share the cores. A large one has them all for its windows."""
    names = "restored", "observed", *["restored_sd"] * bool(draws), *["realisations"] * bool(wanted.number)
    source = images.variable

    def fill(image: xr.Variable, position: int, progress: bool) -> Patches:
        return fill_holes(image, given, psf, draws, wanted._replace(position=position), progress)

    def summary(patches: Patches) -> dict[str, Any]:
        filled = np.count_nonzero(np.isfinite(patches.fill.mean))
        return patches.fit.variables() | {"filled": filled, "outside": patches.holes.outside}

    def fill_small(pixels: np.ndarray, position: int) -> dict[str, Any]:
        patches = fill(image := xr.Variable(("y", "x"), pixels), position, False)
        return summary(patches) | {name: np.asarray(patched(image, [patches], name)) for name in names}

    if window_shape(shape := whole_images(images).image_shape) == shape:
        values = _drawn_first(map_singly(fill_small, whole_images(images), progress=progress))
    else:
        each = [fill(source[index], at, progress) for at, index in enumerate(np.ndindex(source.shape[:-2]))]
        values = jax.tree.map(lambda *numbers: np.reshape(numbers, source.shape[:-2]), *map(summary, each))
        values |= {name: patched(source, each, name) for name in names}
        if is_in_memory(images):
            values["observed"] = source.values.astype(working_dtype(source.dtype), copy=False)
            values |= {name: np.asarray(array) for name, array in values.items() if array.size <= _MOST_NUMBERS}
    report(values["status"], items="images", advice=_FILLING_ADVICE)
    return values


def _restore_one(
    given: np.ndarray, psf: np.ndarray | None, draws: int, wanted: Realisations, image: np.ndarray, position: int
) -> dict[str, Any]:
    missing, fit = ~np.isfinite(image), fit_for_restoring(image, given, psf)
    restored = sd = np.broadcast_to(np.nan, image.shape)
    drawn = np.full((wanted.number, *image.shape), np.nan, image.dtype)
    if not fit.status & UNUSABLE:
        hurst, amplitude, noise = fit.mean
        # A noise level that is barely seen errs by as much as itself, so the spread takes its root mean square.
        ratios = np.maximum(np.hypot(noise, [0, fit.sd[2]]) / amplitude, 0 if psf is None else LEAST_NOISE_WITH_PSF)
        problem = image.astype(np.float64) / amplitude, hurst, missing if missing.any() else None, psf
        kind = fit.aliased, bool(hurst > _SMOOTHEST_MIRRORED)
        peak, status = _peak(*problem, ratios[0], kind)
        restored, fit = amplitude * np.asarray(peak), fit._replace(status=fit.status | int(status))
        for index in range(wanted.number):
            key = jax.random.fold_in(jax.random.fold_in(jax.random.key(wanted.seed), position), index)
            drawn[index] = restored + amplitude * np.asarray(_deviation(*problem, ratios[1], kind, key))
        if noise == 0 and psf is None:  # to the last digit
            restored, drawn = np.where(missing, restored, image), np.where(missing, drawn, image)
        if draws:
            sd = amplitude * np.asarray(_spread(*problem, ratios[1], kind, draws))
    fields = {"restored": restored, "observed": image} | ({"restored_sd": sd} if draws else {})
    fields |= {"realisations": drawn} if wanted.number else {}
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


@jax.jit(static_argnames="kind")
def _deviation(
    image: Array, hurst: float, mask: Any, psf: Any, noise: float, kind: tuple[bool, bool], key: Array
) -> Array:
    model = build_model(image, hurst, 1.0, noise, mask, psf, *kind)
    return random_deviation(model, key)[: image.shape[0], : image.shape[1]]
