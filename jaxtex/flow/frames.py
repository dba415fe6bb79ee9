"""The two frames on a periodic canvas, at each stage from coarse to fine, and how they match under a flow.

Light is measured after the warp, on the pixels that both frames show. Measured before, it would differ between the
frames near every border and wherever the flow deforms them, and that difference would be mistaken for motion.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxtex.engine.programs import program
from jaxtex.flow.filters import Field, capped, details, filtered, laplacian, library, on_pixels, pooled, wave_numbers
from jaxtex.flow.prior import Basis
from jaxtex.flow.warping import bilinear, interpolate, spline

_LEAST_PADDING = 48  # with less, a smooth flow is bent near the borders to meet its other end
_COARSEST_SIDE = 48  # or up to twice as much
_BLUR = 0.4  # pixels; it tames the aliases of small particles
_FINEST_LIGHT, _COARSE_LIGHT = 8.0, 2.5  # pixels of a stage over which light is taken to be even
_ANTI_ALIASING = 1.2  # pixels of blur before halving
_INTO_GAPS = 0.01  # of the wide blur, which carries the frames on into gaps, where the splines would ring
_MOSTLY_KNOWN = 0.4  # of the pixels under that blur; with fewer, the halved pixel is missing
_SKEWED = 0.25  # particles are brighter than their ground, or darker, whereas dye strays to both sides alike
_CONTRAST_FLOOR = 0.05  # of the typical variance, so that the noise of an empty area stays faint
_FAINTEST = 3e-3  # of the spectral level of the finer stages; those of particles keep over 0.02
_GLARE = 3.0  # a difference of this many standard deviations tells nothing about the light


class Filter(NamedTuple):
    """A periodic filter of the last two axes, by its gain along each."""

    along_y: np.ndarray
    along_x: np.ndarray

    @classmethod
    @lru_cache(maxsize=64)
    def gaussian(cls, shape: tuple[int, ...], width: float) -> "Filter":
        # With its aliases this is a sampled Gaussian, which does not ring however narrow it is.
        gains = [
            np.sum([np.exp(-0.5 * (width * (k + 2 * np.pi * alias)) ** 2) for alias in (-1, 0, 1)], axis=0)
            for k in wave_numbers(shape)
        ]
        return cls(*((gain / gain.max()).astype(np.float32) for gain in gains))

    @classmethod
    def notch(cls, shape: tuple[int, ...]) -> "Filter":
        """Removes the waves near the Nyquist frequency, which are aliased and which a spline does not shift truly."""
        return cls(*((1 - np.sin(k / 2) ** 8).astype(np.float32) for k in wave_numbers(shape)))

    @property
    def gain(self) -> np.ndarray:
        return self.along_y * self.along_x

    def __call__(self, values: Array) -> Array:
        return filtered(values, self.gain)


class Level(NamedTuple):
    """Both frames on one periodic canvas."""

    splines: Array  # (2, y + 3, x + 3)
    support: Array  # (2, y, x): 1 amid known pixels, falling to 0 at missing ones and in the padding
    basis: Basis
    half_basis: Basis  # of a grid of half the size
    light: Filter  # on that grid, the window over which light is taken to be even

    @property
    def shape(self) -> tuple[int, int]:
        return self.basis.shape


class Stage(NamedTuple):
    level: Level
    stride: int  # pixels of the frames for each pixel of the canvas
    scale: int  # the size of the details that are left, in pixels of the canvas
    visible: Any = True  # false if next to nothing of the frames is as coarse, as of a checkerboard


class Match(NamedTuple):
    """Both frames, carried half way towards each other, in even light."""

    modes: Array
    flow: Array  # (2, y, x)
    frames: Array  # (2, y, x): gain × (warped − offset), scaled so that the mean of |∇I|² / 2 is 1
    slope: Array  # (2, y, x): how their difference changes with u and v
    overlap: Array  # (y, x): 0 where either frame has no pixel to offer
    gain: Array  # (2, y, x)
    offset: Array  # (2, y, x)
    contrast: Array  # the standard deviation of `frames`


def standardised(frames: Field) -> Field:
    """Each frame of `(2, y, x)` with mean 0 and variance 1, or all 0 if blank, and NaN where it is not finite."""
    xp, each = library(frames), {"axis": (1, 2), "keepdims": True}
    constant = lax.stop_gradient if xp is jnp else np.asarray
    known = xp.isfinite(frames)
    count = xp.maximum(known.sum(**each), 1).astype(frames.dtype)
    values = xp.where(known, frames, 0)
    largest = constant(xp.max(abs(values), **each))
    values = values / xp.where(largest > 0, largest, 1)
    sample = constant(xp.where(known | ~known.any(**each), values, np.nan))
    least, low, high, most = xp.nanquantile(sample, np.array([0, 0.001, 0.999, 1], frames.dtype), **each)
    # A hot pixel or an undeclared nodata value must not set the scale.
    values = known * xp.where(low < high, xp.clip(values, 2 * low - high, 2 * high - low), values)
    values = (known & (least < most)) * (values - values.sum(**each) / count)
    variance = xp.sum(values**2, **each) / count
    return xp.where(known, values / xp.sqrt(xp.where(variance > 0, variance, 1)), np.nan)


def canvas_side(side: int) -> int:
    """Room for the flow to wrap around, rounded up to a few sides an octave, so that sizes share their code."""
    needed = side + max(_LEAST_PADDING, side // 10)
    steps = (8, 10, 12, 14, 16) if needed < 512 else (8, 9, 10, 12, 14, 16)
    sides = (eighths * 2 ** (needed.bit_length() - 4) for eighths in steps)
    return next(side for side in sides if side >= needed)


def on_canvas(frames: Field) -> Field:
    padding = [(0, 0), *((0, canvas_side(side) - side) for side in frames.shape[1:])]
    return library(frames).pad(frames, padding, constant_values=np.nan)


def stage_shapes(canvas_shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The finest first."""
    shapes = [canvas_shape[-2:]]
    while min(shapes[-1]) >= 2 * _COARSEST_SIDE:
        shapes.append((shapes[-1][0] // 2, shapes[-1][1] // 2))
    return shapes


def finest_level(canvas: Any) -> Level:
    return _level(canvas, _BLUR, _FINEST_LIGHT)[0]


def pyramid(canvas: Any) -> list[Stage]:
    """The stages of frames `(2, y, x)` on their canvas, with NaN for missing pixels, the coarsest first."""
    level, smaller = _level(canvas, _BLUR, _FINEST_LIGHT)
    smaller = _lifted(level.splines, canvas, smaller, Filter.gaussian(canvas.shape, _ANTI_ALIASING))
    stages = [Stage(level, 1, 1)]
    for _ in stage_shapes(canvas.shape)[1:]:
        canvas = smaller
        level, smaller = _level(canvas, _BLUR, _COARSE_LIGHT)
        stages.append(Stage(level, 2 * stages[-1].stride, 1))
    # Still coarser stages only blur more: a new shape would take longer to compile than these take to run.
    for scale in (2, 4):
        stages.append(Stage(_level(canvas, 0.7 * scale, _COARSE_LIGHT * scale)[0], stages[-1].stride, scale))
    visible = _visible([stage.level for stage in stages], [stage.stride * stage.scale**3 for stage in stages])
    return [stage._replace(visible=shows) for stage, shows in zip(stages, visible, strict=True)][::-1]


@program()
def _visible(levels: list[Level], factors: list[int]) -> list[Array]:
    """Whether each level holds a fair share of what the finer ones do. With `factors`, white noise is alike in all."""
    most, shows = jnp.zeros((), levels[0].support.dtype), []
    for level, factor in zip(levels, factors, strict=True):
        values, weight = level.splines[:, 1:-2, 1:-2], level.support
        energy = factor**2 * jnp.sum(weight * laplacian(values) ** 2) / (weight.sum() + 1e-6)
        most = jnp.maximum(most, energy)
        shows.append(energy >= _FAINTEST * most)
    return shows


def _level(canvas: Any, blur: float, light: float) -> tuple[Level, Array]:
    narrow, wide = (Filter.gaussian(canvas.shape, width) for width in (blur, _ANTI_ALIASING))
    splines, support, smaller = _prepare(canvas, narrow, wide, Filter.notch(canvas.shape))
    basis, half_basis = (Basis.of(one.shape[1:], one.dtype) for one in (canvas, smaller))
    return Level(splines, support, basis, half_basis, Filter.gaussian(smaller.shape, light / 2)), smaller


@program()
def _prepare(frames: Array, narrow: Filter, wide: Filter, notch: Filter) -> tuple[Array, Array, Array]:
    """The splines and the support of `frames`, and the frames at half the size."""
    known = jnp.isfinite(frames)
    layers = jnp.stack([jnp.where(known, frames, 0), known.astype(frames.dtype)])
    (total, weight), (wide_total, nearby) = narrow(layers), wide(layers)
    filled = (total + _INTO_GAPS * wide_total) / (weight + _INTO_GAPS * nearby + 1e-5)
    smaller = jnp.where(nearby > _MOSTLY_KNOWN, wide_total / jnp.maximum(nearby, _MOSTLY_KNOWN), jnp.nan)
    return spline(filled, periodic=True, gain=notch.gain), known * nearby**5, smaller[:, ::2, ::2]


@program()
def _lifted(splines: Array, canvas: Array, smaller: Array, wide: Filter) -> Array:
    """Blurred, particles fade far more than a background does. So in the frames of half the size they lose theirs."""
    known = jnp.isfinite(canvas).astype(canvas.dtype)
    spots = capped(details(splines[:, 1:-2, 1:-2], known), known)
    skewness = jnp.sum(spots**3) * jnp.sqrt(known.sum()) / (jnp.sum(spots**2) ** 1.5 + 1e-20)
    total, weight = wide(jnp.stack([jnp.maximum(jnp.sign(skewness) * spots, 0), known]))[..., ::2, ::2]
    return jnp.where((abs(skewness) > _SKEWED) & jnp.isfinite(smaller), total / weight, smaller)


def meet(splines: Array, flow: Array) -> tuple[Array, Array]:
    """I1(x − u/2) and I2(x + u/2), stacked, and their gradients `(axis, frame, y, x)`."""
    return interpolate(splines, flow[:, None] * np.array([-0.5, 0.5], flow.dtype)[:, None, None], periodic=True)


@program()
def flow_of(basis: Basis, modes: Array) -> Array:
    return basis.to_flow(modes)


def match(level: Level, modes: Any) -> Match:
    return match_flow(level, flow_of(level.basis, modes), modes)


def match_flow(level: Level, flow: Any, modes: Any) -> Match:
    """The match of any flow. `modes` are only kept with it."""
    return Match(modes, flow, *_compare(level, flow))


@program()
def _compare(level: Level, flow: Array) -> tuple[Array, ...]:
    warped, gradients = meet(level.splines, flow)
    overlap = bilinear(level.support[0], -flow / 2) * bilinear(level.support[1], flow / 2)

    difference = warped[1] - warped[0]
    usual = jnp.sum(overlap * abs(difference)) / (overlap.sum() + 1e-6)
    weight = overlap / (1 + (difference / (_GLARE * jnp.maximum(usual, 0.3))) ** 4)

    # Light changes slowly, so it is measured on cells of 2 × 2 pixels.
    area = pooled(weight, 2)
    sums = level.light(jnp.concatenate([area[None], pooled(weight * warped, 2)]))
    nearby = jnp.maximum(sums[0], 1e-4)
    offset = on_pixels(sums[1:] / nearby, 2)
    energy = pooled(weight * (warped - offset) ** 2, 2)
    spread = jnp.sqrt(jnp.maximum(level.light(energy), 1e-12) / nearby)
    typical = jnp.sum(nearby * spread, (1, 2), keepdims=True) / nearby.sum() + 1e-6
    spread = jnp.sqrt((spread / typical) ** 2 + 1e-3)
    # Both frames fade alike where they are faint, so that their contrasts stay equal.
    gain = lax.rsqrt(1 + _CONTRAST_FLOOR / (spread[0] * spread[1])) / (spread * typical)
    steepness = jnp.sum(gain**2 * pooled(weight * (gradients[0] ** 2 + gradients[1] ** 2), 2)) / 2 + 1e-6
    contrast = jnp.sqrt(jnp.sum(gain**2 * energy) / steepness + 1e-12)
    gain = on_pixels(gain * jnp.sqrt(2 * area.sum() / steepness + 1e-12), 2)
    slope = (gain[0] * gradients[:, 0] + gain[1] * gradients[:, 1]) / 2
    return gain * (warped - offset), slope, overlap, gain, offset, contrast


def as_recorded(matched: Match) -> Array:
    """The warped frames before their light was evened out, in steps of 2 × 2 pixels that both would share."""
    return matched.frames / matched.gain + matched.offset
