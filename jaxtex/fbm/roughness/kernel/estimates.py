"""From the statistics of a chunk of images to their estimates and flags, in one compiled program."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtex.data.status import UNUSABLE, Status
from jaxtex.fbm.roughness import likelihood
from jaxtex.fbm.roughness.kernel.bands import Request, widest_band
from jaxtex.fbm.roughness.kernel.directions import Stretch, allowing_for_stretch, fit_stretch
from jaxtex.fbm.roughness.kernel.posterior import ALIASED, BLURRED, BandFit
from jaxtex.fbm.roughness.periodogram import Values
from jaxtex.fbm.roughness.reduction import Statistics

_FEWEST_RINGS = 4  # an octave
_LEAK_DOUBT = 2.0  # times its share, since it errs alike in every ring
_LARGEST_HURST_SD = 0.5  # two of them span all of 0 to 1
_LARGEST_SPARSITY = 15  # a few pixels then hold over nine tenths of the power


class Estimates(NamedTuple):
    """Every field starts with the chunk's axis."""

    fit: BandFit
    stretch: Stretch
    stats: Statistics  # as they were fitted
    expected: Values  # the mean of `stats.power` at the peak of the posterior
    field: Values  # the density in the same rings, without the noise and the psf
    highest_noise: Values
    status: Values


def fit_chunk(stats: Statistics, request: Request) -> Estimates:
    stats = allowing_for_stretch(jax.tree.map(lambda field: jnp.moveaxis(field, 0, -1), stats))
    unusable = stats.status & UNUSABLE.value
    fit = widest_band(stats, unusable == 0, request)
    hurst, log_amplitude, floor, blur, shape = fit.peak
    kinds = fit.rival == ALIASED, fit.rival == BLURRED
    field = likelihood.field_density(hurst, log_amplitude, blur, shape, stats, *kinds)
    parts = stats.mixing * field
    expected, inside = parts.sum(1) + floor, fit.weights > 0
    seen, every = np.indices(parts.shape[:2])
    own = (parts * (abs(seen - every) <= 1)[..., None]).sum(1)
    # The leak through a long and narrow window has a direction of its own.
    leaky = stats._replace(footprint=stats.footprint + _LEAK_DOUBT * (expected - floor - own) / expected)
    stretch = fit_stretch(leaky, jnp.where(inside, own / expected, 0), hurst)
    # The same pattern means less stretch in a steeper spectrum.
    size = stretch.size
    from_hurst = jnp.arctanh(size) * (1 - size * size) * fit.sd[0] / (hurst + 1)
    stretch = stretch._replace(size_sd=jnp.hypot(stretch.size_sd, from_hurst))

    ceiling = likelihood.highest_floor(stats)
    flags = {
        Status.NO_POWER_LAW: ~fit.accepted,
        Status.POOR_FIT: (stats.sparsity > _LARGEST_SPARSITY) | (floor > ceiling * (1 + 1e-9)),
        Status.AT_BOUND: fit.at_bound,
        Status.NOT_IDENTIFIABLE: ~(fit.sd[0] <= _LARGEST_HURST_SD),
    }
    status = sum(raised * np.int32(flag) for flag, raised in flags.items())
    status = jnp.where(inside.sum(0) < _FEWEST_RINGS, np.int32(Status.TOO_SMALL), status)
    estimates = Estimates(
        fit, stretch, stats, expected, field[: len(expected)], jnp.sqrt(ceiling), jnp.where(unusable, unusable, status)
    )
    return jax.tree.map(lambda field: jnp.moveaxis(field, -1, 0), estimates)
