"""The verb `sample`."""

import math
from dataclasses import fields, replace
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxtex.data import arguments, results
from jaxtex.data.status import UNUSABLE, Status
from jaxtex.engine import chunk_size_for, map_items
from jaxtex.engine.driver import Estimator, measure
from jaxtex.engine.subjects import Subject
from jaxtex.inference import SamplerSettings, diagnose, items_at_once, sample_chunk, sample_one
from jaxtex.inference.draws import draws_dataset, no_draws
from jaxtex.multifractal import dataset, pooling
from jaxtex.multifractal.estimation import auto_estimator, for_pooling
from jaxtex.multifractal.layout import BAYESIAN_METHODS, Layout, Options
from jaxtex.multifractal.likelihood import AmplitudeStatistics, LeaderStatistics, Statistics, numpyro_model
from jaxtex.multifractal.pooling import Pool, find_mode, numpyro_pool
from jaxtex.multifractal.reduction import statistics_of

_PARAMETERS = ("c2", "c20")
_TARGET_ACCEPTANCE = 0.9  # shorter steps than the usual 0.8 gives, against divergences
# Chains side by side on a core, for up to so many frequencies. More would slow a single image.
_LANES = {32: 8, 128: 4}


def sample(
    images: Any,
    *,
    sampler: str = "auto",
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 300,
    seed: int = 0,
    method: str = "auto",
    scales: tuple[int, int] | None = None,
    wavelet: str = "db2",
    integrate: float = 0.0,
    wavelengths: tuple[float | str, float | str] | None = None,
    mask: Any = None,
    regions: Any = None,
    margin: float | str | None = None,
    patch: int | tuple[int, int] | None = None,
    stride: int | tuple[int, int] | None = None,
    pool: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Draw (c2, c20) from the posterior that gives `estimate` its error bars.

    `sampler` is NumPyro's "nuts" or "hmc", "metropolis", or "lockstep", a NUTS for batches. "auto" takes "nuts" for one
    posterior and "lockstep" for several.

    `draws` and `warmup` count iterations of each chain. With `patch`, every patch is sampled, as in `estimate_map`,
    and with `pool` all of them jointly. The other options are those of `estimate`, except that the regression has no
    posterior.

    Returns:
        `c2` and `c20` over `(chain, draw, ...)`. What has one value for each image is a coordinate, so that ArviZ
        reads the result as it is: `c1`, `r_hat`, `ess_bulk`, `ess_tail`, `divergences`, `cut_trajectories`,
        `evaluations` and `status`.

    >>> from jaxtex import multifractal
    >>> draws = multifractal.sample(multifractal.simulate((64, 64), -0.04))
    >>> draws.c2.shape, int(draws.divergences)
    ((4, 1000), 0)
    """
    arguments.one_of("To sample, method", method, BAYESIAN_METHODS)
    options = Options(method, scales, wavelet, integrate, wavelengths)
    sampling = SamplerSettings.checked(chains, draws, warmup, _TARGET_ACCEPTANCE, sampler)
    seed = arguments.random_seed(seed)
    subject = dataset.subject_of(images, options, mask, regions, patch=patch, stride=stride, margin=margin)
    items = subject.items
    sampling = sampling.for_items(items, len(_PARAMETERS), jointly=pool is True)
    layout = dataset.layout_for(subject, options)
    dataset.check_pool(pool, items, options)
    each = (
        measure(auto_estimator(subject, layout, for_pooling), subject, progress=progress) if pool and layout else None
    )
    if each is not None and (joint := pooling.prepare(each, items)) is not None:
        values, chosen = _sample_jointly(joint, each, sampling, seed), pooling.settings(joint)
    else:
        values, chosen = _sample_each(subject, layout, sampling, seed, progress), {}
    dataset.report_status(values["status"], items, options)
    settings = {**dataset.settings(subject, layout, options, values), **chosen, "seed": seed}
    result = draws_dataset(items, values, _PARAMETERS, partial(dataset.variables, subject), settings, sampling)
    return results.with_inputs(result, *subject.overlays)


def _sample_each(
    subject: Subject,
    layout: Layout | None,
    sampling: SamplerSettings,
    seed: int,
    progress: bool,
) -> dict[str, np.ndarray]:
    shape = subject.items.batch_shape
    if layout is None:
        status = np.full(shape, Status.TOO_SMALL.value, np.int32)
        blank = no_draws(dict.fromkeys(_PARAMETERS, ()), sampling, shape)
        return blank | {"c1": np.full(shape, np.nan), "status": status}
    stats = _statistics(subject, layout)
    # Each item's statistics stand in for its pixels, as an image of one row.
    leaves, tree = jax.tree.flatten(stats)
    rows = np.concatenate([leaf.reshape(*shape, 1, -1) for leaf in leaves], -1, dtype=float)
    source = xr.Variable((*subject.items.dims, "statistics_y", "statistics_x"), rows)
    kernel = partial(_sample_chunk, tree, [leaf.shape[len(shape) :] for leaf in leaves], sampling, seed)
    size = items_at_once(sampling, chunk_size_for(layout.shape if subject.regions is None else (64, 64)))
    reduced = replace(subject.items, source=source, patch=None, stride=None)
    drawn = map_items(kernel, reduced, chunk_size=size, progress=progress)
    return drawn | {name: values.astype(float) for name, values in stats.reported().items()}


def _statistics(subject: Subject, layout: Layout) -> Statistics:
    """Of each item, as `estimate` sees it."""
    leaves: Any
    if layout.method != "auto":
        paper = Estimator(lambda pixels, _: statistics_of(pixels, layout), lambda stats, _: _arrays(stats), pads=False)
        leaves = measure(paper, subject)
        return LeaderStatistics(**leaves, layout=layout)
    leaves = measure(auto_estimator(subject, layout, _arrays), subject)
    own = {field.name: leaves.pop(field.name) for field in fields(AmplitudeStatistics) if field.name in leaves}
    return AmplitudeStatistics(**own, details=leaves)


def _arrays(stats: Statistics) -> dict[str, Any]:
    return {
        name: values for name, values in vars(stats).items() if name not in ("layout", "details")
    } | stats.reported()


def _sample_chunk(
    tree: Any,
    shapes: list[tuple[int, ...]],
    sampling: SamplerSettings,
    seed: int,
    rows: np.ndarray,
    positions: np.ndarray,
) -> dict[str, np.ndarray]:
    columns = np.split(rows[:, 0], np.cumsum([math.prod(shape) for shape in shapes])[:-1], -1)
    stats: Statistics = tree.unflatten([part.reshape(-1, *shape) for part, shape in zip(columns, shapes, strict=True)])
    status = np.asarray(stats.status, np.int32)
    lanes = next((lanes for most, lanes in _LANES.items() if stats.periodogram.shape[-1] <= most), 1)
    usable = status & UNUSABLE.value == 0
    chains = sample_chunk(numpyro_model, stats, positions, usable, seed, sampling, cpu_lanes=lanes)
    drawn = {name: chains.sites[name] for name in _PARAMETERS}
    return drawn | chains.diagnosed(drawn.values(), status)


def _sample_jointly(joint: Pool, each: dict[str, np.ndarray], sampling: SamplerSettings, seed: int) -> dict[str, Any]:
    with jax.enable_x64(True):
        joint = joint._replace(start=np.asarray(find_mode(joint).position))
        chains = sample_one(numpyro_pool, joint, seed, sampling, dense_mass=False)
    usable = each["status"] & UNUSABLE.value == 0
    c2 = np.where(usable, chains.sites["c2"], np.nan)
    # The patches of a map share their instrument, and so its error.
    shift = np.random.default_rng(seed).normal(size=c2.shape[:2] + (1,) * usable.ndim) * each["scene_error"]
    both = zip(_PARAMETERS, (c2 + shift, pooling.intercept(c2, each)), strict=True)
    drawn = {name: np.moveaxis(values, (0, 1), (-2, -1)) for name, values in both}
    found = diagnose(drawn.values(), chains.faults, usable)
    found["evaluations"] = usable * chains.evaluations.sum(dtype=int) // usable.sum()  # each patch's share
    reported = {name: values for name, values in each.items() if not name.startswith(("c2", "p_value"))}
    return drawn | found | reported | {"status": (each["status"] | found["status"]).astype(np.int32)}
