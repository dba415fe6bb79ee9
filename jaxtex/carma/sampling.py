"""The verb `sample`, the NumPyro model that it runs, and one to build on."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.typing import ArrayLike
from scipy.special import logit

from jaxtex.carma import cosines, dataset, lags, newton
from jaxtex.carma.estimation import chunk_size, optima_of, solved
from jaxtex.carma.likelihood import Statistics, log_likelihood
from jaxtex.carma.model import AXES, Model, step_pair
from jaxtex.carma.optimum import describe, inverse_root, level_values, root_values
from jaxtex.carma.parameters import Layout, Options, Structure, checked_options, checked_orders, steps_of
from jaxtex.carma.reduction import standardise_each
from jaxtex.carma.search import Data, Objective, Pixels, evaluate, inspect
from jaxtex.carma.state_space import Terms
from jaxtex.data import arguments
from jaxtex.data.images import as_data_array
from jaxtex.data.status import Status
from jaxtex.engine import as_items, map_items, map_singly
from jaxtex.inference import SamplerSettings, items_at_once, sample_chunk
from jaxtex.inference.chains import Chains
from jaxtex.inference.draws import draws_dataset, no_draws

_LARGEST_IN_COSINES = 2**15  # pixels. Beyond, lag sums cost less, since their size is fixed
_LAG_ERROR = 2.0  # in −2 ln L, at the edge of the posterior

_transform_each = jax.jit(jax.vmap(cosines.transform))


def sample(
    images: Any,
    *,
    sampler: str = "auto",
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
    """Draw poles, zeros and intensity, started from the fit of `estimate` and scaled by its curvature.

    The prior is flat in the logarithm of each coefficient, within the bounds of the fit. `sampler` is NumPyro's "nuts"
    or "hmc", "metropolis", or "lockstep", a NUTS for batches. "auto" takes "nuts" for one posterior and "lockstep" for
    several. `draws` and `warmup` count iterations of each chain. The other options are those of `estimate`.

    Returns:
        `pole_real`, `pole_imag`, `zero_real`, `zero_imag`, `intensity` and perhaps `nugget` over `(chain, draw, ...)`.
        What has one value for each image is a coordinate, so that ArviZ reads the result as it is: `r_hat`,
        `ess_bulk`, `ess_tail`, `divergences`, `cut_trajectories`, `evaluations` and `status`.

    >>> from jaxtex import carma
    >>> axis = carma.Axis([-0.2 + 1j, -0.2 - 1j], [-1])
    >>> carma.sample(carma.simulate(carma.Model(axis, axis), 128)).pole_imag.shape
    (4, 500, 2, 2)
    """
    sampling = SamplerSettings.checked(chains, draws, warmup, 0.8, sampler)
    seed, labelled = arguments.random_seed(seed), as_data_array(images)
    items, (steps, unit) = as_items(labelled, patch, stride), steps_of(labelled, step)
    options = checked_options(items.image_shape, order, likelihood, aperture, nugget, margin)

    job = _Job(steps, options, sampling, seed)
    sampling = sampling.for_items(items, sum(math.prod(shape) for shape in job.shapes.values()))
    job = job._replace(sampling=sampling)
    small = math.prod(items.image_shape) <= _LARGEST_IN_COSINES
    if options.has_closed_form and (small or options.likelihood == "exact"):
        size = items_at_once(sampling, chunk_size(items.image_shape))
        values = map_items(partial(_sample_together, job), items, chunk_size=size, progress=progress, slow=True)
    else:
        values = map_singly(partial(_sample_alone, job), items, progress=progress, slow=True)
    dataset.report_status(values["status"], items, options.layout)
    settings = {**dataset.settings(items, options, steps, unit), "seed": seed}
    label, coords = partial(dataset.variables, unit=unit), dataset.coordinates(options.layout)
    return draws_dataset(items, values, job.shapes, label, settings, sampling, coords)


class _Job(NamedTuple):
    steps: tuple[float, float]
    options: Options
    sampling: SamplerSettings
    seed: int

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of one draw of each variable."""
        counts, levels = self.options.layout.root_counts, ("intensity", "nugget")
        roots: dict[str, tuple[int, ...]] = {name: (2, counts[name.split("_")[0]]) for name in dataset.ROOT_NAMES}
        return roots | dict.fromkeys(levels[: 1 + self.options.layout.nugget], ())


def _sample_together(job: _Job, pixels: np.ndarray, positions: np.ndarray) -> dict[str, np.ndarray]:
    layout, shape = job.options.layout, pixels.shape[1:]
    optima, images = optima_of(standardise_each(pixels, np.full((len(pixels), 2), shape, np.int32)), job.options)
    status = describe(optima, layout, images, job.steps, layout)["status"]
    values = no_draws(job.shapes, job.sampling, status.shape) | {"status": status}
    wanted = (images.status == 0) & np.append(True, positions[1:] != positions[:-1])
    if wanted.any():
        rows = np.where(wanted, np.arange(len(wanted)), wanted.argmax())
        data = ClosedForm(_transform_each(images.pixels, images.extent), shape, layout)
        scaled = around(optima.vector[rows], optima.hessian[rows], layout, data)
        chains = sample_chunk(scaled_model, scaled, positions, wanted, job.seed, job.sampling)
        chains, scales = jax.tree.map(lambda leaf: leaf[wanted], (chains, images.scale))
        for name, found in _described(job, chains, layout, positions[wanted], scales, status[wanted]).items():
            values[name][wanted] = found
    return values


def _sample_alone(job: _Job, pixels: np.ndarray, position: int) -> dict[str, Any]:
    image = standardise_each(pixels, np.array(pixels.shape))
    found, variables = solved(image, job.steps, job.options)
    status, positions = variables["status"], np.array([position])
    if found is None:
        return no_draws(job.shapes, job.sampling) | {"status": status}
    layout = found.objective.layout

    def run(objective: Objective) -> Chains:
        data = jax.tree.map(lambda leaf: np.asarray(leaf)[np.newaxis], (objective.structure, objective.data))
        scaled = around(found.point.vector[np.newaxis], found.hessian[np.newaxis], layout, data)
        return sample_chunk(scaled_model, scaled, positions, np.ones(1, bool), job.seed, job.sampling)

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
    levels = level_values(intensity, nugget, scales[:, None, None], job.steps, layout, np)
    overflows = ((levels["intensity"] <= np.finfo(float).tiny) | np.isinf(levels["intensity"])).any((1, 2))
    # Coefficients, since the imaginary part of a real root never moves.
    watched = [*np.moveaxis(vectors[..., layout.free], -1, 0), intensity]
    diagnostics = chains.diagnosed(watched, status | Status.AT_BOUND.value * overflows)
    return root_values(roots.real, roots.imag, job.steps, job.options.layout) | levels | diagnostics


def _left_the_fast_path(objective: Objective, vectors: np.ndarray, exact: Pixels) -> bool:
    """The fast path fails first for slow zeros and fast poles, so try the draws at each end of each coefficient."""
    draws = vectors.reshape(-1, vectors.shape[-1])
    ends = np.argsort(draws[:, objective.layout.free], axis=0)[[len(draws) // 100, -1 - len(draws) // 100]]
    return any(not inspect(objective, draws[index], exact).lag_error < _LAG_ERROR for index in np.unique(ends))


def numpyro_model(
    image: ArrayLike | Statistics, model: Model | None = None, *, order: Any = (2, 1), step: Any = 1.0, **options: Any
) -> None:
    """A NumPyro model of one image, or of its `statistics`. `step` and `options` go to `log_likelihood`.

    Given a `model` built from your own priors, it only adds the likelihood. Alone, it takes the prior of `sample` for
    this `order`, and records "intensity" and sites such as "y_pole_real". That posterior can have several modes.

    >>> import numpyro
    >>> import numpyro.distributions as dist
    >>> from jaxtex import carma
    >>> def isotropic(stats):
    ...     axis = carma.Axis([-numpyro.sample("rate", dist.LogNormal())])
    ...     carma.numpyro_model(stats, carma.Model(axis, axis, numpyro.sample("intensity", dist.LogNormal())))
    >>> image = carma.simulate(carma.Model(carma.Axis([-0.5]), carma.Axis([-0.5])), (40, 48))
    >>> numpyro.handlers.seed(isotropic, 0)(carma.statistics(image))
    """
    # NumPyro takes a second to import, and `estimate` does not need it.
    import numpyro
    from numpyro.distributions import ImproperUniform, Uniform, constraints

    if model is None:
        layout = Layout(checked_orders(order))
        logs = numpyro.sample("log_coefficients", Uniform(*layout.bounds[:, layout.free]).to_event(1))
        intensity = jnp.exp(numpyro.sample("log_pixel_intensity", ImproperUniform(constraints.real, (), ())))
        vector = jnp.zeros(len(layout.free)).at[np.flatnonzero(layout.free)].set(logs)
        model = layout.model(vector, intensity, step_pair(step), jnp)
        numpyro.deterministic("intensity", model.intensity)
        for name, axis in zip(AXES, (model.y, model.x), strict=True):
            for kind, roots in (("pole", axis.poles), ("zero", axis.zeros)):
                if len(roots):
                    numpyro.deterministic(f"{name}_{kind}_real", roots.real)
                    numpyro.deterministic(f"{name}_{kind}_imag", roots.imag)
    numpyro.factor("carma", log_likelihood(model, image, step=step, **options))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ClosedForm:
    """An image of an order up to (2, 1), whose exact likelihood then has a closed form."""

    image: cosines.Cosines
    shape: tuple[int, int] = field(metadata={"static": True})
    layout: Layout = field(metadata={"static": True})

    def terms(self, vector: jax.Array) -> Terms:
        free, aperture = newton.box_of(self.layout).free, self.layout.aperture
        entries = vector[:-1].reshape(self.layout.slots.shape)[:, [0, 0, 1], [0, 1, 0]]
        # The closed form divides the polynomial of a zero −b by |b + iπ|.
        logs = jnp.where(free[:, 2], jnp.log(jnp.exp(2 * entries[:, 2]) + np.pi**2), 0)
        models = newton.models_at(entries.at[:, 2].add(-logs / 2)[:, None, None], free[:, None, None], aperture)
        with jax.ensure_compile_time_eval():
            at = cosines.frequencies(self.shape, self.shape)
        both, count = cosines.precision(models, at), math.prod(self.shape)
        quadratic = cosines.quadratic_forms(both, self.image, np.eye(1))[0, 0]
        log_determinant = (both.log_determinant[:, 0] * np.array(self.shape[::-1])).sum()
        return Terms(log_determinant + count * logs.sum(), quadratic * jnp.exp(-logs.sum()), count)


class Scaled(NamedTuple):
    """logits = centre + basis @ position, so that the posterior of `position` is near a standard normal."""

    centre: np.ndarray
    basis: np.ndarray
    bounds: np.ndarray
    data: ClosedForm | tuple[Structure, Data]


def around(vectors: np.ndarray, hessians: np.ndarray, layout: Layout, data: Any) -> Scaled:
    """For a chunk of optima. Every leaf of `data` starts with the chunk axis too."""
    free, (low, high) = layout.free, layout.bounds
    share, width = (vectors - low) / (high - low), (high - low)[free]
    # A fit may sit on a bound, where the logit is infinite. The posterior lies about a standard error inside.
    inset = np.minimum(np.abs(hessians.diagonal(0, 1, 2) + 1e-12) ** -0.5 / width, 0.25)
    share = np.clip(share, 1e-9, 1 - 1e-9)
    share[:, free] = np.clip(share[:, free], inset, 1 - inset)
    slope = width * (share * (1 - share))[:, free]
    basis = np.zeros((*vectors.shape, len(width)))
    basis[:, free] = inverse_root(slope[:, :, None] * hessians * slope[:, None] + np.eye(len(width)))
    return Scaled(logit(share), basis, np.tile(layout.bounds, (len(vectors), 1, 1)), data)


def scaled_model(scaled: Scaled) -> None:
    import numpyro
    from numpyro.distributions import ImproperUniform, constraints

    position = numpyro.sample("position", ImproperUniform(constraints.real, (), scaled.basis.shape[1:]))
    logits = scaled.centre + (scaled.basis * position).sum(1)
    low, high = scaled.bounds
    vector = numpyro.deterministic("vector", low + (high - low) * jax.nn.sigmoid(logits))
    data = scaled.data
    terms, ratio = (data.terms(vector), 0.0) if isinstance(data, ClosedForm) else evaluate(vector, *data)
    numpyro.deterministic("levels", jnp.array([terms.quadratic, terms.pixel_count, ratio]))
    flat_prior = (jax.nn.log_sigmoid(logits) + jax.nn.log_sigmoid(-logits)).sum()
    # Under a flat prior on ln σ², integrating the intensity out differs from profiling it by a constant.
    numpyro.factor("carma", terms.log_likelihood(terms.best_intensity) + flat_prior)


def draw_levels(levels: np.ndarray, positions: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The intensity and the nugget for each draw of each item. Given the rest, the quadratic form over σ² is χ²."""
    quadratic, counts, ratios = np.moveaxis(levels, -1, 0)
    randoms = (np.random.default_rng([seed, position]) for position in positions.tolist())
    intensity = quadratic / [random.chisquare(count) for random, count in zip(randoms, counts, strict=True)]
    return intensity, ratios * intensity
