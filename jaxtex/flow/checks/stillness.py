"""Is what the fit took for fluid at rest a still pattern, with tracer moving across it?

The difference of the frames holds no still pattern, however strong. It shows each moving particle twice, once bright
and once dark, so it is anticorrelated with itself at their shift.
"""

import numpy as np
from scipy import ndimage

from jaxtex.flow.frames.correlation import TILE, correlations, features, highest, peaks
from jaxtex.flow.frames.filters import in_whole, on_pixels, pooled
from jaxtex.flow.frames.matching import Match, as_recorded

_AT_REST = 0.5  # pixels
_RESTING_SHARE = 0.3  # of a tile
_LEAST_ECHO = 0.1  # it is 0.5 if every particle is in both frames and there is no noise
_LEAST_SHIFT = 2.75  # pixels; nearer lie the dark sides of details that are not round, such as streaks of noise
_LEAST_TILES = 4  # side by side, which chance does not give
_WIDESPREAD = 0.25  # of the tiles at rest


def hidden_motion(matched: Match) -> np.ndarray:
    """True around the places where the flow is at rest, and yet something moves."""
    overlap, (u, v) = np.asarray(matched.overlap), np.asarray(matched.flow)
    rows, columns = overlap.shape
    resting = overlap * (u * u + v * v < _AT_REST**2)
    tiles = pooled(in_whole(resting, TILE), TILE) > _RESTING_SHARE * TILE**2
    if tiles.sum() < _LEAST_TILES:
        return np.zeros(overlap.shape, bool)
    first, second = as_recorded(matched)
    difference = features(second - first, resting * on_pixels(tiles, TILE)[:rows, :columns])
    groups, _ = ndimage.label(peaks(correlations(np.stack([difference, difference])), _echoes).height > _LEAST_ECHO)
    found = (groups > 0) & (np.bincount(groups.ravel())[groups] >= _LEAST_TILES)
    if found.sum() > _WIDESPREAD * tiles.sum():  # then the pattern is there too where the tracer is too faint to show
        found = tiles
    # Around such a place the flow passes from rest to its true value, and is right in neither.
    return on_pixels(ndimage.binary_dilation(found, np.ones((3, 3))), TILE)[:rows, :columns] & (overlap > 0)


def _echoes(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # A quarter turn takes out the dark ring that every detail has around it.
    shift, height = highest(np.minimum(np.rot90(planes, axes=(1, 2)), 0) - planes, mirrored=True)
    return abs(shift), height * (np.hypot(*shift) > _LEAST_SHIFT)
