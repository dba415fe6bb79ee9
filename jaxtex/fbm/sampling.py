"""The verb `sample`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data import arguments, results
from jaxtex.data.status import UNUSABLE
from jaxtex.engine.jobs import Arrays
from jaxtex.engine.subjects import Subject
from jaxtex.fbm.estimation import Study
from jaxtex.fbm.fitting import Fit
from jaxtex.fbm.likelihood import PARAMETERS, Statistics, numpyro_model
from jaxtex.inference import SamplerSettings, items_at_once, sample_chunk
from jaxtex.inference.draws import draws_dataset

_CPU_LANES = 4  # chains side by side: the default number, so that one image wastes none
_LARGEST_CHUNK = 1024


def sample(
    images: Any,
    *,
    sampler: str = "auto",
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 300,
    seed: int = 0,
    patch: int | Sequence[int] | None = None,
    stride: int | Sequence[int] | None = None,
    mask: Any = None,
    regions: Any = None,
    margin: float | str | None = None,
    wavelengths: Sequence[float | str] | None = None,
    noise: float | None = None,
    blur: float | None = None,
    psf: Any = None,
    progress: bool = False,
) -> xr.Dataset:
    """Draw H, amplitude and noise from the posterior that `estimate` sums up.

    `sampler` is NumPyro's "nuts" or "hmc", "metropolis", or "lockstep", a NUTS for batches. "auto" takes "nuts" for one
    posterior and "lockstep" for several.

    `draws` and `warmup` count iterations of each chain. The other options are those of `estimate`, which also settles
    the instrument. The draws carry its errors.

    Returns:
        `hurst`, `amplitude` and, unless it is given, `noise` over `(chain, draw, ...)`. What has one value for each
        item is a coordinate, so that ArviZ reads the result as it is: the other variables of `estimate`, and `r_hat`,
        `ess_bulk`, `ess_tail`, `divergences`, `cut_trajectories` and `evaluations`.

    >>> from jaxtex import fbm
    >>> draws = fbm.sample(fbm.simulate((64, 64), 0.7))
    >>> draws.hurst.shape, int(draws.divergences)
    ((4, 1000), 0)
    """
    # Noise near 0 bends the posterior, which needs shorter steps.
    sampling = SamplerSettings.checked(chains, draws, warmup, 0.97, sampler)
    seed, subject = arguments.random_seed(seed), Subject.of(images, mask, regions, patch, stride, margin)
    study = Study.checked(subject, noise, blur, psf, wavelengths)
    names = PARAMETERS if noise is None else PARAMETERS[:2]
    sampling = sampling.for_items(subject.items, len(names))
    draw = partial(_sample_chunk, names, sampling, seed)
    values = study.measure(draw, items_at_once(sampling, _LARGEST_CHUNK), progress=progress)
    study.report(values["status"])
    settings = study.settings(values) | {"seed": seed}
    values = {name: array for name, array in values.items() if name.removesuffix("_sd") not in names or name in names}
    label = partial(results.item_variables, descriptions=study.descriptions())
    result = draws_dataset(subject.items, values, names, label, settings, sampling)
    return results.with_inputs(result, *subject.overlays, psf)


def _sample_chunk(
    names: tuple[str, ...], sampling: SamplerSettings, seed: int, found: Fit, positions: np.ndarray
) -> Arrays:
    fit, scale = found.roughness, found.stats.scale
    problem = (
        found.stats._replace(scale=np.ones_like(scale)),
        found.aliased,
        None if "noise" in names else fit.noise / scale,
    )
    usable = fit.status & UNUSABLE.value == 0
    chains = sample_chunk(_model, problem, positions, usable, seed, sampling, cpu_lanes=_CPU_LANES)
    units = {"hurst": 1, "amplitude": found.unit[:, None, None], "noise": scale[:, None, None]}
    drawn = {name: chains.sites[name] * units[name] for name in names}
    hurst = drawn["hurst"].mean((1, 2))
    summaries = {"fractal_dimension": np.clip(3 - hurst, 2, 3), "fractal_dimension_sd": drawn["hurst"].std((1, 2))}
    return drawn | summaries | chains.diagnosed((chains.sites[name] for name in names), fit.status)


def _model(problem: tuple[Statistics, Any, Any]) -> None:
    stats, aliased, noise = problem
    numpyro_model(stats, noise=noise, aliased=aliased)
