"""The verb `sample`."""

from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array

from jaxtex import arguments
from jaxtex.batch import as_items
from jaxtex.carma import dataset
from jaxtex.carma.estimation import Fitted, map_fits, summarise
from jaxtex.carma.fitting.objective import Objective, Pixels
from jaxtex.carma.fitting.options import Options, checked_options, steps_of
from jaxtex.carma.fitting.residuals import inspect
from jaxtex.carma.likelihood import lags
from jaxtex.carma.posterior import around, draw_levels, scaled_model
from jaxtex.images import as_data_array
from jaxtex.inference import SamplerSettings, diagnose, run_nuts
from jaxtex.inference.draws import draws_dataset, item_key, no_draws
from jaxtex.status import Status

_LAG_ERROR = 2.0  # in −2 ln L, at the edge of the posterior


def sample(
    images: Any,
    *,
    chains: int = 4,
    draws: int = 500,
    warmup: int = 150,
    seed: int = 0,
    step: float | tuple[float, float] | None = None,
    order: Any = (2, 1),
    likelihood: str = "auto",
    aperture: bool = False,
    nugget: bool = False,
    margin: int | None = None,
    patch: int | tuple[int, int] | None = None,
    stride: int | tuple[int, int] | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Draw poles, zeros and intensity with NUTS, started from the fit of `estimate` and scaled by its curvature.

    The prior is flat in the logarithm of each coefficient, within the bounds of the fit. `draws` and `warmup` count
    iterations of each chain. The other options are those of `estimate`.

    Returns:
        `pole_real`, `pole_imag`, `zero_real`, `zero_imag`, `intensity` and perhaps `nugget` over `(chain, draw, ...)`.
        What has one value for each image is a coordinate, so that ArviZ reads the result as it is: `r_hat`,
        `ess_bulk`, `ess_tail`, `divergences` and `status`.

    >>> from jaxtex import carma
    >>> axis = carma.Axis([-0.2 + 1j, -0.2 - 1j], [-1])
    >>> carma.sample(carma.simulate(carma.Model(axis, axis), 128)).pole_imag.shape
    (4, 500, 2, 2)
    """
    sampler = SamplerSettings.checked(chains, draws, warmup, target_acceptance=0.8)
    seed, labelled = arguments.random_seed(seed), as_data_array(images)
    items, (steps, unit) = as_items(labelled, patch, stride), steps_of(labelled, step)
    options = checked_options(items.image_shape, order, likelihood, aperture, nugget, margin)

    def describe(fitted: Fitted | Status, position: int) -> dict[str, Any]:
        return _sample_one(fitted, steps, options, sampler, item_key(seed, position))

    values = map_fits(describe, items, options, progress=progress, slow=True)
    dataset.report_status(values["status"], items, options.layout)
    settings = {**dataset.settings(items, options, steps, unit), "seed": seed}
    label, coords = partial(dataset.variables, unit=unit), dataset.coordinates(options.layout)
    return draws_dataset(items, values, _drawn_names(options), label, settings, sampler, coords)


def _drawn_names(options: Options) -> tuple[str, ...]:
    return (*dataset.ROOT_NAMES, "intensity", *("nugget",) * options.layout.nugget)


def _sample_one(
    fitted: Fitted | Status,
    steps: tuple[float, float],
    options: Options,
    sampler: SamplerSettings,
    key: Array,
) -> dict[str, Any]:
    summary = summarise(fitted, steps, options)
    if isinstance(fitted, Status):
        shapes = {name: np.shape(summary[name]) for name in _drawn_names(options)}
        return {**no_draws(shapes, sampler), "status": summary["status"]}
    found, image = fitted
    layout = found.objective.layout
    scaled = around(found, found.objective)
    sites, diverging = run_nuts(scaled_model, scaled, key, sampler)
    if isinstance(scaled.data, lags.LagSums):
        exact = Pixels(jax.device_put(image.pixels))
        if _left_the_fast_path(found.objective, sites["vector"], exact):
            scaled = around(found, Objective(layout, exact))
            sites, diverging = run_nuts(scaled_model, scaled, key, sampler)
    roots = layout.roots(sites["vector"])
    intensity, nugget = draw_levels(
        sites["vector"], scaled, np.random.default_rng(np.asarray(jax.random.key_data(key)))
    )
    levels = dataset.level_values(intensity, nugget, image.scale, steps, layout)
    # Coefficients, since the imaginary part of a real root never moves.
    watched = [*np.moveaxis(sites["vector"][..., layout.free], -1, 0), intensity]
    diagnostics = diagnose(watched, diverging)
    status = np.int32(summary["status"] | int(diagnostics["status"]))
    return {
        **dataset.root_values(roots.real, roots.imag, steps, options.layout),
        **levels,
        **diagnostics,
        "status": status,
    }


def _left_the_fast_path(objective: Objective, vectors: np.ndarray, exact: Pixels) -> bool:
    """The fast path fails first for slow zeros and fast poles, so try the draws at each end of each coefficient."""
    draws = vectors.reshape(-1, vectors.shape[-1])
    ends = np.argsort(draws[:, objective.layout.free], axis=0)[[len(draws) // 100, -1 - len(draws) // 100]]
    return any(not inspect(objective, draws[index], exact).lag_error < _LAG_ERROR for index in np.unique(ends))
