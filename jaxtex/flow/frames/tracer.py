"""Tell the tracer from what else the frames show: smooth backgrounds, and bodies with no tracer in them."""

import numpy as np
from scipy import ndimage

from jaxtex.flow.frames.filters import CELL, filtered, gaussian_gain, on_pixels, pooled

_NARROW, _WIDE = 0.7, 1.5  # pixels; between these two blurs lie particles, and neither pixel noise nor background
_KNEE = 3.0  # mean absolute values, beyond which brightness counts only by its logarithm
_SKEWED = 0.25  # particles are brighter than their ground, or darker, whereas dye strays to both sides alike
_FAINT, _NOISE_SPAN = 0.15, 4.0  # a blank cell has so little of the tracer's contrast, and so much of the quietest's
_HOLE, _LEAST_HOLE = 2.0, 2.5  # the radius of a hole, in usual gaps between particles and at least in cells
_CROWDED = 0.2  # with fewer gaps for each cell of tracer, the particles leave none, and all cross holes
_RIM = 1.5  # cells


def details(frames: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """What is as fine as a particle, times `weight`."""
    return weight * filtered(frames, gaussian_gain(frames.shape, _NARROW) - gaussian_gain(frames.shape, _WIDE))


def capped(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Compress values that lie around 0, so that a few bright particles cannot outvote all the others."""
    scale = _KNEE * abs(values).sum((-2, -1), keepdims=True) / (weight.sum((-2, -1), keepdims=True) + 1e-20)
    return np.arcsinh(values / (scale + 1e-20).astype(values.dtype))


def particles(frames: np.ndarray, weight: np.ndarray) -> np.ndarray | None:
    """The particles on a black ground, or None if the tracer is of another kind."""
    spots = capped(details(frames, weight), weight)
    squares = spots * spots
    skewness = np.sum(squares * spots) * np.sqrt(weight.sum()) / (squares.sum() ** 1.5 + 1e-20)
    return np.maximum(spots if skewness > 0 else -spots, 0) if abs(skewness) > _SKEWED else None


def holes(frames: np.ndarray) -> np.ndarray:
    """True in areas that are blank in both frames, and too wide to be gaps between particles, and on their rims.

    They are solid bodies, blanked areas or unseeded fluid. The rim of a body stands still, and would hold the flow.
    """
    binned = pooled(frames, 2)
    highest, lowest = (pooled(binned, CELL // 2, pick) for pick in (np.fmax, np.fmin))
    contrast = np.fmax.reduce(highest - lowest)
    found = np.zeros(frames.shape[1:], bool)
    if not np.any(contrast > 0):
        return found
    quietest, bright = np.nanpercentile(contrast, 2), np.percentile(contrast[contrast > 0], 90)
    blank = contrast <= min(_FAINT * bright, _NOISE_SPAN * quietest + 1e-3 * bright)
    # Counted by their number, the few gaps that cross a hole do not move the median.
    gaps = np.diff(np.flatnonzero(np.diff(np.pad(blank, [(0, 0), (1, 1)]).ravel())))[::2]
    if not gaps.size:
        return found
    crowded = gaps.size < _CROWDED * np.sum(~blank)
    radius = _LEAST_HOLE if crowded else max(_HOLE * np.median(gaps), _LEAST_HOLE)
    cores = ndimage.distance_transform_edt(np.pad(blank, 1))[1:-1, 1:-1] > radius
    if cores.any():
        inside = on_pixels(ndimage.distance_transform_edt(~cores) <= radius + _RIM)
        found = np.pad(inside, np.array([(0, side % CELL) for side in frames.shape[1:]]), "edge")
    return found
