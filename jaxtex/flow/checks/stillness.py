"""Is what the fit took for fluid at rest a still pattern, with tracer moving across it?"""

import numpy as np
from scipy import ndimage

from jaxtex.flow.frames.correlation import TILE, correlations, features, peaks
from jaxtex.flow.frames.filters import on_pixels, pooled
from jaxtex.flow.frames.matching import Match, as_recorded

_AT_REST = 1.0  # pixels
_LEAST_TILES = 4  # side by side, which chance does not give


def hidden_motion(matched: Match) -> np.ndarray:
    """True where the flow is at rest, and yet the frames also correlate at some other shift."""
    overlap = np.asarray(matched.overlap)
    resting = (np.hypot(*np.asarray(matched.flow)) < _AT_REST) & (overlap > 0)
    tiles = pooled(np.pad(resting, [(0, -side % TILE) for side in resting.shape]).astype(np.float32), TILE) / TILE**2
    if np.sum(tiles > 0.5) < _LEAST_TILES:
        return np.zeros_like(resting)
    planes = correlations(features(as_recorded(matched), overlap * resting))
    groups, _ = ndimage.label((peaks(planes, at_rest=False).height > 0) & (tiles > 0.25))
    found = (groups > 0) & (np.bincount(groups.ravel())[groups] >= _LEAST_TILES)
    return resting & on_pixels(ndimage.binary_dilation(found), TILE)[: resting.shape[0], : resting.shape[1]]
