"""Learn from a first match what disturbs the frames, and take it out of them.

What is left over when the frames are matched is the noise of the measurement. Least squares is right if that noise is
white and light-tailed. A still pattern or a shadow makes it red, and bright unpaired particles give it heavy tails.
Between very sparse particles, the gradients of the noise outweigh theirs.
"""

import numpy as np
from scipy import fft

from jaxtex.flow.frames import tracer
from jaxtex.flow.frames.filters import filtered, gaussian_gain, interpolated, pooled, smoothed
from jaxtex.flow.frames.matching import Match, as_recorded
from jaxtex.flow.modes import wave_numbers

_RINGS, _REFERENCE = 8, 1.6  # the spectrum is measured in so many rings up to this wave number, that of a particle
_RED = 14.0  # lost particles alone leave up to so many times the power in long waves
_LEAST_GAIN = 0.03  # so that no wave is removed altogether
_GROUND = 3.0  # pixels over which the ground under the particles is taken to be even
_WORST, _PLACE = 0.04, 8.0  # the share of the frame in which the spectrum is measured, and pixels that make a place
_GATE = 5.0  # median absolute values of the noise, which are 3.4 standard deviations
_CLEAN = 30.0  # a ratio of signal to noise that needs no help
_WORTH_GATING = 2.5  # the gain in that ratio that only sparse seeding gives
_WORTH_CAPPING = 1.1  # the gain in the ratio of signal to noise that makes up for the aliasing which capping adds


def cleaned(canvas: np.ndarray, matched: Match, robust: bool) -> np.ndarray | None:
    """The frames on their canvas, whitened and capped as far as they need it. None if they need neither."""
    gain, (cap, gate) = _whitening(matched), _worth_doing(matched) if robust else (False, False)
    if gain is None and not cap and not gate:
        return None
    known = np.isfinite(canvas)
    total, weight = filtered(np.stack([np.where(known, canvas, 0), known]), gaussian_gain(canvas.shape, _GROUND))
    ground = total / np.maximum(weight, 1e-3)
    frames = np.where(known, canvas, ground)
    if gate and gain is None:  # a still pattern would pass the gate in pieces that no filter can remove
        frames = (frames - ground) * _above_noise(filtered(frames - ground, gaussian_gain(canvas.shape, 1)), known)
    elif cap:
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
    details = tracer.details(as_recorded(matched), overlap)

    def signal_to_noise(frames: np.ndarray) -> float:
        correlation = np.sum(frames[0] * frames[1]) / (np.sqrt((frames * frames).sum((1, 2)).prod()) + 1e-20)
        return float(max(correlation, 0) / (1.001 - correlation))

    plain = signal_to_noise(details)
    if plain > _CLEAN or not overlap[::3, ::3].any():
        return False, False
    gated = details * _above_noise(details, np.broadcast_to(overlap > 0, details.shape))
    when_capped, when_gated = signal_to_noise(tracer.capped(details, overlap)), signal_to_noise(gated)
    return when_capped > _WORTH_CAPPING * plain, when_gated > _WORTH_GATING * plain
