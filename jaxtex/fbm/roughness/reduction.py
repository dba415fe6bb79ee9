"""Reduce an image to a binned periodogram, and to what each term of the model would put in those bins."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxtex.errors import InputError
from jaxtex.fbm.prior.power_law import aliases_times_hurst, as_float, density
from jaxtex.fbm.roughness.periodogram import periodogram, squared_size, sum_in_bins, tile_grid
from jaxtex.status import Status

SMALLEST_SIDE = 16
HURST_NODES = np.arange(-0.75, 4.3, 0.25)

_LARGEST_KURTOSIS = 6  # a Gaussian has 3
_ROUNDING_ERRORS = 4


class Statistics(NamedTuple):
    """The mean of `power` is amplitude² exp(log_law) + noise² white, with both parameters in units of `scale`."""

    power: Array  # (bin,)
    counts: Array  # (bin,): the shape of each power's gamma law
    log_law: Array  # (node, bin), at `HURST_NODES`
    log_aliases: Array  # the same for the aliases of point samples, times H
    white: Array  # (bin,)
    scale: Array
    status: Array


@jax.jit
def statistics(image: ArrayLike, *, psf: ArrayLike | None = None, lag: ArrayLike = 1) -> Statistics:
    """All that `log_likelihood` needs from one image, in which NaN marks missing pixels. Use `jax.vmap` for several.

    The image is differenced along each axis, which removes a plane and flattens the spectrum, and then tapered. Its
    periodogram is summed over tiles, rings and sectors. The model goes through the same steps, holes included, so
    that none of them biases the fit. `psf` is a blur that acted before the noise. `lag` is the step of the
    differences in pixels; a longer one helps where many holes would leak noise over the long waves.

    >>> from jaxtex import fbm
    >>> int(fbm.statistics(fbm.simulate((64, 64), 0.5)).status)
    0
    """
    image = as_float(image)
    if image.ndim != 2 or min(image.shape) < SMALLEST_SIDE:
        raise InputError(f"statistics needs one image with sides of {SMALLEST_SIDE} or more; got shape {image.shape}.")
    grid, precision = tile_grid(image), jnp.finfo(image.dtype)
    # A power of two changes no digit, and keeps fourth powers in range.
    largest = jnp.max(jnp.where(jnp.isfinite(image), abs(image), 0))
    size = jnp.ldexp(jnp.ones((), image.dtype), jnp.frexp(jax.lax.stop_gradient(largest))[1] - 1)
    measured = periodogram(image / size, lag)

    down, along = grid.frequencies()
    gains = jnp.stack(
        jnp.broadcast_arrays(*((2 * jnp.sin(k * lag / 2)) ** (2 * measured.order) for k in (down, along)))
    )
    overlaps = grid.inverse(measured.leak) / math.prod(grid.shape) ** 0.5
    blur = 1 if psf is None else squared_size(grid.transfer(as_float(psf)))

    def response(spectrum: Array | int) -> Array:
        """The window multiplies the covariance at each lag by its own overlap with itself."""
        expected = sum_in_bins(grid.forward((overlaps * grid.inverse(gains * spectrum)).sum(0)).real, grid)
        return jnp.maximum(expected, precision.eps * expected.max())

    nodes = jnp.asarray(HURST_NODES, image.dtype)
    aliases = jax.vmap(lambda hurst: aliases_times_hurst(down, along, hurst))(nodes)
    flags = {
        Status.MISSING: measured.pixels == 0,
        Status.FLAT: measured.scale <= _ROUNDING_ERRORS * precision.eps,
        Status.POOR_FIT: measured.kurtosis > _LARGEST_KURTOSIS,
    }
    return Statistics(
        power=sum_in_bins(measured.power, grid),
        counts=sum_in_bins(jnp.ones_like(measured.power), grid) / 2 * measured.pixels / math.prod(grid.shape),
        log_law=jnp.log(jax.lax.map(lambda hurst: response(blur * density(grid, hurst)), nodes)),
        log_aliases=jnp.log(jax.lax.map(lambda spectrum: response(blur * spectrum), aliases)),
        white=response(1),
        scale=measured.scale * size,
        status=jnp.select(list(flags.values()), [jnp.int32(flag) for flag in flags]),
    )
