"""The verb `sample`."""

from dataclasses import asdict
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array

from jaxtex import arguments, results
from jaxtex.fbm import dataset
from jaxtex.fbm.fitting import PARAMETERS, fit_image
from jaxtex.fbm.likelihood import numpyro_model
from jaxtex.fbm.stats import Statistics
from jaxtex.images import as_data_array, whole_images
from jaxtex.inference import DIAGNOSTICS, SamplerSettings, diagnose, run_nuts


def sample(
    images: Any,
    *,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 300,
    seed: int = 0,
    noise: float | None = None,
    psf: Any = None,
    progress: bool = False,
) -> xr.Dataset:
    """Draw H, amplitude and noise with NUTS from the posterior that `estimate` sums up.

    `draws` and `warmup` count iterations of each chain. The other options are those of `estimate`.

    Returns:
        `hurst`, `amplitude` and, unless it is given, `noise` over `(chain, draw, ...)`. What has one value for each
        image is a coordinate, so that ArviZ reads the result as it is: `aliased`, `r_hat`, `ess_bulk`, `ess_tail`,
        `divergences` and `status`.

    >>> from jaxtex import fbm
    >>> draws = fbm.sample(fbm.simulate((64, 64), 0.7))
    >>> draws.hurst.shape, int(draws.divergences)
    ((4, 1000), 0)
    """
    # Noise near 0 bends the posterior, which needs shorter steps.
    sampler = SamplerSettings.checked(chains, draws, warmup, target_acceptance=0.97)
    seed, labelled = arguments.random_seed(seed), as_data_array(images)
    given, kernel = dataset.given_parameters(None, None, noise), dataset.checked_psf(psf, labelled.shape[-2:])
    names = PARAMETERS if noise is None else PARAMETERS[:2]

    def sample_one(image: np.ndarray, position: int) -> dict[str, Any]:
        fit = fit_image(image, given, kernel)
        if fit.stats is None:
            blank = dict.fromkeys(names, np.full((sampler.chains, sampler.draws), np.nan))
            return fit.flags() | blank | dict.fromkeys(DIAGNOSTICS, np.nan) | {"divergences": 0}
        data = (fit.stats, None if noise is None else given[2], fit.aliased)
        sites, diverging = run_nuts(_model, data, jax.random.fold_in(jax.random.key(seed), position), sampler)
        drawn = {name: sites[name] for name in names}
        diagnostics = diagnose(drawn.values(), diverging)
        return drawn | diagnostics | fit._replace(status=fit.status | int(diagnostics["status"])).flags()

    values, items = dataset.map_images(sample_one, labelled, progress), whole_images(labelled)
    drawn = {name: np.moveaxis(values.pop(name), (-2, -1), (0, 1)) for name in names}
    described = dataset.descriptions(labelled)
    coords = results.item_variables(items, values, described | DIAGNOSTICS)
    settings = dataset.settings(labelled, given, kernel) | asdict(sampler) | {"seed": seed}
    return results.dataset(
        items,
        results.item_variables(items, drawn, described, leading_dims=("chain", "draw")),
        settings | {"item_variables": " ".join(map(str, coords))},
        coords={"chain": np.arange(sampler.chains), "draw": np.arange(sampler.draws), **coords},
    )


def _model(data: tuple[Statistics, Array | None, Array]) -> None:
    stats, noise, aliased = data
    numpyro_model(stats, noise=noise, aliased=aliased)
