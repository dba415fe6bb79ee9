"""Take out of the frames what disturbs them: bodies without tracer, and what a first match shows to be noise.

What is left over when the frames are matched is the noise of the measurement. Least squares is right if that noise is
white and light-tailed. A still pattern or a shadow makes it red, and bright unpaired particles give it heavy tails.
Between very sparse particles, the gradients of the noise outweigh theirs.
"""

import numpy as np
from scipy import fft, ndimage

from jaxtex.flow.filters import (
    CELL,
    blurred,
    capped,
    details,
    filtered,
    interpolated,
    on_pixels,
    pooled,
    smoothed,
    wave_numbers,
)
from jaxtex.flow.frames import Match, as_recorded

_RINGS, _REFERENCE = 8, 1.6  # the spectrum is measured in so many rings up to this wave number, that of a particle
_RED = 14.0  # lost particles alone leave up to so many times the power in long waves
_LEAST_GAIN = 0.03  # so that no wave is removed altogether
_GROUND = 3.0  # pixels over which the ground under the particles is taken to be even
_WORST, _PLACE = 0.04, 8.0  # the share of the frame in which the spectrum is measured, and pixels that make a place
_GATE = 5.0  # median absolute values of the noise, which are 3.4 standard deviations
_CLEAN = 30.0  # a ratio of signal to noise that needs no help
_WORTH_GATING = 2.5  # the gain in that ratio that only sparse seeding gives
_WORTH_CAPPING = 1.1  # the gain in the ratio of signal to noise that makes up for the aliasing which capping adds
_FAINT, _NOISE_SPAN = 0.15, 4.0  # a blank cell has so little of the tracer's contrast, and so much of the quietest's
_HOLE, _LEAST_HOLE = 2.0, 2.5  # the radius of a hole, in usual gaps between particles and at least in cells
_CROWDED = 0.2  # with fewer gaps for each cell of tracer, the particles leave none, and all cross holes
_RIM = 1.5  # cells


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


def cleaned(canvas: np.ndarray, matched: Match, robust: bool) -> np.ndarray | None:
    """The frames on their canvas, whitened and capped as far as they need it. None if they need neither."""
    gain, (cap, gate) = _whitening(matched), _worth_doing(matched) if robust else (False, False)
    if gain is None and not cap and not gate:
        return None
    known = np.isfinite(canvas)
    total, weight = blurred(np.stack([np.where(known, canvas, 0), known]), _GROUND)
    ground = total / np.maximum(weight, 1e-3)
    frames = np.where(known, canvas, ground)
    if gate and gain is None:  # a still pattern would pass the gate in pieces that no filter can remove
        frames = (frames - ground) * _above_noise(blurred(frames - ground, 1), known)
    elif cap:
        frames = capped(frames - ground, known)
    return np.where(known, frames if gain is None else filtered(frames, gain), np.nan)


def _whitening(matched: Match) -> np.ndarray | None:
    """The gain that levels the long waves of the residual with those of a particle's size, where it is reddest.

    The edge of a shadow is too small a part of the frame to show in the spectrum of the whole.
    """
    (first, second), overlap = np.asarray(matched.frames), np.asarray(matched.overlap)
    residual = overlap * (second - first)
    long_waves = blurred(residual, _GROUND / 2)
    slow, fast = smoothed(pooled(np.stack([long_waves, residual - long_waves]) ** 2), _PLACE)
    redness, seen = slow / (fast + 0.3 * fast.mean() + 1e-20), pooled(overlap) > 0
    if not seen.any():
        return None
    worst = smoothed((seen & (redness >= np.quantile(redness[seen], 1 - _WORST))).astype(np.float32), _PLACE / 2)
    power = abs(fft.rfft2(interpolated(worst) * residual)) ** 2
    position = np.hypot(*wave_numbers(residual.shape)) * (_RINGS / _REFERENCE)
    ring = np.rint(position).astype(int).ravel()
    levels = (np.bincount(ring, power.ravel()) / np.maximum(np.bincount(ring), 1))[: _RINGS + 1]
    levels = np.maximum.accumulate(levels[::-1])[::-1]
    if not levels[0] > _RED * levels[-1] > 0:
        return None
    gains = np.maximum(np.sqrt(levels[-1] / levels), _LEAST_GAIN)
    return np.interp(position, np.arange(_RINGS + 1), gains).astype(np.float32)


def _above_noise(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """From 0 to 1. Most pixels must show noise alone, so that the median measures it."""
    squares = (values / (_GATE * np.median(abs(values[..., ::3, ::3][seen[..., ::3, ::3]])) + 1e-6)) ** 2
    return 1 - 1 / (1 + squares.clip(max=1e6) ** 2)


def _worth_doing(matched: Match) -> tuple[bool, bool]:
    """Whether the frames match better when capped, and when all that is no brighter than the noise is blacked out."""
    overlap = np.asarray(matched.overlap)
    fine = details(as_recorded(matched), overlap)

    def signal_to_noise(frames: np.ndarray) -> float:
        correlation = np.sum(frames[0] * frames[1]) / (np.sqrt((frames * frames).sum((1, 2)).prod()) + 1e-20)
        return float(max(correlation, 0) / (1.001 - correlation))

    plain = signal_to_noise(fine)
    if plain > _CLEAN or not overlap[::3, ::3].any():
        return False, False
    gated = fine * _above_noise(fine, np.broadcast_to(overlap > 0, fine.shape))
    when_capped, when_gated = signal_to_noise(capped(fine, overlap)), signal_to_noise(gated)
    return when_capped > _WORTH_CAPPING * plain, when_gated > _WORTH_GATING * plain
