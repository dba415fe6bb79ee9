"""The verb `sample`."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxtex import arguments, results
from jaxtex.batch import as_items, chunk_size_for, map_items
from jaxtex.images import Items
from jaxtex.inference import SamplerSettings, diagnose, items_at_once, run_nuts, sample_chunk
from jaxtex.inference.draws import draws_dataset, no_draws
from jaxtex.multifractal import dataset
from jaxtex.multifractal.estimator import Estimator, Statistics
from jaxtex.multifractal.fields.layout import BAYESIAN_METHODS, Layout
from jaxtex.multifractal.likelihood import numpyro_model
from jaxtex.multifractal.pooling import joint_map
from jaxtex.multifractal.pooling.model import Pool, find_mode, numpyro_pool
from jaxtex.status import UNUSABLE, Status

_PARAMETERS = ("c2", "c20")
# Chains side by side on a core, for up to so many frequencies. More would slow a single image.
_LANES = {32: 8, 128: 4}


def sample(
    images: Any,
    *,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 300,
    seed: int = 0,
    method: str = "auto",
    scales: tuple[int, int] | None = None,
    wavelet: str = "db2",
    integrate: float = 0.0,
    patch: int | tuple[int, int] | None = None,
    stride: int | tuple[int, int] | None = None,
    pool: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Draw (c2, c20) with NUTS from the posterior that gives `estimate` its error bars.

    `draws` and `warmup` count iterations of each chain. With `patch`, every patch is sampled, as in `estimate_map`,
    and with `pool` all of them jointly. The other options are those of `estimate`,
    except that the regression has no posterior.

    Returns:
        `c2` and `c20` over `(chain, draw, ...)`. What has one value for each image is a coordinate, so that ArviZ
        reads the result as it is: `c1`, `r_hat`, `ess_bulk`, `ess_tail`, `divergences` and `status`.

    >>> from jaxtex import multifractal
    >>> draws = multifractal.sample(multifractal.simulate((64, 64), -0.04))
    >>> draws.c2.shape, int(draws.divergences)
    ((4, 1000), 0)
    """
    arguments.one_of("To sample, method", method, BAYESIAN_METHODS)
    options = dataset.Options(method, scales, wavelet, integrate)
    estimator = options.estimator
    sampler = SamplerSettings.checked(chains, draws, warmup, 0.9 if pool else estimator.target_acceptance)
    seed = arguments.random_seed(seed)
    items = as_items(images, patch, stride)
    sampler.check_room(items, len(_PARAMETERS), jointly=pool is True)
    layout = dataset.layout_for(items, options)
    dataset.check_pool(pool, items, options)
    each = estimator.estimate(items, layout, progress, False) if pool and layout is not None else None
    if each is not None and (joint := joint_map.prepare(each, items)) is not None:
        values, chosen = _sample_jointly(joint, each, sampler, seed), joint_map.settings(joint)
    else:
        values, chosen = _sample_each(estimator, items, layout, sampler, seed, progress), {}
    dataset.report_status(values["status"], items, options)
    label = partial(results.item_variables, descriptions=dataset.DESCRIPTIONS)
    settings = {**dataset.settings(items, layout, options), **chosen, "seed": seed}
    return draws_dataset(items, values, _PARAMETERS, label, settings, sampler)


def _sample_each(
    estimator: Estimator, items: Items, layout: Layout | None, sampler: SamplerSettings, seed: int, progress: bool
) -> dict[str, np.ndarray]:
    if layout is None:
        return _no_draws(np.full(items.batch_shape, Status.TOO_SMALL.value, np.int32), sampler)
    kernel = partial(_sample_chunk, estimator, layout, sampler, seed)
    size = items_at_once(sampler, chunk_size_for(items.image_shape))
    return map_items(kernel, items, chunk_size=size, progress=progress)


def _sample_chunk(
    estimator: Estimator, layout: Layout, sampler: SamplerSettings, seed: int, pixels: np.ndarray, positions: np.ndarray
) -> dict[str, np.ndarray]:
    values = _no_draws(np.zeros(len(pixels), np.int32), sampler)
    for chosen, stats in _reduced(estimator, pixels, positions, layout):
        status = np.asarray(stats.status)
        lanes = next((lanes for most, lanes in _LANES.items() if stats.periodogram.shape[-1] <= most), 1)
        usable = chosen & (status & UNUSABLE.value == 0)
        chains = sample_chunk(numpyro_model, stats, positions, usable, seed, sampler, cpu_lanes=lanes)
        drawn = {name: chains.sites[name] for name in _PARAMETERS}
        for name, found in (drawn | {"c1": np.asarray(stats.c1)} | chains.diagnosed(drawn.values(), status)).items():
            values[name][chosen] = found[chosen]
    return values


def _reduced(
    estimator: Estimator, pixels: np.ndarray, positions: np.ndarray, layout: Layout
) -> Iterator[tuple[np.ndarray, Statistics]]:
    """Statistics over the whole chunk, with the items that they hold for. Items may need different first scales."""
    _, first, kinds = np.unique(positions, return_index=True, return_inverse=True)
    distinct = jax.device_get([estimator.reduce_one(pixels[index], layout) for index in first])
    each = [distinct[kind] for kind in kinds]
    for like in {stats.layout: stats for stats in each}.values():
        chosen = np.array([stats.layout == like.layout for stats in each])
        rows = [stats if own else like for stats, own in zip(each, chosen, strict=True)]
        yield chosen, jax.tree.map(lambda *leaves: np.stack(leaves), *rows)


def _sample_jointly(joint: Pool, each: dict[str, np.ndarray], sampler: SamplerSettings, seed: int) -> dict[str, Any]:
    with jax.enable_x64(True):
        joint = joint._replace(start=np.asarray(find_mode(joint).position))
        sites, diverging = run_nuts(numpyro_pool, joint, jax.random.key(seed), sampler, dense_mass=False)
    usable = each["status"] & UNUSABLE.value == 0
    c2 = np.where(usable, sites["c2"], np.nan)
    both = zip(_PARAMETERS, (c2, joint_map.intercept(c2, each)), strict=True)
    drawn = {name: np.moveaxis(values, (0, 1), (-2, -1)) for name, values in both}
    found = diagnose(drawn.values(), diverging, usable)
    return drawn | found | {"c1": each["c1"], "status": (each["status"] | found["status"]).astype(np.int32)}


def _no_draws(status: np.ndarray, sampler: SamplerSettings) -> dict[str, np.ndarray]:
    blank = no_draws(dict.fromkeys(_PARAMETERS, ()), sampler, status.shape)
    return blank | {"c1": np.full(status.shape, np.nan), "status": status}
