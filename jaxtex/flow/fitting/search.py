"""Rescue the places where the coarse stages led the flow astray, by cross-correlation at full size.

Those stages fail when blurring leaves too little of what the frames share: few particles, few that have partners, or
a still pattern as fine as they are.
"""

import numpy as np

from jaxtex.flow.fitting.linear import approach
from jaxtex.flow.frames.correlation import FAINT, PEAK, TILE, correlations, features, peaks
from jaxtex.flow.frames.filters import CELL, in_whole, interpolated, on_pixels, pooled, smoothed
from jaxtex.flow.frames.matching import Match, as_recorded, match, match_flow
from jaxtex.flow.frames.pyramid import Level
from jaxtex.flow.modes import Prior

_SOUND = 0.7  # a tile with this correlation needs no search
_LOST = 0.3  # under this one, the start may have matched by chance
_LIT = 0.25  # of the mean energy; a fainter tile is no reason to search
_COMPARED = (12.0, 32.0)  # pixels over which two flows are compared: the wider window decides where neither matches
_BY_CHANCE = 0.1  # the correlation that a start gains by being fitted to the same pixels, if it has none
_SMOOTHING, _ITERATIONS = 4.0, 20  # of the bent start: it need follow only what tiles resolve


def rescue(level: Level, starts: dict[bool, Match], hurst: float, reach: float) -> dict[bool, Match]:
    """Bend each start towards the flow that the tiles show, wherever that matches better."""
    some = next(iter(starts.values()))
    flow = _rival(level, some, reach)
    if flow is None:
        return starts

    def scores(matched: Match) -> list[np.ndarray]:
        sums = _agreement(matched, sharp=True)
        return [_correlation(smoothed(sums, width)) for width in _COMPARED]

    challenge, trust, rescued = scores(match_flow(level, flow, some.modes)), np.asarray(level.support).max(0), {}
    for divergence_free, start in starts.items():
        nearby, widely = (
            new > old - _BY_CHANCE * (1 - old) ** 2 for new, old in zip(challenge, scores(start), strict=True)
        )
        gap = on_pixels(np.where(challenge[0] > _BY_CHANCE, nearby, widely & nearby)) * (flow - np.asarray(start.flow))
        prior = Prior(_SMOOTHING, hurst, divergence_free)
        rescued[divergence_free] = match(level, approach(level, start.modes, gap, trust, prior, _ITERATIONS))
    return rescued


def _rival(level: Level, start: Match, reach: float) -> np.ndarray | None:
    """The flow that the tiles show, if any of them matches better than `start`, or moves where that rests."""
    sums, details, tile = _agreement(start), None, TILE
    while True:
        tiles = pooled(in_whole(sums, tile // CELL), tile // CELL)
        present = _correlation(tiles)
        doubtful = (present < _SOUND) & (tiles[1] > _LIT * tiles[1].mean())
        if not doubtful.any():
            return None
        details = features(level.pixels, np.asarray(level.support)) if details is None else details
        shift, height = peaks(correlations(details, tile))
        # Larger tiles reach further. They are needed only where neither the start nor these tiles find anything.
        if np.mean((np.maximum(height, present - _LOST) > 0)[doubtful]) > 0.5 or tile // 2 > reach:
            break
        tile *= 2
    resting = pooled(in_whole(np.hypot(*np.asarray(start.flow)), tile), tile) < tile**2
    if not np.any(doubtful & (height > 0) & ((height > present) | resting & (np.hypot(*shift) > PEAK))):
        return None
    return interpolated(shift, tile)[:, : level.shape[0], : level.shape[1]]


def _agreement(matched: Match, *, sharp: bool = False) -> np.ndarray:
    """For each cell, the sums of the product of the warped details and of their two squares."""
    first, second = features(as_recorded(matched), np.asarray(matched.overlap), sharp=sharp)
    return pooled(np.stack([first * second, first**2, second**2]))


def _correlation(sums: np.ndarray) -> np.ndarray:
    return sums[0] / (np.sqrt(sums[1] * sums[2]) + FAINT * sums[1:].mean() + 1e-20)
