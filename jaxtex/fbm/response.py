"""What the optics, the taper and the gaps make of a spectrum."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtex.engine.products import contracted, times_matrix
from jaxtex.fbm.periodogram import (
    FEWEST_PAIRS,
    FIRST,
    LONG_LAG,
    SECOND,
    along_lines,
    moments_of,
    squared_size,
    sum_over_tiles,
    valid_pairs,
)
from jaxtex.fbm.rings import (
    FEWEST_CYCLES,
    RINGS,
    SOURCES,
    USUAL_EXPONENT,
    WAVENUMBERS,
    Values,
    in_quadrants,
    in_sectors,
    ring_position,
)

_LEAST_KEPT = 0.4  # of a ring's power, once the lines are levelled
_PSF_FLOOR = 0.01  # noise fills the directions in which a psf passes less than this


class Optics(NamedTuple):
    """What is known in advance, and shared by all images. Lengths are in units of the pixel's shorter side."""

    psf: Values = None
    blur: Values = 0.0
    band: Values = (0.0, math.inf)  # of wavelengths
    stretch: Values = (1.0, 1.0)  # as in `Spectrum`, in the middle of the image
    lag: Values = None  # above 1, it is the step of the differences


class Bank(NamedTuple):
    """What all images with the same tile and optics share. A `kind` is that of the differences."""

    cells: Array  # (frequency, ring, 3): each ring's share of a frequency, near the x axis, a diagonal and the y axis
    weights: Array  # (kind, frequency): they undo the gain of the differences, and the usual slope
    readers: Array  # (kind, lag, ring): a ring's sum is the product of this and the covariance
    sources: Array  # (kind, source + 1, axis, lag): the covariance of the differences of sources and white noise
    gains: tuple[Array, Array]  # (kind, frequency along the lines, ring, 3), for each axis: the usual spectrum's sums
    totals: Array  # (kind, ring, 3): of both
    counts: Array
    passed: Array  # (ring, 4): the share of the power that the optics pass
    longest: Array
    lag: Any  # of the long differences; None for the usual one
    forced: Array  # whether all images get those


class Window(NamedTuple):
    mixing: Array  # (ring, source + 1)
    flat: Array  # (ring, 4): the sums for the usual spectrum
    counts: Array  # (ring, 4)
    moments: Array  # of differences of 1
    pixels: Array  # as many unweighted pixels would give the same precision
    longest: Array


def bank_for(optics: Optics, tile: tuple[int, int]) -> Bank:
    forced = jnp.asarray(optics.lag is not None and optics.lag > 1)
    lag = jnp.where(forced, optics.lag, LONG_LAG) if optics.lag is not None else None
    rings = min(math.floor(ring_position(2 * np.pi * (FEWEST_CYCLES - 0.25) / min(tile))) + 1, RINGS)
    sources = min(math.ceil(ring_position(2 * np.pi / max(tile))) + 1, SOURCES)
    steps = [(2 * np.pi * np.fft.rfftfreq(side)).astype(np.float32) for side in tile]
    # The barrier stops XLA from folding whole spectra into constants, which is slow and fills the memory.
    down, along = jax.lax.optimization_barrier((steps[0][:, None], steps[1]))
    origin = (down == 0) & (along == 0)
    squared = jnp.where(origin, 1, down * down + along * along)
    k, copies = jnp.sqrt(squared), jnp.where(origin, 0, _multiplicity(tile))
    blur, band, stretch = (jnp.asarray(value, np.float32) for value in (optics.blur, optics.band, optics.stretch))
    position = jnp.minimum(ring_position(k, jnp.log2), sources - 1)
    hats = jnp.maximum(1 - abs(position - np.arange(sources, dtype=np.float32)[:, None, None]), 0)

    shortest, longest = band * jnp.sqrt(stretch.prod())
    # A band from 2 pixels holds the oblique waves that are shorter still, which show the noise best.
    inside = (k * longest >= 2 * np.pi * (1 - 1e-4)) & ((k * shortest <= 2 * np.pi * (1 + 1e-4)) | (band[0] <= 2))
    members, diagonal = hats[:rings] * (inside * copies), (2 * down * along / squared) ** 2
    sides = jnp.stack([(1 - diagonal) * (along > down), diagonal, (1 - diagonal) * (along <= down)], -1)
    cells = jnp.moveaxis(members, 0, -1)[..., None] * sides[:, :, None]

    first, far = (
        [4 * jnp.sin(wave * step / 2) ** 2 + 0 * k for wave in (down, along)]
        for step in (1, LONG_LAG if lag is None else lag)
    )
    gains = jnp.array([first, [gain * gain for gain in first], far], np.float32)  # (kind, axis, y, x)
    usual = k**-USUAL_EXPONENT
    weights = 1 / jnp.where(origin, 1, gains[np.array([FIRST, SECOND, FIRST])].sum(1) * usual)
    flattened = gains * (weights * usual)[:, None]
    sums = contracted("kyx,yxrs->kxrs", flattened[:, 0], cells), contracted("kyx,yxrs->kyrs", flattened[:, 1], cells)
    totals, squares = sums[0].sum(1) + sums[1].sum(1), contracted("kyx,yxrs->krs", flattened.sum(1) ** 2, cells)

    passed = _psf_gains(optics.psf, steps) * jnp.exp(
        -(blur**2) * ((down * stretch[0]) ** 2 + (along * stretch[1]) ** 2)
    )
    shapes = hats * usual * WAVENUMBERS[:sources, None, None] ** USUAL_EXPONENT * (passed[0] + passed[1]) / 2
    densities = copies * gains[:, None] * jnp.concatenate([shapes, jnp.ones_like(shapes[:1])])[:, None]
    seen, every = (in_sectors(contracted("qyx,yxrs->qrs", values, cells)) for values in (passed, jnp.ones_like(passed)))
    return Bank(
        cells.reshape(-1, rings, 3),
        weights.reshape(3, -1),
        _cosine_transform(weights[:, None] * members / math.prod(tile), tile).mT,
        _cosine_transform(densities, tile),
        sums,
        totals + 1e-30,
        totals**2 / (squares + 1e-30) / 2,
        seen / (every + 1e-30) + _PSF_FLOOR,
        longest,
        lag,
        forced,
    )


def window_of(known: Array, box: Array, kind: Array, lag: Any, bank: Bank, tile: tuple[int, int]) -> Window:
    def of_tile(cut: Callable[[Array], Array], taper: Array, cover: Array) -> tuple[Array, Array, Array]:
        both = jnp.where(jnp.stack([valid_pairs(cut(known), kind, lag, axis) for axis in (0, 1)]), taper, 0)
        return (
            squared_size(jnp.fft.rfft2(both)),
            moments_of(both),
            along_lines((both[0] ** 2 + both[1] ** 2) * cover, 1).sum(),
        )

    def own(values: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(values, kind, keepdims=False, allow_negative_indices=False)

    leak, moments, covered = sum_over_tiles(of_tile, known.shape, box, tile)
    area, copies = math.prod(tile), _multiplicity(tile)
    leak = in_quadrants(leak).sum(0) * copies / 2
    # The window multiplies the covariance at each lag by its own overlap with itself.
    overlaps = _cosine_transform(leak / area, tile) * copies.ravel()
    readers, sources = own(bank.readers), own(bank.sources)
    seen = sources[:, 0] * overlaps[0] + sources[:, 1] * overlaps[1]
    mixing = jax.lax.optimization_barrier(jnp.matmul(seen, readers, precision="highest")).T  # a faster product
    # What is no larger than the rounding of that sum would let a steep spectrum's long waves swamp its short ones.
    rounding = 1e-6 * readers[0, :, None] * seen[:-1, 0]
    field = jnp.maximum(mixing[:, :-1] - jnp.triu(rounding, 3), 0)
    mixing = jnp.concatenate([field, jnp.maximum(mixing[:, -1:], field.sum(1, keepdims=True) / 2)], 1)

    # Levelling a line takes out what its window lets through at a frequency of 0 along it.
    across = (leak[0] / copies[:1]).sum(0), (leak[1] / copies[:, :1]).sum(1)
    gains = [own(values) for values in bank.gains]
    down, along = (
        contracted("f,frs->rs", 1 - lost / (lost[0] + 1e-30), each) for lost, each in zip(across, gains, strict=True)
    )
    flat, whole = jnp.maximum(down + along, 0), own(bank.totals)
    kept = flat.sum(1) / whole.sum(1)
    pixels = jnp.where(moments[1] > FEWEST_PAIRS, moments[1] ** 2 / (covered + 1e-30) / 2, 0)
    width = jnp.minimum(box[:, 1], np.array(tile, np.int32)).min().astype(np.float32)
    fade = jnp.clip(WAVENUMBERS[: len(kept)] * width / (2 * np.pi) - FEWEST_CYCLES + 0.25, 0, 1) * (kept > _LEAST_KEPT)
    counts = own(bank.counts) * flat / whole * (fade * pixels / area)[:, None]
    flat, counts = (in_sectors(jnp.stack([values, values])) for values in (flat, counts))
    longest = jnp.minimum(width / FEWEST_CYCLES, bank.longest)
    return Window(mixing * kept[:, None], flat, counts, moments, pixels, longest)


def _multiplicity(tile: tuple[int, int]) -> Array:
    """How many frequencies, or lags, each one in the quadrant stands for."""
    down, along = (np.where(2 * np.arange(side // 2 + 1) % side, 2, 1).astype(np.float32) for side in tile)
    return jnp.outer(down, jnp.asarray(along))


def _cosine_transform(values: Array, tile: tuple[int, int]) -> Array:
    """Σ values cos(k_y y) cos(k_x x) over the quadrant, with the lags (y, x) in one axis."""
    for side in tile[::-1]:
        index = np.arange(side // 2 + 1)
        cosines = np.cos(2 * np.pi / side * np.outer(index, index))
        values = times_matrix(values, cosines).mT
    return values.reshape(*values.shape[:-2], -1)


def _psf_gains(psf: Values, steps: list[np.ndarray]) -> Array:
    """In both quadrants."""
    if psf is None:
        return jnp.ones((2, 1, 1), np.float32)
    down, along = (np.exp(-1j * np.outer(step, np.arange(size))) for step, size in zip(steps, psf.shape, strict=True))
    waves, kernel = np.stack([down, down.conj()]).astype(np.complex64), (psf / psf.sum()).astype(np.float32)
    return squared_size(contracted("qyi,ij,xj->qyx", waves, kernel, along.astype(np.complex64)))
