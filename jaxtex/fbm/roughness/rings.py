"""Rings and sectors of frequency. They are round on the ground, whatever the shape of a pixel.

Lengths are in units of the pixel's shorter side. Ring 0 holds the shortest waves. Arrays over frequency cover one
quadrant, since all but the direction of a wave is the same in the others.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxtex.fbm.prior import aliases_times_hurst
from jaxtex.fbm.roughness.periodogram import squared_size

RINGS_PER_OCTAVE = 4
CORNER_RINGS = 2  # hold the oblique waves that are shorter than 2 pixels
UNSEEN_RINGS = 3  # hold waves too long to measure, which still leak into the others
SECTORS = 6  # in a quadrant
ANGLES = np.outer((np.arange(SECTORS) + 0.5) * np.pi / 2 / SECTORS, [1, -1]).ravel()  # from x towards y

FEWEST_CYCLES = 2  # along a tile. Below that, its frequencies are too sparse to stand for a power law
_OFF_THE_GRID = 1 + 1e-4  # so that rounding never decides on which side of an edge a frequency lies
_ALIAS_NODES = np.array([0.05, 0.4, 1.2, 3.2])  # in H


class Rings(NamedTuple):
    cells: Array  # (y, x): the ring and sector of each frequency, as one number
    weights: Array  # (y, x): they undo the direction of the differences' gain
    gains: Array  # (axis, y, x): of the differences, times `weights`, for a spectrum that they flatten
    wavenumbers: Array  # (ring,): geometric means
    aliases: Array  # (term, ring): times `alias_terms`, the logarithm of H × aliases / law
    folds: Array  # (2, ring): ln of the gain in power if long pixels were picked from square ones, or are their means
    psf_gains: Array  # (ring, sector, sign of the angle): the share of the power that the psf passes
    readers: Array  # (seen ring, lag): a ring's sum is the product of this and the covariance
    sources: Array  # (axis, ring + 1, lag): the covariance of the differences of each ring's waves, and of white noise


def seen_rings(tile: tuple[int, int], stretch: Any = 1) -> int:
    longest = min(np.divide(tile, stretch)) / FEWEST_CYCLES
    return CORNER_RINGS + math.floor(RINGS_PER_OCTAVE * math.log2(longest / 2))


def ring_edges(seen: int, band: tuple[float, float] | None = None) -> np.ndarray:
    """The longest wavelength in each ring but the last. Those nearest to the ends of `band` are moved onto them."""
    edges = 2 * 2 ** ((np.arange(seen + UNSEEN_RINGS - 1) - CORNER_RINGS + 1) / RINGS_PER_OCTAVE)
    for end in band or ():
        if (nearest := nearest_edge(end)) < len(edges):
            edges[nearest] = end
    return edges


def nearest_edge(wavelength: float) -> int:
    return CORNER_RINGS - 1 + round(RINGS_PER_OCTAVE * math.log2(wavelength / 2))


def alias_terms(hurst: Any, log: Callable[[Any], Any] = jnp.log) -> list[Any]:
    """Their weighted sum follows ln(H × aliases) to about 1%, and is far cheaper."""
    return [1, hurst, log(hurst + 0.2), log(hurst + 1.0)]


def rings_for(
    tile: tuple[int, int], edges: Array, stretch: Array, order: Array, lag: ArrayLike, psf: Array | None
) -> Rings:
    """`stretch` is the unit of length over the pixel's height and width."""
    dtype, count = edges.dtype, len(edges) + 1
    steps = [(2 * np.pi * np.fft.rfftfreq(side)).astype(dtype) for side in tile]
    # The barrier stops XLA from folding whole spectra into constants, which is slow and fills the memory.
    rows, columns = jax.lax.optimization_barrier((steps[0][:, None], steps[1]))
    down, along = rows * stretch[0], columns * stretch[1]
    origin = (rows == 0) & (columns == 0)
    squared = jnp.where(origin, 1, down * down + along * along)
    ring = (squared <= (2 * np.pi * _OFF_THE_GRID / edges[:, None, None]) ** 2).sum(0)
    sector = (down > along * np.tan(np.arange(1, SECTORS) * np.pi / 2 / SECTORS).astype(dtype)[:, None, None]).sum(0)
    cells, copies = ring * SECTORS + sector, jnp.where(origin, 0, multiplicity(tile, dtype))

    def raised(base: Array) -> Array:
        return base * jnp.where(order > 1, base, 1) * jnp.where(order > 2, base, 1)

    def gains_at(lag: ArrayLike) -> list[Array]:
        return [raised(4 * jnp.sin(frequency * lag / 2) ** 2) for frequency in (rows, columns)]

    flattened, gains = 1 / raised(squared), jnp.stack(jnp.broadcast_arrays(*gains_at(lag)))
    weights = copies / jnp.where(origin, 1, sum(gains_at(1)) * flattened)
    blurs = jnp.ones((2, *squared.shape), dtype) if psf is None else _psf_gains(psf, steps)
    folded = _folded(down, along, stretch)

    terms = (
        jnp.stack(jnp.broadcast_arrays(1, jnp.log(squared) / 2, down, along, *folded, *blurs), -1) * copies[..., None]
    )
    sums = sum_in_cells(terms, cells, count)
    totals = sums.sum(1)
    means = (totals / jnp.maximum(totals[:, :1], 1)).T
    log_k, folds = means[1], means[4:6]
    psf_gains = (sums[..., 6:] + 1e-9) / (sums[..., :1] + 1e-9)
    member = ring == jnp.arange(count)[:, None, None]
    # The density of larger pixels is lower, by their area.
    shapes = (
        jnp.where(member, flattened * (blurs[0] + blurs[1]) / 2, 0)
        * (raised(jnp.exp(2 * log_k)) * stretch.prod())[:, None, None]
    )
    sources = cosine_transform(copies * gains[:, None] * jnp.concatenate([shapes, jnp.ones_like(shapes[:1])]), tile)
    readers = cosine_transform(jnp.where(member[:-UNSEEN_RINGS], weights, 0), tile)
    aliases = _alias_coefficients(sums, log_k, stretch)
    return Rings(
        cells,
        weights,
        gains * weights * flattened,
        jnp.exp(log_k),
        aliases,
        jnp.log1p(folds),
        psf_gains,
        readers,
        sources,
    )


def sum_in_cells(values: Array, cells: Array, rings: int) -> Array:
    """From (y, x, term) to (ring, sector, term)."""
    sums = jnp.zeros((rings * SECTORS, values.shape[-1]), values.dtype)
    return sums.at[cells].add(values, mode="promise_in_bounds", wrap_negative_indices=False).reshape(rings, SECTORS, -1)


def in_quadrant(spectrum: Array) -> tuple[Array, Array]:
    """The values of a real FFT at (k_y, k_x) and at (−k_y, k_x)."""
    half = spectrum.shape[-2] // 2 + 1
    return spectrum[..., :half, :], jnp.concatenate([spectrum[..., :1, :], spectrum[..., :-half:-1, :]], -2)


def multiplicity(tile: tuple[int, int], dtype: np.dtype) -> Array:
    """How many frequencies, or lags, each one in the quadrant stands for."""
    down, along = (np.where(2 * np.arange(side // 2 + 1) % side, 2, 1).astype(dtype) for side in tile)
    return jnp.outer(down, jnp.asarray(along))


def cosine_transform(values: Array, tile: tuple[int, int]) -> Array:
    """Σ values cos(k_y y) cos(k_x x) over the quadrant, with the lags (y, x) in one axis."""
    for side in tile[::-1]:
        index = np.arange(side // 2 + 1)
        cosines = np.cos(2 * np.pi / side * np.outer(index, index)).astype(values.dtype)
        values = jnp.matmul(values, cosines, precision="highest").mT
    return values.reshape(*values.shape[:-2], -1)


def _folded(down: Array, along: Array, stretch: Array) -> Array:
    """By what share the density grows, at H = 0.5, when long pixels are made of square ones: by picking, by means."""
    tall, (least, most) = stretch[0] < stretch[1], (stretch.min(), stretch.max())
    coarse, fine = jnp.where(tall, down, along), jnp.where(tall, along, down)
    shifts = np.arange(-2, 3, dtype=down.dtype)[:, None, None]
    waves = coarse + 1e-4 + 2 * np.pi * least * shifts  # its aliases too; never quite 0
    squared = waves * waves + fine * fine
    ratios = squared[2] / squared
    picked = jnp.where((shifts == 0) | (abs(waves) + 1e-3 < np.pi * most), ratios * jnp.sqrt(ratios), 0)
    smoothing = (least / most * jnp.sin(waves / (2 * least)) / jnp.sin(waves / (2 * most))) ** 2
    return jnp.where(least < most, jnp.stack([picked.sum(0), (picked * smoothing).sum(0)]) - 1, 0)


def _psf_gains(psf: Array, steps: list[np.ndarray]) -> Array:
    """At (k_y, k_x) and (−k_y, k_x)."""
    down, along = (np.exp(-1j * np.outer(step, np.arange(size))) for step, size in zip(steps, psf.shape, strict=True))
    kernel, kind = (psf / psf.sum()).astype(steps[0].dtype), np.result_type(steps[0], np.complex64)
    waves = np.stack([down, down.conj()]).astype(kind)
    return squared_size(jnp.einsum("syi,ij,xj->syx", waves, kernel, along.astype(kind), precision="highest"))


def _alias_coefficients(sums: Array, log_k: Array, stretch: Array) -> Array:
    """Aliases change slowly with frequency, so the centre of each cell stands for it."""
    size, nodes = sums[..., 0], _ALIAS_NODES.astype(sums.dtype)
    down, along = (sums[..., term] / jnp.maximum(size, 1) for term in (2, 3))
    values = aliases_times_hurst(down, along, nodes[:, None, None], stretch)
    weights = size + (size.sum(1, keepdims=True) == 0)
    logs = jnp.log((values * weights).sum(-1) / weights.sum(-1)) + (2 * nodes[:, None] + 2) * log_k
    solver = np.linalg.inv(np.stack(np.broadcast_arrays(*alias_terms(_ALIAS_NODES, np.log)), 1))
    return jnp.matmul(solver.astype(sums.dtype), logs, precision="highest")
