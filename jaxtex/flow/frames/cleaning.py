"""Learn from a first match what disturbs the frames, and take it out of them.

What is left over when the frames are matched is the noise of the measurement. Least squares is right if that noise is
white and light-tailed. A still pattern or a shadow makes it red, and bright unpaired particles give it heavy tails.
"""

import numpy as np
from scipy import fft

from jaxtex.flow.frames import tracer
from jaxtex.flow.frames.filters import filtered, gaussian_gain, interpolated, pooled, smoothed
from jaxtex.flow.frames.matching import Match, as_recorded
from jaxtex.flow.modes import wave_numbers

_RINGS, _REFERENCE = 8, 1.6  # the spectrum is measured in so many rings up to this wave number, that of a particle
_RED = 14.0  # lost particles alone leave up to so many times the power in long waves
_LEAST_GAIN = 0.03
_GROUND = 3.0  # pixels over which the ground under the particles is taken to be even
_WORST, _PLACE = 0.04, 8.0  # the share of the frame in which the spectrum is measured, and pixels that make a place
_WORTH_CAPPING = 1.1  # the gain in the ratio of signal to noise that makes up for the aliasing which capping adds


def cleaned(canvas: np.ndarray, matched: Match, robust: bool) -> np.ndarray | None:
    """The frames on their canvas, whitened and capped as far as they need it. None if they need neither."""
    gain, cap = _whitening(matched), robust and _gains_by_capping(matched)
    if gain is None and not cap:
        return None
    known = np.isfinite(canvas)
    total, weight = filtered(np.stack([np.where(known, canvas, 0), known]), gaussian_gain(canvas.shape, _GROUND))
    ground = total / np.maximum(weight, 1e-3)
    frames = np.where(known, canvas, ground)
    if cap:
        frames = tracer.capped(frames - ground, known)
    return np.where(known, frames if gain is None else filtered(frames, gain), np.nan)


def _whitening(matched: Match) -> np.ndarray | None:
    """The gain that levels the long waves of the residual with those of a particle's size, where it is reddest.

    The edge of a shadow is too small a part of the frame to show in the spectrum of the whole.
    """
    (first, second), overlap = np.asarray(matched.frames), np.asarray(matched.overlap)
    residual = overlap * (second - first)
    long_waves = filtered(residual, gaussian_gain(residual.shape, _GROUND / 2))
    slow, fast = smoothed(pooled(np.stack([long_waves, residual - long_waves]) ** 2), _PLACE)
    redness, seen = slow / (fast + 0.3 * fast.mean() + 1e-20), pooled(overlap) > 0
    if not seen.any():
        return None
    worst = smoothed(np.float32(seen & (redness >= np.quantile(redness[seen], 1 - _WORST))), _PLACE / 2)
    power = abs(fft.rfft2(interpolated(worst) * residual)) ** 2
    position = np.hypot(*wave_numbers(residual.shape)) * (_RINGS / _REFERENCE)
    ring = np.rint(position).astype(int).ravel()
    levels = (np.bincount(ring, power.ravel()) / np.maximum(np.bincount(ring), 1))[: _RINGS + 1]
    levels = np.maximum.accumulate(levels[::-1])[::-1]
    if not levels[0] > _RED * levels[-1] > 0:
        return None
    gains = np.maximum(np.sqrt(levels[-1] / levels), _LEAST_GAIN)
    return np.interp(position, np.arange(_RINGS + 1), gains).astype(np.float32)


def _gains_by_capping(matched: Match) -> bool:
    overlap = np.asarray(matched.overlap)
    details = tracer.details(as_recorded(matched), overlap)
    plain, capped = (
        np.sum(first * second) / (np.sqrt(np.sum(first**2) * np.sum(second**2)) + 1e-20)
        for first, second in (details, tracer.capped(details, overlap))
    )
    return bool(capped * (1 - plain) > _WORTH_CAPPING * plain * (1 - capped))
