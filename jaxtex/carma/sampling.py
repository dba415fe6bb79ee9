"""The verb `sample`."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from jaxtex.carma import dataset
from jaxtex.carma.estimation import Fitted, map_fits, summarise
from jaxtex.carma.fitting.batched import chunk, cosines
from jaxtex.carma.fitting.objective import Objective, Pixels
from jaxtex.carma.fitting.options import Options, checked_options, steps_of
from jaxtex.carma.fitting.parameters import Layout
from jaxtex.carma.fitting.residuals import inspect
from jaxtex.carma.fitting.uncertainty import quality, standard_errors
from jaxtex.carma.likelihood import lags
from jaxtex.carma.likelihood.pixels import standardise_each
from jaxtex.carma.posterior import ClosedForm, around, draw_levels, scaled_model
from jaxtex.data import arguments
from jaxtex.data.images import as_data_array
from jaxtex.data.status import Status
from jaxtex.engine import as_items, map_items
from jaxtex.inference import SamplerSettings, items_at_once, sample_chunk
from jaxtex.inference.draws import draws_dataset, no_draws
from jaxtex.inference.nuts import Chains

_LARGEST_IN_COSINES = 2**15  # pixels. Beyond, lag sums cost less, since their size is fixed
_LAG_ERROR = 2.0  # in −2 ln L, at the edge of the posterior

_transform_each = jax.jit(jax.vmap(cosines.transform))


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

    job = _Job(steps, options, sampler, seed)
    sampler.check_room(items, sum(math.prod(shape) for shape in job.shapes.values()))
    small = math.prod(items.image_shape) <= _LARGEST_IN_COSINES
    if chunk.is_batched(options) and (small or options.likelihood == "exact"):
        size = items_at_once(sampler, chunk.chunk_size(items.image_shape))
        values = map_items(partial(_sample_together, job), items, chunk_size=size, progress=progress, slow=True)
    else:
        values = map_fits(partial(_sample_alone, job), items, options, progress=progress, slow=True)
    dataset.report_status(values["status"], items, options.layout)
    settings = {**dataset.settings(items, options, steps, unit), "seed": seed}
    label, coords = partial(dataset.variables, unit=unit), dataset.coordinates(options.layout)
    return draws_dataset(items, values, job.shapes, label, settings, sampler, coords)


class _Job(NamedTuple):
    steps: tuple[float, float]
    options: Options
    sampler: SamplerSettings
    seed: int

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of one draw of each variable."""
        counts, levels = dataset.root_counts(self.options.layout), ("intensity", "nugget")
        roots: dict[str, tuple[int, ...]] = {name: (2, counts[name.split("_")[0]]) for name in dataset.ROOT_NAMES}
        return roots | dict.fromkeys(levels[: 1 + self.options.layout.nugget], ())


def _sample_together(job: _Job, pixels: np.ndarray, positions: np.ndarray) -> dict[str, np.ndarray]:
    (images, _, scales), status = standardise_each(pixels)
    layout, wanted = job.options.layout, (status == 0) & np.append(True, positions[1:] != positions[:-1])
    values = no_draws(job.shapes, job.sampler, status.shape) | {"status": status}
    if not wanted.any():
        return values
    optima = chunk.fit_chunk(images, wanted, job.options)
    fitted = np.isfinite(optima.vector).all(1)
    status[wanted] = Status.FLAT
    wanted[wanted], optima = fitted, jax.tree.map(lambda leaf: leaf[fitted], optima)
    if wanted.any():
        status[wanted] = quality(optima, layout, standard_errors(optima, layout)[0])
        rows = np.maximum(np.cumsum(wanted) - 1, 0)
        data = ClosedForm(_transform_each(images), images.shape[1:], layout)
        scaled = around(optima.vector[rows], optima.hessian[rows], layout, data)
        chains = sample_chunk(scaled_model, scaled, positions, wanted, job.seed, job.sampler)
        chains = jax.tree.map(lambda leaf: leaf[wanted], chains)
        for name, found in _described(job, chains, layout, positions[wanted], scales[wanted], status[wanted]).items():
            values[name][wanted] = found
    return values


def _sample_alone(job: _Job, fitted: Fitted | Status, position: int) -> dict[str, Any]:
    status = summarise(fitted, job.steps, job.options)["status"]
    if isinstance(fitted, Status):
        return no_draws(job.shapes, job.sampler) | {"status": status}
    (found, image), positions = fitted, np.array([position])
    layout = found.objective.layout

    def run(objective: Objective) -> Chains:
        data = jax.tree.map(lambda leaf: np.asarray(leaf)[np.newaxis], (objective.structure, objective.data))
        scaled = around(found.point.vector[np.newaxis], found.hessian[np.newaxis], layout, data)
        return sample_chunk(scaled_model, scaled, positions, np.ones(1, bool), job.seed, job.sampler)

    chains = run(found.objective)
    if isinstance(found.objective.data, lags.LagSums):
        exact = Pixels(jax.device_put(image.pixels))
        if _left_the_fast_path(found.objective, chains.sites["vector"], exact):
            chains = run(Objective(layout, exact))
    described = _described(job, chains, layout, positions, np.array([image.scale]), status)
    return {name: values[0] for name, values in described.items()}


def _described(
    job: _Job, chains: Chains, layout: Layout, positions: np.ndarray, scales: Any, status: Any
) -> dict[str, np.ndarray]:
    vectors = chains.sites["vector"]
    roots, (intensity, nugget) = layout.roots(vectors), draw_levels(chains.sites["levels"], positions, job.seed)
    levels = dataset.level_values(intensity, nugget, scales[:, None, None], job.steps, layout)
    overflows = ((levels["intensity"] <= np.finfo(float).tiny) | np.isinf(levels["intensity"])).any((1, 2))
    # Coefficients, since the imaginary part of a real root never moves.
    watched = [*np.moveaxis(vectors[..., layout.free], -1, 0), intensity]
    diagnostics = chains.diagnosed(watched, status | Status.AT_BOUND.value * overflows)
    return dataset.root_values(roots.real, roots.imag, job.steps, job.options.layout) | levels | diagnostics


def _left_the_fast_path(objective: Objective, vectors: np.ndarray, exact: Pixels) -> bool:
    """The fast path fails first for slow zeros and fast poles, so try the draws at each end of each coefficient."""
    draws = vectors.reshape(-1, vectors.shape[-1])
    ends = np.argsort(draws[:, objective.layout.free], axis=0)[[len(draws) // 100, -1 - len(draws) // 100]]
    return any(not inspect(objective, draws[index], exact).lag_error < _LAG_ERROR for index in np.unique(ends))
