"""The verb `sample`."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxtex.data import arguments, results
from jaxtex.data.status import UNUSABLE
from jaxtex.engine.jobs import Arrays
from jaxtex.engine.subjects import Subject
from jaxtex.fbm.roughness import likelihood
from jaxtex.fbm.roughness.batches import LARGEST_CHUNK, measure_all
from jaxtex.fbm.roughness.kernel.estimates import Estimates
from jaxtex.fbm.roughness.kernel.posterior import ALIASED
from jaxtex.fbm.roughness.measuring import PARAMETERS, Plan
from jaxtex.fbm.roughness.reduction import Statistics
from jaxtex.fbm.survey import Survey, spectrum_of
from jaxtex.inference import SamplerSettings, items_at_once, sample_chunk
from jaxtex.inference.draws import draws_dataset

_CPU_LANES = 4  # chains side by side: the default number, so that one image wastes none
_BLUR_PRIOR = 10.0  # in standard deviations of the fit: wide enough to be flat, and yet chains start near the peak


class _Problem(NamedTuple):
    """The rings as the fit weighed them, and what it settled. The last four are in the units of `BandFit`."""

    stats: Statistics
    aliased: Any
    noise: Any  # None if it is to be drawn
    highest_noise: Any
    blur: Any  # a variance
    blur_spread: Any  # 0 holds the blur fixed


def sample(
    images: Any,
    *,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 300,
    seed: int = 0,
    patch: int | Sequence[int] | None = None,
    stride: int | Sequence[int] | None = None,
    mask: Any = None,
    regions: Any = None,
    wavelengths: Sequence[float] | None = None,
    noise: float | None = None,
    blur: float | None = None,
    psf: Any = None,
    progress: bool = False,
) -> xr.Dataset:
    """Draw H, amplitude and noise with NUTS from the posterior that `estimate` sums up.

    `draws` and `warmup` count iterations of each chain. The other options are those of `estimate`, which also settles
    the band, and whether there are aliases or a blur. The width of a blur is drawn with the rest.

    Returns:
        `hurst`, `amplitude` and, unless it is given, `noise` over `(chain, draw, ...)`. What has one value for each
        item is a coordinate, so that ArviZ reads the result as it is: the other variables of `estimate`, and `r_hat`,
        `ess_bulk`, `ess_tail` and `divergences`.

    >>> from jaxtex import fbm
    >>> draws = fbm.sample(fbm.simulate((64, 64), 0.7))
    >>> draws.hurst.shape, int(draws.divergences)
    ((4, 1000), 0)
    """
    # Noise near 0 bends the posterior, which needs shorter steps.
    sampler = SamplerSettings.checked(chains, draws, warmup, target_acceptance=0.97)
    seed, subject = arguments.random_seed(seed), Subject.of(images, mask, regions, patch, stride)
    survey = Survey.checked(subject, noise, blur, psf, wavelengths)
    names = PARAMETERS if noise is None else PARAMETERS[:2]
    sampler.check_room(subject.items, len(names))
    extend = partial(_sample_chunk, survey.plan, names, sampler, seed, survey.is_single)
    values = measure_all(subject, survey.plan, extend, progress, most=items_at_once(sampler, LARGEST_CHUNK))
    survey.report(values["status"])
    settings = survey.settings(values) | {"seed": seed}
    values = {name: array for name, array in values.items() if name.removesuffix("_sd") not in names or name in names}
    label = partial(results.item_variables, descriptions=survey.descriptions())
    result = draws_dataset(subject.items, values, names, label, settings, sampler)
    return results.with_inputs(result, *subject.overlays, psf)


def _sample_chunk(
    plan: Plan,
    names: tuple[str, ...],
    sampler: SamplerSettings,
    seed: int,
    with_spectrum: bool,
    found: Estimates,
    positions: np.ndarray,
) -> Arrays:
    fit, stats, usable = found.fit, found.stats, found.status & UNUSABLE.value == 0
    noise = None if "noise" in names else plan.given[2] / stats.scale
    problem = _Problem(
        stats._replace(counts=fit.weights),
        fit.rival == ALIASED,
        noise,
        found.highest_noise,
        fit.peak[:, 3],
        fit.blur_spread,
    )
    chains = sample_chunk(_model, problem, positions, usable, seed, sampler, cpu_lanes=_CPU_LANES)
    units = {"hurst": 1, "amplitude": stats.scale[:, None, None], "noise": stats.scale[:, None, None]}
    drawn = {name: chains.sites[name] * units[name] for name in names}
    hurst = drawn["hurst"].mean((1, 2))
    summaries = {"fractal_dimension": np.clip(3 - hurst, 2, 3), "fractal_dimension_sd": drawn["hurst"].std((1, 2))}
    diagnostics = chains.diagnosed((chains.sites[name] for name in names), found.status)
    return drawn | summaries | diagnostics | (spectrum_of(plan, found, positions) if with_spectrum else {})


def _model(problem: _Problem) -> None:
    """`numpyro_model` with a blur, and in units of the statistics' scale."""
    import numpyro
    from numpyro.distributions import Normal

    stats, aliased = problem.stats, problem.aliased
    hurst, amplitude, noise = likelihood.sample_parameters(None, None, problem.noise, 1, problem.highest_noise, aliased)
    blur = problem.blur + problem.blur_spread * numpyro.sample("blur_offset", Normal(0, _BLUR_PRIOR))
    blurred = problem.blur_spread > 0
    centre, unit = likelihood.shape_prior(problem.blur, blurred)
    shape = centre + unit * numpyro.sample("shape", Normal(0, likelihood.SHAPE_SD))
    field = likelihood.field_density(hurst, jnp.log(amplitude), blur, shape * ~aliased, stats, aliased, blurred)
    mean = (stats.mixing * field).sum(1) + noise * noise
    numpyro.factor("whittle", -(stats.counts * likelihood.misfits(mean, stats.power)).sum() / 2)
