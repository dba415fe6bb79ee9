"""From pixels to a `Spectrum`: their periodogram, summed in rings, beside the response of their window."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtex.data.devices import devices
from jaxtex.data.status import Status
from jaxtex.engine.chunks import padded_shape
from jaxtex.engine.products import contracted
from jaxtex.fbm.periodogram import FIRST, LONG, LONG_LAG, SECOND, best_difference, box_of, periodogram
from jaxtex.fbm.response import Bank, Window, window_of
from jaxtex.fbm.rings import FEWEST_CYCLES, RINGS, SOURCES, Spectrum, Values, in_quadrants, in_sectors

# Longer waves add few degrees of freedom, and the cost of the model grows with the cube of a tile's side.
_USUAL_TILE, _LARGEST_TILE, _LARGE_IMAGE = 256, 1024, 2048


def tile_for(shape: tuple[int, ...], longest_wave: float = 0) -> tuple[int, int]:
    """The size of the FFTs. It is the same for an image and for its padded copy."""
    padded = padded_shape((shape[0], shape[1]))
    side = _USUAL_TILE * (1 + (min(padded) >= _LARGE_IMAGE))
    while side < min(FEWEST_CYCLES * longest_wave, _LARGEST_TILE):
        side *= 2
    return min(padded[0], side), min(padded[1], side)


def reduce(images: Array, stretches: Values, bank: Bank, tile: tuple[int, int], single: bool = False) -> Spectrum:
    """Of `images` (image, y, x), in which NaN marks padding and missing pixels.

    With `single`, all that follows the differences is in single precision.
    """
    padding = [(0, max(side - length, 0), 0) for side, length in zip(tile, images.shape[1:], strict=True)]
    images = jax.lax.pad(images, np.array(np.nan, images.dtype), [(0, 0, 0), *padding])
    lag, dtype = LONG_LAG if bank.lag is None else bank.lag, np.dtype(np.float32) if single else images.dtype
    # Without holes a second difference costs nothing, and leaks least from long waves into short ones.
    usual = jnp.where(bank.forced, LONG, SECOND)
    window_for = jax.jit(lambda known, box, kind: window_of(known, box, kind, lag, bank, tile))

    def of_one(image: Array, stretch: Array, shared: tuple[Array, Window] | None) -> Spectrum:
        known = jnp.isfinite(image)
        image, (box, whole) = jnp.where(known, image, 0), box_of(known)
        # A power of two changes no digit, and keeps fourth powers in range.
        size = _power_of_two_below(abs(jax.lax.stop_gradient(image)).max(0).max())
        image *= 1 / size

        def own() -> tuple[Array, Window]:
            best = best_difference(jax.lax.stop_gradient(image).astype(dtype), known)
            kind = jnp.where(whole | bank.forced, usual, best)
            return kind, window_for(known, box, kind)

        if shared is None:
            kind, window = own()
        else:
            kind, window = jax.lax.cond(whole & (box == shared[0]).all(), lambda: (usual, shared[1]), own)
        power, moments = periodogram(image, known, box, kind, lag, tile, dtype)
        return _summarise(power, moments, window, kind, size, stretch, bank)

    if len(images) == 1 or devices()[0].platform != "cpu":
        return jax.vmap(of_one, (0, 0, None))(images, stretches, None)
    # One image after another stays in a core's cache, and those without holes share a window.
    box, whole = box_of(first := jnp.isfinite(images[0]))
    box = jnp.where(whole, box, np.array([(0, side) for side in first.shape], np.int32))
    shared = box, window_for(first | ~whole, box, usual)
    return jax.lax.map(lambda each: of_one(each[0], each[1], shared), (images, stretches))


def _power_of_two_below(values: Array) -> Array:
    precision = jnp.finfo(values.dtype)
    bits = jax.lax.bitcast_convert_type(values, np.dtype(f"int{precision.bits}")) >> precision.nmant << precision.nmant
    return jnp.clip(jax.lax.bitcast_convert_type(bits, values.dtype), precision.tiny, 1 / precision.tiny)


def _summarise(
    power: Array, moments: Array, window: Window, kind: Array, size: Array, stretch: Array, bank: Bank
) -> Spectrum:
    mean_size, variance, fourth = moments / jnp.maximum(window.moments, 1)
    textured = variance > (4 * float(jnp.finfo(size.dtype).eps)) ** 2
    variance = jnp.where(textured, variance, 1)
    weights = jnp.where(kind == SECOND, bank.weights[SECOND], bank.weights[FIRST])
    sums = in_sectors(contracted("qf,frs->qrs", in_quadrants(power).reshape(2, -1) * weights, bank.cells)) / variance
    totals, white = sums.sum(1, keepdims=True), window.mixing[:, -1:]
    used = (window.counts.sum(1, keepdims=True) > 1e-3) & (white > 0) & (totals > 0)
    totals, white = jnp.where(used, totals, 1), jnp.where(used, white, 1)
    isotropic = window.flat * bank.passed + 1e-30
    seen = used & (window.counts > 1e-3)
    sectors = jnp.where(seen, sums / totals * isotropic.sum(1, keepdims=True) / jnp.where(seen, isotropic, 1), 1)

    def of_all_rings(values: Array, blank: float, columns: int = 0) -> Array:
        padding = [(0, RINGS - len(values)), (0, columns and columns - values.shape[1])]
        return jnp.pad(values.astype(power.dtype), padding, constant_values=blank)

    mixing = of_all_rings(jnp.where(used, window.mixing[:, :-1] / white, 0), 0, SOURCES)
    status = jnp.where(window.pixels == 0, Status.MISSING.value, jnp.where(textured, 0, Status.FLAT.value))
    return Spectrum(
        # A strictly periodic pattern leaves rings empty.
        power=of_all_rings(jnp.maximum(totals / white, 1e-14), 1)[:, 0],
        mixing=jnp.where(mixing.sum(1, keepdims=True) > 0, mixing, np.eye(RINGS, SOURCES, dtype=np.float32)),
        sectors=of_all_rings(sectors, 1),
        sector_counts=of_all_rings(window.counts * used, 0),
        scale=jnp.sqrt(variance) * size,
        sparsity=variance / jnp.where(textured, mean_size, 1) ** 2,
        kurtosis=fourth / variance / variance,
        ceiling=jnp.where(kind == SECOND, 1 / 6, 1 / 2).astype(power.dtype),
        longest=window.longest.astype(power.dtype),
        stretch=stretch.astype(power.dtype),
        status=status.astype(np.int32),
    )
