"""The verb `resample`."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from jaxtex.carma import kriging
from jaxtex.carma.lags import lag_sums
from jaxtex.carma.model import Axis, Model, step_pair
from jaxtex.carma.parameters import Layout
from jaxtex.carma.reduction import complete_part, filled, standardise
from jaxtex.carma.search import Objective, Pixels, inspect, search
from jaxtex.data import arguments, results
from jaxtex.data.georeference import regridded
from jaxtex.data.images import as_data_array, working_dtype
from jaxtex.data.status import Status, report
from jaxtex.engine import as_items, map_singly
from jaxtex.errors import InputError

_ORDERS = ((1, 0), (2, 0), (2, 1), (3, 0))
_SPLINE = Model(Axis([-0.02, -0.02]), Axis([-0.02, -0.02]))  # kriging tends to the cubic spline as these poles near 0
_TIE = 10**0.015  # 0.15 dB
_BORDER = 2  # held-out pixels beyond the last kept one would test extrapolation
_MOST_PIXELS = 2**31
_DESCRIPTIONS = {
    "poles": results.describe("poles of each axis of the chosen model; 0 for the spline"),
    "zeros": results.describe("zeros of each axis of the chosen model"),
    "model_share": results.describe("weight of the chosen model; the spline has the rest"),
    "held_out_gain": results.describe("gain of the chosen model over the spline on held-out pixels", "dB"),
}


def resample(
    images: Any, factor: float | tuple[float, float], *, aperture: bool = False, progress: bool = False
) -> xr.Dataset:
    """Interpolate onto a grid `factor` times finer, by kriging: f' = W_y (f − mean) W_x' + mean, W = C_new,old C_old⁻¹.

    Models of several orders are fitted, and a cubic spline stands beside them. Each must restore the image from a copy
    with half of its rows and columns, and the best is used. Point samples that leave coloured residuals get the mean
    of that model and the spline, since held-out pixels say little about what lies between the pixels.

    Args:
        images: A NumPy array, JAX array or DataArray shaped `(..., y, x)`. Missing pixels stay missing.
        factor: Any positive number, or two as (y, x).
        aperture: Pixels are means over their area, as a camera's are. The new ones then tile the same area, as in
            Pillow. Otherwise pixels are points, and new point i lies at old position i / factor.
        progress: Show a progress bar on standard error.

    Returns:
        `resampled` over `(..., y, x)`, with the new coordinates; `poles`, `zeros`, `model_share`, `held_out_gain`
        and `status` for each image.

    >>> from jaxtex import carma
    >>> axis = carma.Axis([-0.2 + 1j, -0.2 - 1j], [-1])
    >>> carma.resample(carma.simulate(carma.Model(axis, axis), 128), 1.5).resampled.shape
    (192, 192)
    """
    labelled, factors, aperture = (
        as_data_array(images),
        step_pair(factor, "factor"),
        arguments.switch("aperture", aperture),
    )
    items = as_items(labelled)
    if (size := labelled.size * factors[0] * factors[1]) > _MOST_PIXELS:
        raise InputError(f"factor {factor!r} would make {size:.2g} pixels. Resample the image in parts.")
    centres = [kriging.new_centres(*pair, aperture) for pair in zip(items.image_shape, factors, strict=True)]
    values = map_singly(lambda pixels, _: _resample_one(pixels, factors, aperture, centres), items, progress=progress)
    report(values["status"], items=items.noun, advice={Status.MISSING: "None is left to resample"})
    resampled = values["resampled"].astype(working_dtype(labelled.dtype), copy=False)
    positions, steps = dict(zip(labelled.dims[-2:], centres, strict=True)), [1 / each for each in factors]
    grid = xr.DataArray(resampled, regridded(labelled, positions, steps, "position in the input"), labelled.dims)
    descriptions = {"resampled": results.describe("resampled image", labelled.attrs.get("units", "1")), **_DESCRIPTIONS}
    settings = {"family": "carma", "factor": list(factors), "aperture": int(aperture)}
    settings |= {"image_shape": list(items.image_shape), "image_variable": "resampled"}
    return results.pixel_dataset(
        grid.assign_attrs(items.attrs), {**values, "resampled": resampled}, descriptions, settings
    )


def _resample_one(image: np.ndarray, factors: Any, aperture: bool, centres: list[np.ndarray]) -> dict[str, Any]:
    present = np.isfinite(image)
    model, choice = _SPLINE, {"poles": 0, "zeros": 0, "model_share": 0.0, "held_out_gain": 0.0}
    if not present.any():
        return {"resampled": np.full(list(map(len, centres)), np.nan), **choice, "status": np.int32(Status.MISSING)}
    scaled = standardise(complete_part(image, present))
    if not isinstance(scaled, Status):  # a small or a constant image has no model, but the spline serves it
        model, choice = _choose(scaled.pixels, aperture) or (model, choice)
    share = choice["model_share"]
    fitted, spline = (_weights(each, image.shape, factors, aperture) for each in (model, _SPLINE))
    blended = [share * one + (1 - share) * other for one, other in zip(fitted, spline, strict=True)]
    resampled = _apply(blended, filled(image, present).astype(float))
    if not present.all():
        nearest = (
            np.clip(np.round(new), 0, side - 1).astype(int) for new, side in zip(centres, image.shape, strict=True)
        )
        resampled[~present[np.ix_(*nearest)]] = np.nan
    return {"resampled": resampled, **choice, "status": np.int32(0)}


def _choose(image: np.ndarray, aperture: bool) -> tuple[Model, dict[str, float]] | None:
    """None where the spline is best."""
    sums = lag_sums(image)
    objectives = [Objective(Layout((order, order), aperture), sums) for order in _ORDERS]
    fits = [(objective, point) for objective in objectives if np.isfinite((point := search(objective)).value)]
    # Held-out pixels hardly tell near-equals apart, so those are ranked by BIC.
    fits.sort(key=lambda fit: fit[0].criterion(fit[1]))
    models = [objective.layout.model(point.vector, 1.0, (1.0, 1.0)) for objective, point in fits]
    *errors, spline = (_held_out_error(model, image, aperture) for model in (*models, _SPLINE))
    for (objective, point), model, error in zip(fits, models, errors, strict=True):
        if error < _TIE * np.nanmin([*errors, spline]):
            trusted = aperture or Status.NOT_WHITE not in inspect(objective, point.vector, Pixels(image)).status
            if not trusted and error >= spline:
                return None
            choice = dict(zip(("poles", "zeros"), model.y.order, strict=True))
            return model, {
                **choice,
                "model_share": 1.0 if trusted else 0.5,
                "held_out_gain": 10 * np.log10(spline / error),
            }
    return None


def _held_out_error(model: Model, image: np.ndarray, aperture: bool) -> float:
    image = image[: image.shape[0] // 2 * 2, : image.shape[1] // 2 * 2]
    kept = kriging.coarsen(image, 2, aperture)
    restored = _apply(_weights(model, kept.shape, (2, 2), aperture, step=2), kept)
    return float(np.mean((restored - image)[_BORDER:-_BORDER, _BORDER:-_BORDER] ** 2)) + np.finfo(float).tiny


def _weights(model: Model, shape: Any, factors: Any, aperture: bool, step: int = 1) -> list[sparse.csr_array]:
    return [
        kriging.weights(Axis(axis.poles * step, axis.zeros * step), length, factor, aperture, mirror=model is _SPLINE)
        for axis, length, factor in zip((model.y, model.x), shape, factors, strict=True)
    ]


def _apply(weights: list[sparse.csr_array], image: np.ndarray) -> np.ndarray:
    mean = image.mean()
    return weights[0] @ (weights[1] @ (image - mean).T).T + mean
