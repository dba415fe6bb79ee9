"""The verb `sample`."""

from dataclasses import asdict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxtex import arguments, results
from jaxtex.batch import as_items, map_items
from jaxtex.inference import DIAGNOSTICS, SamplerSettings, diagnose, run_nuts
from jaxtex.multifractal import dataset
from jaxtex.multifractal.layout import BAYESIAN_METHODS, Layout
from jaxtex.multifractal.likelihood import numpyro_model, scaled_edges
from jaxtex.multifractal.quadrature import Quadrature, quadrature_for, recentring_factors
from jaxtex.multifractal.stats import Statistics, reduce_images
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
    patch: int | tuple[int, int] | None = None,
    stride: int | tuple[int, int] | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Draw (c2, c20) with NUTS from the posterior that gives `estimate` its error bars.

    `draws` and `warmup` count iterations of each chain. With `patch`, every patch is sampled, as in `estimate_map`.
    The other options are those of `estimate`, except that the regression has no posterior.

    Returns:
        `c2` and `c20` over `(chain, draw, ...)`. What has one value for each image is a coordinate, so that ArviZ
        reads the result as it is: `c1`, `r_hat`, `ess_bulk`, `ess_tail`, `divergences` and `status`.

    >>> from jaxtex import multifractal
    >>> draws = multifractal.sample(multifractal.simulate((64, 64), -0.04))
    >>> draws.c2.shape, int(draws.divergences)
    ((4, 1000), 0)
    """
    # A tempered posterior can end in a long plateau and a steep wall, which needs shorter steps.
    sampler = SamplerSettings.checked(chains, draws, warmup, target_acceptance=0.96 if method == "auto" else 0.9)
    seed = arguments.random_seed(seed)
    arguments.one_of("To sample, method", method, BAYESIAN_METHODS)
    items = as_items(images, patch, stride)
    layout = dataset.layout_for(items, method, scales, wavelet)
    values = map_items(
        lambda pixels, positions: _sample_one(pixels[0], layout, sampler, seed, int(positions[0])),
        items,
        chunk_size=1,
        progress=progress,
    )
    dataset.report_status(values["status"], items, wavelet)
    drawn = {name: np.moveaxis(values.pop(name), (-2, -1), (0, 1)) for name in _PARAMETERS}
    coords = results.item_variables(items, values, {**dataset.DESCRIPTIONS, **DIAGNOSTICS})
    settings = {**dataset.settings(items, layout, method, wavelet), **asdict(sampler), "seed": seed}
    return results.dataset(
        items,
        results.item_variables(items, drawn, dataset.DESCRIPTIONS, leading_dims=("chain", "draw")),
        {**settings, "item_variables": " ".join(map(str, coords))},
        coords={"chain": np.arange(sampler.chains), "draw": np.arange(sampler.draws), **coords},
    )


def _sample_one(
    image: np.ndarray, layout: Layout | None, sampler: SamplerSettings, seed: int, position: int
) -> dict[str, np.ndarray]:
    stats = None if layout is None else _double_statistics(image, layout)
    status = Status.TOO_SMALL.value if stats is None else int(stats.status)
    values: dict[str, Any]
    if stats is None or status & UNUSABLE:
        values = {name: np.full((sampler.chains, sampler.draws), np.nan) for name in _PARAMETERS}
        values |= {"c1": np.nan, **dict.fromkeys(DIAGNOSTICS, np.nan), "divergences": 0}
    else:
        sites, diverging = run_nuts(numpyro_model, stats, jax.random.fold_in(jax.random.key(seed), position), sampler)
        if stats.layout.tempering != 1:
            parameters = sites["edge_weights"] @ np.asarray(_recentred_edges(stats, quadrature_for(stats.layout)))
            sites = dict(zip(_PARAMETERS, np.moveaxis(parameters, -1, 0), strict=True))
        values = {name: sites[name] for name in _PARAMETERS}
        values |= {"c1": float(stats.c1), **diagnose(values.values(), diverging)}
        status |= values["status"]
    return {name: np.asarray(value)[np.newaxis] for name, value in {**values, "status": np.int32(status)}.items()}


@jax.jit(static_argnames="layout")
def _double_statistics(image: np.ndarray, layout: Layout) -> Statistics:
    """NUTS compares energies summed over every frequency, which float32 would drown in rounding."""
    stats = reduce_images(jnp.asarray(image), layout)
    return Statistics(stats.periodogram.astype(jnp.float64), stats.c1.astype(jnp.float64), stats.status, layout)


@jax.jit
def _recentred_edges(stats: Statistics, quadrature: Quadrature) -> jax.Array:
    """The map from edge weights to (c2, c20). As in `estimate`, tempering sets the spread and not the mean."""
    return scaled_edges(stats) * recentring_factors(stats.periodogram[None], quadrature, stats.layout.tempering).T
