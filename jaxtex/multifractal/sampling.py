"""The verb `sample`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxtex import arguments, results
from jaxtex.batch import as_items, map_singly
from jaxtex.images import Items
from jaxtex.inference import SamplerSettings, diagnose, run_nuts
from jaxtex.inference.draws import draws_dataset, item_key, no_draws
from jaxtex.multifractal import dataset
from jaxtex.multifractal.estimator import Estimator, Statistics
from jaxtex.multifractal.fields.layout import BAYESIAN_METHODS, Layout
from jaxtex.multifractal.likelihood import numpyro_model
from jaxtex.multifractal.pooling import joint_map
from jaxtex.multifractal.pooling.model import Pool, find_mode, numpyro_pool
from jaxtex.status import UNUSABLE, Status

_PARAMETERS = ("c2", "c20")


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
    def sample_image(image: np.ndarray, position: int) -> dict[str, Any]:
        if layout is None:
            return _no_draws(Status.TOO_SMALL.value, sampler)
        return _sample_one(_doubled(estimator.reduce_one(image, layout)), sampler, item_key(seed, position))

    return map_singly(sample_image, items, progress=progress)


def _sample_one(stats: Statistics, sampler: SamplerSettings, key: jax.Array) -> dict[str, Any]:
    if int(stats.status) & UNUSABLE:
        return _no_draws(int(stats.status), sampler)
    sites, diverging = run_nuts(numpyro_model, stats, key, sampler)
    return _diagnosed({name: sites[name] for name in _PARAMETERS}, diverging, float(stats.c1), int(stats.status))


def _sample_jointly(joint: Pool, each: dict[str, np.ndarray], sampler: SamplerSettings, seed: int) -> dict[str, Any]:
    with jax.enable_x64(True):
        joint = joint._replace(start=np.asarray(find_mode(joint).position))
        sites, diverging = run_nuts(numpyro_pool, joint, jax.random.key(seed), sampler, dense_mass=False)
    draws, shape = {"c2": sites["c2"], "c20": joint_map.intercept(sites["c2"], each)}, each["status"].shape
    patches = [
        _no_draws(int(status), sampler)
        if int(status) & UNUSABLE
        else _diagnosed({name: x[:, :, *index] for name, x in draws.items()}, diverging, each["c1"][index], status)
        for index, status in np.ndenumerate(each["status"])
    ]
    return jax.tree.map(lambda *values: np.reshape(values, shape + np.shape(values[0])), *patches)


def _diagnosed(draws: dict[str, np.ndarray], diverging: np.ndarray, c1: Any, status: Any) -> dict[str, Any]:
    diagnostics = diagnose(draws.values(), diverging)
    return {**draws, "c1": c1, **diagnostics, "status": np.int32(status | int(diagnostics["status"]))}


def _no_draws(status: int, sampler: SamplerSettings) -> dict[str, Any]:
    return {**no_draws(dict.fromkeys(_PARAMETERS, ()), sampler), "c1": np.nan, "status": np.int32(status)}


def _doubled(stats: Statistics) -> Statistics:
    """NUTS compares energies summed over every frequency, which float32 would drown in rounding."""
    return jax.tree.map(lambda x: x.astype(jnp.float64) if jnp.issubdtype(x.dtype, jnp.floating) else x, stats)
