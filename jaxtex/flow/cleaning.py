"""Take out of the frames what disturbs them: bodies without tracer, and what a first match shows to be noise.

What is left over when the frames are matched is the noise of the measurement. Least squares is right if that noise is
white and light-tailed. A still pattern or a shadow makes it red, and bright unpaired particles give it heavy tails.
Between very sparse particles, the gradients of the noise outweigh theirs. And under a grain that does not follow
it, a coarse texture matches only once it is blurred.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import ndimage

from jaxtex.engine.programs import program
from jaxtex.flow.filters import (
    CELL,
    WINDOW,
    Field,
    blurred,
    capped,
    details,
    filtered,
    gaussian_gain,
    interpolated,
    library,
    on_pixels,
    pooled,
    spread,
    wave_numbers,
)
from jaxtex.flow.frames import Level, Match, as_recorded, finest_level, match

_RINGS, _REFERENCE = 8, 1.6  # the spectrum is measured in so many rings up to this wave number, that of a particle
_RED = 14.0  # lost particles alone leave up to so many times the power in long waves
_LEAST_GAIN = 0.03  # so that no wave is removed altogether
_GROUND = 3.0  # pixels over which the ground under the particles is taken to be even
_WORST = 0.04  # the share of the frame in which the spectrum is measured
_GATE = 5.0  # median absolute values of the noise, which are 3.4 standard deviations
_CLEAN = 30.0  # a ratio of signal to noise that needs no help
_BLURS = (0, 1, 1.4, 2, 2.8, 4)  # pixels
_FAR_WORSE = 0.5  # a ratio of two correlations of the frames' gradients
_SHOWN = 0.05  # of the energy of the gradients, which a blur must leave shared: a mere glow has less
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


def cleaned(canvas: np.ndarray, level: Level, matched: Match, robust: bool) -> tuple[Level, Match]:
    """`level` and `matched`, of frames that are filtered and capped as far as they need it."""
    levels, (plain, when_capped, when_gated), (shared, whole) = jax.device_get(_symptoms(matched))
    correlation = shared / (whole + 1e-20)
    best = correlation.max(where=shared > _SHOWN * whole[0], initial=0)
    noisy, gain = robust and plain <= _CLEAN, _whitening(levels, canvas.shape)
    cap, gate = noisy and when_capped > _WORTH_CAPPING * plain, noisy and when_gated > _WORTH_GATING * plain
    if best > 0 and correlation[0] < _FAR_WORSE * best:
        gain, cap, gate = gaussian_gain(canvas, _BLURS[np.argmax(correlation >= 0.8 * best)]), False, False
    if gain is None and not cap and not gate:
        return level, matched
    clean = finest_level(_treated(canvas, gain, cap, gate))
    again = match(clean, matched.modes)
    shared, whole = jax.device_get(_symptoms(again)[2])
    # Whitening a coarse texture would leave little but the camera's noise.
    return (level, matched) if shared[0] < _FAR_WORSE * correlation[0] * whole[0] else (clean, again)


def _treated(canvas: np.ndarray, gain: np.ndarray | None, cap: bool, gate: bool) -> np.ndarray:
    known = np.isfinite(canvas)
    total, weight = blurred(np.stack([np.where(known, canvas, 0), known]), _GROUND)
    ground = total / np.maximum(weight, 1e-3)
    frames = np.where(known, canvas, ground)
    if gate and gain is None:  # a still pattern would pass the gate in pieces that no filter can remove
        frames = (frames - ground) * _above_noise(blurred(frames - ground, 1), known)
    elif cap:
        frames = capped(frames - ground, known)
    return np.where(known, frames if gain is None else filtered(frames, gain), np.nan).astype(canvas.dtype)


@program()
def _symptoms(matched: Match) -> tuple[Array, Array, Array]:
    return _reddest_spectrum(matched), _signal_to_noise(matched), _gradient_energies(matched)


def _reddest_spectrum(matched: Match) -> Array:
    """Of the residual. The edge of a shadow is too small a part of the frame to show in the spectrum of the whole."""
    residual = matched.overlap * (matched.frames[1] - matched.frames[0])
    long_waves = blurred(residual, _GROUND / 2)
    slow, fast = spread(pooled(jnp.stack([long_waves, residual - long_waves]) ** 2), WINDOW / 2)
    redness = jnp.where(pooled(matched.overlap) > 0, slow / (fast + 0.3 * fast.mean() + 1e-20), jnp.nan)
    worst = spread((redness >= jnp.nanquantile(redness[::2, ::2], 1 - _WORST)).astype(slow.dtype), WINDOW / 4)
    power = abs(jnp.fft.rfft2(interpolated(worst) * residual)) ** 2
    along_y, along_x = (k.astype(np.float32) for k in wave_numbers(residual.shape))
    inside = jnp.rint(jnp.hypot(along_y, along_x) * (_RINGS / _REFERENCE)) == np.arange(_RINGS + 1)[:, None, None]
    return jnp.sum(inside * power, (1, 2)) / jnp.maximum(inside.sum((1, 2)), 1)


def _whitening(levels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | None:
    """The gain that levels the long waves of the residual with those of a particle's size."""
    levels = np.maximum.accumulate(levels[::-1])[::-1]
    if not levels[0] > _RED * levels[-1] > 0:
        return None
    gains = np.maximum(np.sqrt(levels[-1] / levels), _LEAST_GAIN)
    rings = np.hypot(*wave_numbers(shape)) * (_RINGS / _REFERENCE)
    return np.interp(rings, np.arange(_RINGS + 1), gains).astype(np.float32)


def _gradient_energies(matched: Match) -> Array:
    """Under each blur: the part that the frames share, and the whole."""
    first, second = jnp.fft.rfft2(matched.overlap * matched.frames)
    along_y, along_x = (np.square(k).astype(np.float32) for k in wave_numbers(matched.overlap.shape))
    powers = jnp.stack([(first * second.conj()).real, (abs(first) ** 2 + abs(second) ** 2) / 2])
    powers *= jnp.add(along_y, along_x)
    return jnp.stack([jnp.sum(powers * gaussian_gain(matched.overlap, blur) ** 2, (1, 2)) for blur in _BLURS], 1)


def _above_noise(values: Field, seen: Field) -> Field:
    """From 0 to 1. Most pixels must show noise alone, so that the median measures it."""
    xp, step = library(values), max(3, int(np.sqrt(values.size) / 100))
    usual = xp.nanmedian(xp.where(seen, abs(values), np.nan)[..., ::step, ::step])
    return 1 - 1 / (1 + xp.minimum((values / (_GATE * usual + 1e-6)) ** 2, 1e6) ** 2)


def _signal_to_noise(matched: Match) -> Array:
    """Of the details: as they are, when capped, and when all that is no brighter than the noise is blacked out."""
    fine = details(as_recorded(matched), matched.overlap)
    first, second = jnp.stack([fine, capped(fine, matched.overlap), fine * _above_noise(fine, matched.overlap > 0)], 1)
    shared, *own = (jnp.sum(one, (1, 2)) for one in (first * second, first**2, second**2))
    correlation = shared / (jnp.sqrt(own[0] * own[1]) + 1e-20)
    return jnp.maximum(correlation, 0) / (1.001 - correlation)
