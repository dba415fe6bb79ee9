"""The verb `estimate`."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data import arguments, results
from jaxtex.data.arguments import number_within
from jaxtex.data.images import as_data_array, size_text, whole_images
from jaxtex.data.masking import same_places
from jaxtex.engine import map_singly
from jaxtex.errors import InputError
from jaxtex.flow import dataset
from jaxtex.flow.calibration import Calibration
from jaxtex.flow.fitting import check_shapes
from jaxtex.flow.likelihood import ANCHORS
from jaxtex.flow.pair import Held, Settings, measure
from jaxtex.flow.solvers import SOLVERS

_MOST_NUMBERS = 10**9  # of realisations of u; with those of v, they take 8 GB
_SLACK = 0.01  # of a pixel: an offset between the two grids would read as motion


def estimate(
    first: Any,
    second: Any,
    *,
    mask: Any = None,
    background: Any = None,
    smoothing: float | str = "auto",
    divergence_free: bool | str = "auto",
    anchor: str = "midpoint",
    dt: float | None = None,
    pixel_size: float | None = None,
    calibration: Any = None,
    uncertainty: bool = False,
    realisations: int = 0,
    seed: int = 0,
    hurst: float = 2.0,
    robust: bool = True,
    solver: str = "gauss-newton",
    progress: bool = False,
) -> xr.Dataset:
    """Estimate the flow u that carries `first` onto `second`: I1(x − u/2) = I2(x + u/2).

    It is the minimum of `objective`, the MAP estimate under the fBm prior of Héas et al. (hal-00649989), found from
    coarse to fine. Displacements may reach an eighth of the shorter side.

    Args:
        first: A NumPy array, JAX array or DataArray shaped `(..., y, x)`, with NaN for missing pixels.
        second: The later frames, of the same shape.
        mask: True where pixels are to be ignored, shaped `(y, x)` or like the frames.
        background: What stands still, subtracted before all else: one image `(y, x)` for both frames, or two,
            `(2, y, x)`, for the first and the second. Its NaN pixels count as missing.
        smoothing: The length ℓ in pixels; waves shorter than about 2πℓ are smoothed away. "auto" lets the
            evidence in the frames choose one for each place.
        divergence_free: True, False, or "auto" to choose in the same way.
        anchor: Give each vector at the "midpoint" of its path, or where it starts in the "first" frame.
        dt: Seconds between the frames.
        pixel_size: The side of a pixel in metres.
        calibration: Instead, points of known place: a table, or its path, with the columns `column`, `row`, and `x` and
            `y` in metres. The result then lies on a regular grid in metres, with `u` along x and `v` along y.
        uncertainty: Add `u_sd`, `v_sd`, `vorticity_sd` and `divergence_sd`.
        realisations: Add so many random flows, `u_realisations` and `v_realisations` over `(realisation, ..., y, x)`.
            They agree with the frames, and are as rough as the prior, while `u` and `v` are too smooth.
        seed: Of the realisations.
        hurst: H of the prior, from 0 to 4. 0 penalises the gradient of the flow, and 1 that of its vorticity.
        robust: Use the Cauchy loss, which discounts what only one frame shows. Otherwise the loss is quadratic.
        solver: "gauss-newton", or the slower "lbfgs". They minimise the same objective.
        progress: Show a progress bar on standard error.

    Returns:
        `u` (along columns), `v` (along rows, down positive), `vorticity`, `divergence`, `valid` and `local_smoothing`
        over `(..., y, x)`, and for each pair `rms_speed`, `valid_fraction`, the `smoothing` and `divergence_free` that
        were used, the `resolved_wavelength`, and `status`. Where `valid` is false, the vector is a guess.

    Raises:
        InputError: An option is wrong, the frames differ in size or are tiny, or a single pair is blank.

    >>> from jaxtex import flow
    >>> pair = flow.simulate((96, 112), displacement=1, drift=(5, 0))
    >>> result = flow.estimate(pair["first"], pair["second"])
    >>> bool(abs(result.u - pair.u).median() < 0.1)
    True
    """
    settings = checked_settings(smoothing, divergence_free, anchor, dt, pixel_size, uncertainty, hurst, robust, solver)
    images, later = _checked_frames(first, second)
    count = arguments.whole_number("realisations", realisations, minimum=0)
    if count * images.size > _MOST_NUMBERS:
        raise InputError(f"{count:,} realisations of {images.size:,} pixels would not fit in 8 GB. Take fewer.")
    settings = replace(settings, realisations=count, seed=arguments.random_seed(seed))
    ignored, batch_shape = checked_mask(mask, images.shape), images.shape[:-2]
    still = checked_background(background, images.shape)
    points = Calibration.checked(calibration, pixel_size)
    grid = None if points is None else points.grid(images.shape[-2:])
    if grid is not None:
        images, later, ignored = grid.images(images), grid.images(later), grid.mask(ignored)
        still = None if still is None else grid.frames(still)

    def measure_pair(pixels: np.ndarray, position: int) -> dict[str, np.ndarray]:
        own_mask = ignored if ignored.ndim == 2 else ignored[np.unravel_index(position, batch_shape)]
        earlier, later = np.split(pixels, 2)
        if still is not None:
            earlier, later = earlier - still[0], later - still[1]
        return dataset.in_units(measure(earlier, later, own_mask, settings, position), settings)

    # One frame above the other, so that a pair is one item wherever it is read or sent.
    stacked = xr.Variable(images.dims, np.concatenate([images.data, later.data], axis=-2))
    pairs = replace(whole_images(images), source=stacked, noun="pairs")
    values = map_singly(measure_pair, pairs, progress=progress, lazy=True, slow=True)
    values |= {name: np.moveaxis(values[name], -3, 0) for name in values if name.endswith("_realisations")}
    if mask is not None or grid is not None:
        values["mask"] = np.broadcast_to(ignored, images.shape).copy()
    result = results.with_inputs(dataset.assemble(images, values, settings), second, mask, background)
    return result if grid is None else grid.placed(result)


def checked_settings(
    smoothing: object,
    divergence_free: object,
    anchor: object,
    dt: object,
    pixel_size: object,
    uncertainty: object,
    hurst: object,
    robust: object,
    solver: object,
) -> Settings:
    held = smoothing if isinstance(smoothing, Held) else None
    smoothing = smoothing if held is None else held.length
    return Settings(
        held=held,
        smoothing=None if _is_auto(smoothing) else number_within('smoothing, unless "auto",', smoothing, 0.25, 1000),
        divergence_free=None if _is_auto(divergence_free) else _yes_or_no("divergence_free", divergence_free),
        hurst=number_within("hurst", hurst, 0, 4),
        robust=_yes_or_no("robust", robust),
        solver=arguments.one_of("solver", solver, SOLVERS),
        anchor=arguments.one_of("anchor", anchor, ANCHORS),
        uncertainty=_yes_or_no("uncertainty", uncertainty),
        dt=None if dt is None else number_within("dt", dt, 1e-15, 1e15),
        pixel_size=None if pixel_size is None else number_within("pixel_size", pixel_size, 1e-15, 1e15),
    )


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def _yes_or_no(name: str, value: Any) -> bool:
    if np.shape(value) != () or np.asarray(value).dtype != bool:
        raise InputError(f"{name} must be True or False{', or auto' * (name == 'divergence_free')}; got {value!r}.")
    return bool(value)


def _checked_frames(first: Any, second: Any) -> tuple[xr.DataArray, xr.DataArray]:
    earlier, later = as_data_array(first), as_data_array(second)
    check_shapes(earlier.shape, later.shape)
    for one, other in zip(earlier.dims[-2:], later.dims[-2:], strict=True):
        if (
            one in earlier.coords
            and other in later.coords
            and not same_places(earlier[one].values, later[other].values, _SLACK)
        ):
            raise InputError(f"The frames lie on different grids: their coordinates {one!r} differ. Align them first.")
    return earlier, later


def checked_mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray:
    if mask is None:
        return np.zeros(shape[-2:], bool)
    values = as_data_array(mask).values
    if values.shape not in (shape, shape[-2:]):
        raise InputError(
            f"The mask is {size_text(values.shape)}, but the frames are {size_text(shape)}. Draw it on a whole frame."
        )
    return values != 0


def checked_background(background: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    """`(2, y, x)`, for the first and the second frames. In float64, so that unsigned pixels cannot wrap around."""
    if background is None:
        return None
    is_pair = isinstance(background, tuple | list) and len(background) == 2
    images = [as_data_array(image).values for image in (background if is_pair else [background])]
    for image in images:
        if image.shape != shape[-2:] and (is_pair or image.shape != (2, *shape[-2:])):
            raise InputError(
                f"The background is {size_text(image.shape)}, but the frames are {size_text(shape[-2:])}. "
                "Give one image of their size, or two: for the first frames and for the second."
            )
    return np.broadcast_to(np.array(images, float).reshape(-1, *shape[-2:]), (2, *shape[-2:]))
