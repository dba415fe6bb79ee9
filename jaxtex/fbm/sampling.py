"""The verb `sample`."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Array

from jaxtex import arguments, results
from jaxtex.fbm import dataset
from jaxtex.fbm.roughness.fitting import PARAMETERS, fit_image
from jaxtex.fbm.roughness.likelihood import numpyro_model
from jaxtex.fbm.roughness.reduction import Statistics
from jaxtex.images import as_data_array, whole_images
from jaxtex.inference import SamplerSettings, diagnose, run_nuts
from jaxtex.inference.draws import draws_dataset, item_key, no_draws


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
            return fit.flags() | no_draws(dict.fromkeys(names, ()), sampler)
        data = (fit.stats, None if noise is None else given[2], fit.aliased)
        sites, diverging = run_nuts(_model, data, item_key(seed, position), sampler)
        drawn = {name: sites[name] for name in names}
        diagnostics = diagnose(drawn.values(), diverging)
        return drawn | diagnostics | fit._replace(status=fit.status | int(diagnostics["status"])).flags()

    values = dataset.map_images(sample_one, labelled, progress)
    label = partial(results.item_variables, descriptions=dataset.descriptions(labelled))
    settings = dataset.settings(labelled, given, kernel) | {"seed": seed}
    return draws_dataset(whole_images(labelled), values, names, label, settings, sampler)


def _model(data: tuple[Statistics, Array | None, Array]) -> None:
    stats, noise, aliased = data
    numpyro_model(stats, noise=noise, aliased=aliased)
