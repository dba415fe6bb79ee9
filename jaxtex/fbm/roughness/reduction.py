"""Reduce images to their power in rings and sectors, and to what the model needs to predict it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxtex.data.status import Status
from jaxtex.errors import InputError
from jaxtex.fbm.prior import as_float
from jaxtex.fbm.roughness import rings
from jaxtex.fbm.roughness.periodogram import Periodogram, Tiling, Values, best_order, periodogram
from jaxtex.fbm.roughness.response import Instrument, Response, responses
from jaxtex.fbm.roughness.rings import UNSEEN_RINGS

SMALLEST_SIDE = 16

# Longer waves add few degrees of freedom, and the cost of the model grows with the cube of a tile's side.
_USUAL_TILE, _LARGEST_TILE = 256, 1024
_LARGE_IMAGE = 2048  # from this side on, tiles of twice the usual side cost little beside the pixels
_LARGEST_KURTOSIS = 6  # a Gaussian has 3
_ROUNDING_ERRORS = 4  # differences within so many are those of a flat image
_USUAL_FLOOR = 0.01  # noise fills the directions in which a psf passes less than this


class Statistics(NamedTuple):
    """The mean of `power` is `mixing` times the field's density at `wavenumbers`, plus noise², in units of `scale`²."""

    power: Values  # (seen ring,)
    counts: Values  # (seen ring,): the shape of each power's gamma law; 0 where a ring is not to be used
    mixing: Values  # (seen ring, ring)
    wavenumbers: Values  # (ring,)
    aliases: Values  # (term, ring)
    folds: Values  # (2, ring): 0 for square pixels
    sectors: Values  # (seen ring, angle): the power over the mean of its ring
    sector_counts: Values
    footprint: Values  # (seen ring,): by what share the pixel's shape or the psf may favour a direction
    scale: Values  # the standard deviation of the differences
    sparsity: Values  # their mean square over their squared mean size: 1.57 if Gaussian, 1/f if a share f has it all
    status: Values


def tile_for(shape: tuple[int, ...], longest_wave: float = 0) -> tuple[int, int]:
    side = _USUAL_TILE * (1 + (min(shape) >= _LARGE_IMAGE))
    while side < min(rings.FEWEST_CYCLES * longest_wave, _LARGEST_TILE):
        side *= 2
    return min(shape[0], side), min(shape[1], side)


@jax.jit
def statistics(image: ArrayLike, *, psf: ArrayLike | None = None, lag: ArrayLike = 1) -> Statistics:
    """All that `log_likelihood` needs from one image, in which NaN marks missing pixels. Use `jax.vmap` for several.

    The image is differenced along each axis, which flattens the spectrum. Each line of differences is levelled, which
    removes a plane and offsets between lines. The tapered periodogram is summed over tiles and rings. The model goes
    through the same steps, holes included, so that none of them biases the fit. `psf` is a blur that acted before the
    noise. `lag` is the step of the differences in pixels; a longer one helps where many holes would leak noise over
    the long waves.

    >>> from jaxtex import fbm
    >>> int(fbm.statistics(fbm.simulate((64, 64), 0.5)).status)
    0
    """
    image = as_float(image)
    if image.ndim != 2 or min(image.shape) < SMALLEST_SIDE:
        raise InputError(f"statistics needs one image with sides of {SMALLEST_SIDE} or more; got shape {image.shape}.")
    tile, square = tile_for(image.shape), np.ones((1, 2), image.dtype)
    edges = jnp.asarray(rings.ring_edges(rings.seen_rings(tile)), image.dtype)
    instrument = Instrument(edges, lag, None if psf is None else as_float(psf))
    stats = reduce_chunk(image[None], square, instrument, Tiling(tile, max(tile) // 2))
    return jax.tree.map(lambda field: field[0], stats)


def reduce_chunk(images: Array, stretches: Values, instrument: Instrument, tiling: Tiling) -> Statistics:
    """`images` are (image, y, x), and `stretches` (image, 2) are the unit of length over a pixel's height and width."""

    def measure(image: Array) -> tuple[Periodogram, Array, Array]:
        # A power of two changes no digit, and keeps fourth powers in range.
        size = _power_of_two_below(jnp.where(jnp.isfinite(image), abs(jax.lax.stop_gradient(image)), 0).max(0).max())
        image /= size
        order = best_order(image, tiling.shape)
        return periodogram(image, order, instrument.lag, tiling), size, order

    together = tiling.together or len(images) == 1
    measured, sizes, orders = jax.vmap(measure)(images) if together else jax.lax.map(measure, images)
    found = responses(jnp.isfinite(images), orders, stretches, instrument, tiling)
    return jax.vmap(_summarise, (0, 0, 0, 0, None))(measured, found, sizes, stretches, instrument.edges)


def _power_of_two_below(values: Array) -> Array:
    precision = jnp.finfo(values.dtype)
    bits = jax.lax.bitcast_convert_type(values, np.dtype(f"int{precision.bits}")) >> precision.nmant << precision.nmant
    return jnp.maximum(jax.lax.bitcast_convert_type(bits, values.dtype), precision.tiny)


def _summarise(measured: Periodogram, response: Response, size: Array, stretch: Array, edges: Array) -> Statistics:
    dtype, rounding = edges.dtype, _ROUNDING_ERRORS * jnp.finfo(measured.power.dtype).eps
    mean_size, variance, fourth = measured.moments / jnp.maximum(response.moments, 1)
    safe_variance = jnp.where(variance > rounding**2, variance, 1)
    weighted = jnp.stack(rings.in_quadrant(measured.power), -1) * response.weights[..., None] / 2
    sums = rings.sum_in_cells(weighted, response.cells, len(edges) + 1)[:-UNSEEN_RINGS] / safe_variance
    counts, totals = response.counts.sum(1), sums.sum((1, 2))
    used = (counts > 0) & (response.white > 0)
    white = jnp.where(used, response.white, 1)
    passed = response.psf_gains[:-UNSEEN_RINGS]
    isotropic = response.flat[..., None] * (passed + _USUAL_FLOOR)
    isotropic *= (totals / jnp.where(used, isotropic.sum((1, 2)), 1))[:, None, None]
    sectors = sums / jnp.where(isotropic > 0, isotropic, 1)

    # A pixel's own area takes k² width² / 12 of the power, and its aliases add about as much.
    k, (coarse, fine) = response.wavenumbers[:-UNSEEN_RINGS], (stretch.min(), stretch.max())
    footprint = k * k * (coarse**-2 - fine**-2) / 12 + abs(1 - passed.min((1, 2)))
    flags = {
        Status.MISSING: response.pixels == 0,
        Status.FLAT: variance <= rounding**2,
        Status.POOR_FIT: fourth / safe_variance / safe_variance > _LARGEST_KURTOSIS,
    }
    status = jnp.zeros((), np.int32)
    for flag, raised in reversed(flags.items()):
        status = jnp.where(raised, np.int32(flag), status)
    return Statistics(
        # A strictly periodic pattern leaves rings empty.
        power=jnp.where(used, jnp.maximum(totals / white, np.finfo(dtype).eps ** 2), 1),
        counts=counts * used,
        mixing=jnp.where(used[:, None], response.mixing / white[:, None], 1),
        wavenumbers=response.wavenumbers,
        aliases=response.aliases,
        folds=response.folds,
        sectors=sectors.reshape(len(counts), -1),
        sector_counts=jnp.repeat(response.counts / 2, 2, 1),
        footprint=jnp.where(k < np.pi * coarse, footprint, np.inf),  # a ring that lacks some directions
        scale=jnp.sqrt(safe_variance) * size,
        sparsity=safe_variance / jnp.where(mean_size > 0, mean_size, 1) ** 2,
        status=status,
    )
