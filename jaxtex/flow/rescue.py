"""Rescue the places where the coarse stages led the flow astray, by cross-correlation of tiles, as in classical PIV.

Those stages fail when blurring leaves too little of what the frames share: few particles, few that have partners, or
a still pattern as fine as they are.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from jaxtex.engine.programs import program
from jaxtex.flow.filters import (
    CELL,
    Field,
    capped,
    details,
    in_whole,
    interpolated,
    laplacian,
    on_pixels,
    pooled,
    smoothed,
)
from jaxtex.flow.frames import Level, Match, as_recorded, match, match_flow
from jaxtex.flow.prior import TYPICAL_SMOOTHING, Prior
from jaxtex.flow.solvers import balance

_SOUND = 0.7  # a tile with this correlation needs no search
_LOST = 0.3  # under this one, the start may have matched by chance
_LIT = 0.25  # of the mean energy; a fainter tile is no reason to search
_COMPARED = (12.0, 32.0)  # pixels over which two flows are compared: the wider window decides where neither matches
_BY_CHANCE = 0.1  # the correlation that a start gains by being fitted to the same pixels, if it has none
_ITERATIONS = 20

TILE = 32  # pixels a side; shifts are tried up to half as far
FAINT = 0.02  # of the mean energy, which keeps a correlation of next to nothing near 0
_POOLS = (0, 0.6, 1.2, 2.4)  # tiles over which the correlations are averaged, until a peak stands out
_CLEAR = 1.7  # of the next peak; one in some hundreds of noise peaks stands so far out
PEAK = 2  # pixels from its top to its foot
_AGREEMENT = 3  # pixels from the median of the neighbouring shifts


def rescue(level: Level, start: Match, prior: Prior, reach: float) -> Match:
    """Bend the start towards the flow that the tiles show, wherever that matches better."""
    flow = _rival(level, start, reach)
    if flow is None:
        return start

    def scores(matched: Match) -> list[np.ndarray]:
        sums = np.asarray(_agreement(matched, sharp=True))
        return [_correlation(smoothed(sums, width)) for width in _COMPARED]

    challenge, trust = scores(match_flow(level, flow, start.modes)), np.asarray(level.support).max(0)
    nearby, widely = (
        new > old - _BY_CHANCE * (1 - old) ** 2 for new, old in zip(challenge, scores(start), strict=True)
    )
    gap = on_pixels(np.where(challenge[0] > _BY_CHANCE, nearby, widely & nearby)) * (flow - np.asarray(start.flow))
    curvature, force = np.stack([trust, 0 * trust, trust]), trust * gap.astype(np.float32)
    prior = prior._replace(smoothing=TYPICAL_SMOOTHING)
    return match(level, balance(level, curvature, force, start.flow, start.modes, prior, _ITERATIONS).modes)


def _rival(level: Level, start: Match, reach: float) -> np.ndarray | None:
    """The flow that the tiles show, if any of them matches better than `start`, or moves where that rests."""
    sums, fine, tile = np.asarray(_agreement(start)), None, TILE
    while True:
        tiles = pooled(in_whole(sums, tile // CELL), tile // CELL)
        present = _correlation(tiles)
        doubtful = (present < _SOUND) & (tiles[1] > _LIT * tiles[1].mean())
        if not doubtful.any():
            return None
        fine = features(np.asarray(level.splines)[:, 1:-2, 1:-2], np.asarray(level.support)) if fine is None else fine
        shift, height = peaks(correlations(fine, tile))
        # Larger tiles reach further. They are needed only where neither the start nor these tiles find anything.
        if np.mean((np.maximum(height, present - _LOST) > 0)[doubtful]) > 0.5 or tile // 2 > reach:
            break
        tile *= 2
    resting = pooled(in_whole(np.hypot(*np.asarray(start.flow)), tile), tile) < tile**2
    if not np.any(doubtful & (height > 0) & ((height > present) | resting & (np.hypot(*shift) > PEAK))):
        return None
    return interpolated(shift, tile)[:, : level.shape[0], : level.shape[1]]


@program("sharp")
def _agreement(matched: Match, *, sharp: bool = False) -> Array:
    """For each cell, the sums of the product of the warped details and of their two squares."""
    first, second = features(as_recorded(matched), matched.overlap, sharp=sharp)
    return pooled(jnp.stack([first * second, first**2, second**2]))


def _correlation(sums: np.ndarray) -> np.ndarray:
    return sums[0] / (np.sqrt(sums[1] * sums[2]) + FAINT * sums[1:].mean() + 1e-20)


class Peaks(NamedTuple):
    """For each tile. Where no peak stands out, the height is 0 and the shift is that of the nearest tile with one."""

    shift: np.ndarray  # (2, y, x): u and v
    height: np.ndarray  # as a correlation


def features(frames: Field, weight: Field, *, sharp: bool = False) -> Field:
    """What is correlated: details as fine as a particle, of which none is far brighter than the rest.

    `sharp` ones hold more noise, but far less of a strong background.
    """
    if sharp:
        frames = laplacian(frames)
    return capped(details(frames, weight), weight)


def correlations(frames: np.ndarray, tile: int = TILE) -> np.ndarray:
    """`(y, x, v, u)`: the correlation of each tile of the first frame with the second, for shifts up to half a tile."""
    first, second = padded = in_whole(frames, tile)
    energy = np.sqrt(pooled(padded**2, tile).prod(0))
    tiles = sliding_window_view(first, (tile, tile))[::tile, ::tile]
    around = sliding_window_view(np.pad(second, tile // 2), (2 * tile, 2 * tile))[::tile, ::tile]
    planes = np.zeros((*energy.shape, tile + 1, tile + 1), np.float32)
    for row, lit in enumerate(energy > 0):
        spectra = fft.rfft2(tiles[row, lit], around.shape[2:]).conj() * fft.rfft2(around[row, lit])
        planes[row, lit] = fft.irfft2(spectra)[:, : tile + 1, : tile + 1]
    return planes / (energy + FAINT * energy.mean() + 1e-20)[..., None, None]


def peaks(planes: np.ndarray, find: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None) -> Peaks:
    """The peak of each tile, from the fewest neighbouring tiles that make it stand out. `find` works as `highest`."""
    lit = planes.any((2, 3))
    shift, height = np.zeros((2, *lit.shape), np.float32), np.zeros(lit.shape, np.float32)
    for pool in _POOLS:
        if not (wanting := lit & (height == 0)).any():
            break
        total, count = (
            ndimage.gaussian_filter(part, pool, mode="constant", truncate=2, axes=(0, 1))[wanting]
            for part in (planes, lit.astype(np.float32))
        )
        shift[:, wanting], height[wanting] = (find or _moving_first)(total / count[:, None, None])
    usual = ndimage.median_filter(_filled(shift, height > 0), (1, 3, 3))
    height *= abs(shift - usual).max(0) <= _AGREEMENT
    return Peaks(_filled(shift, height > 0), height)


def _moving_first(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A peak at rest may be that of a still pattern, so it counts only if there is no other."""
    # What both frames show in the same place correlates alike at opposite shifts, so it cancels here.
    shift, height = highest(planes - np.maximum(planes[:, ::-1, ::-1], 0))
    height *= np.hypot(*shift) > PEAK
    plain_shift, plain_height = highest(planes)
    plain = (height == 0) | (plain_height > 0) & (np.hypot(*(plain_shift - shift)) <= PEAK)
    return np.where(plain, plain_shift, shift), np.where(plain, plain_height, height)


def highest(planes: np.ndarray, *, mirrored: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The top of a parabola through the highest value of each plane. Its height is 0 unless it stands out."""
    count, side, _ = planes.shape
    each, lags = np.arange(count), np.arange(side)
    row, column = np.add(np.divmod(planes[:, 1:-1, 1:-1].reshape(count, -1).argmax(1), side - 2), 1)
    top = planes[each, row, column]
    near = (abs(lags - row[:, None]) <= PEAK)[:, :, None] & (abs(lags - column[:, None]) <= PEAK)[:, None]
    if mirrored:  # its twin at the opposite shift is no rival
        near = near | near[:, ::-1, ::-1]
    clear = top > _CLEAR * np.where(near, 0, planes).max((1, 2))
    before, after = (np.stack([planes[each, row, column + step], planes[each, row + step, column]]) for step in (-1, 1))
    fraction = ((after - before) / (2 * (2 * top - before - after) + 1e-20)).clip(-0.5, 0.5)
    return np.stack([column, row]) - side // 2 + fraction, clear * (top + (fraction * (after - before)).sum(0) / 4)


def _filled(shift: np.ndarray, found: np.ndarray) -> np.ndarray:
    rows, columns = ndimage.distance_transform_edt(~found, return_distances=False, return_indices=True)
    return shift[:, rows, columns]
