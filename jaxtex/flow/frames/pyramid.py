"""Prepare a pair of frames at every scale: padded, blurred, and as splines."""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import ndimage

from jaxtex.flow.frames import tracer
from jaxtex.flow.frames.warping import spline
from jaxtex.flow.modes import Basis, wave_numbers

_LEAST_PADDING = 48  # with less, a smooth flow is bent near the borders to meet its other end
_COARSEST_SIDE = 48  # or up to twice as much
_BLUR = 0.4  # pixels; it tames the aliases of small particles
_FINEST_LIGHT, _COARSE_LIGHT = 8.0, 2.5  # pixels of a stage over which light is taken to be even
_ANTI_ALIASING = 1.2  # pixels of blur before halving
_INTO_GAPS = 0.01  # of the wide blur, which carries the frames on into gaps, where the splines would ring
_MOSTLY_KNOWN = 0.4  # of the pixels under that blur; with fewer, the halved pixel is missing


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

    def __call__(self, values: Array) -> Array:
        return jnp.fft.irfft2(jnp.fft.rfft2(values) * (self.along_y * self.along_x), values.shape[-2:])


class Level(NamedTuple):
    """Both frames on one periodic canvas."""

    splines: Array  # (2, y + 3, x + 3)
    support: Array  # (2, y, x): 1 amid known pixels, falling to 0 at missing ones and in the padding
    basis: Basis
    half_basis: Basis  # of a grid of half the size
    light: Filter  # on that grid, the window over which light is taken to be even

    @property
    def shape(self) -> tuple[int, int]:
        return self.support.shape[1], self.support.shape[2]

    @property
    def pixels(self) -> np.ndarray:
        """The frames, slightly sharpened, with their gaps filled."""
        return np.asarray(self.splines)[:, 1:-2, 1:-2]


class Stage(NamedTuple):
    level: Level
    stride: int  # pixels of the frames for each pixel of the canvas
    scale: int  # the size of the details that are left, in pixels of the canvas


def canvas_side(side: int) -> int:
    """Room for the flow to wrap around, rounded up to a few sides an octave, so that sizes share their code."""
    needed = side + max(_LEAST_PADDING, side // 10)
    steps = (8, 10, 12, 14, 16) if needed < 512 else (8, 9, 10, 12, 14, 16)
    sides = (eighths * 2 ** (needed.bit_length() - 4) for eighths in steps)
    return next(side for side in sides if side >= needed)


def canvas_shapes(shape: tuple[int, ...]) -> list[tuple[int, int]]:
    """The finest first."""
    shapes = [(canvas_side(shape[-2]), canvas_side(shape[-1]))]
    while min(shapes[-1]) >= 2 * _COARSEST_SIDE:
        shapes.append((shapes[-1][0] // 2, shapes[-1][1] // 2))
    return shapes


def blank_level(shape: tuple[int, int]) -> Level:
    return finest_level(np.zeros((2, *shape), np.float32))


def on_canvas(frames: np.ndarray) -> np.ndarray:
    return np.pad(
        frames, [(0, 0), *((0, canvas_side(side) - side) for side in frames.shape[1:])], constant_values=np.nan
    )


def finest_level(canvas: np.ndarray) -> Level:
    return _level(canvas, _BLUR, _FINEST_LIGHT)[0]


def build(frames: np.ndarray) -> list[Stage]:
    """The stages of float32 frames `(2, y, x)` with NaN for missing pixels, the coarsest first."""
    canvas = on_canvas(frames)
    level, smaller = _level(canvas, _BLUR, _FINEST_LIGHT)
    # Blurred, particles fade far more than a background does. So they are lifted off it first.
    if (spots := tracer.particles(level.pixels, np.isfinite(canvas))) is not None:
        smaller = np.where(np.isnan(smaller), smaller, _halved(spots) / (_halved(np.isfinite(canvas)) + 1e-6))
    stages = [Stage(level, 1, 1)]
    for _ in canvas_shapes(frames.shape)[1:]:
        canvas = smaller
        level, smaller = _level(canvas, _BLUR, _COARSE_LIGHT)
        stages.append(Stage(level, 2 * stages[-1].stride, 1))
    # Still coarser stages only blur more: a new shape would take longer to compile than these take to run.
    for scale in (2, 4):
        stages.append(Stage(_level(canvas, 0.7 * scale, _COARSE_LIGHT * scale)[0], stages[-1].stride, scale))
    return stages[::-1]


def _halved(values: np.ndarray) -> np.ndarray:
    """Blurred against aliasing, at every other pixel."""
    rows = ndimage.gaussian_filter1d(values, _ANTI_ALIASING, -1, output=np.float32, truncate=2.5)[..., ::2]
    return ndimage.gaussian_filter1d(rows, _ANTI_ALIASING, -2, truncate=2.5)[..., ::2, :]


_basis = lru_cache(maxsize=10)(Basis.of)


def _level(canvas: np.ndarray, blur: float, light: float) -> tuple[Level, np.ndarray]:
    narrow, wide = (Filter.gaussian(canvas.shape, width) for width in (blur, _ANTI_ALIASING))
    splines, support, smaller = _prepare(canvas, narrow, wide, Filter.notch(canvas.shape))
    level = Level(
        splines, support, _basis(canvas.shape), _basis(smaller.shape), Filter.gaussian(smaller.shape, light / 2)
    )
    return level, np.asarray(smaller)


@jax.jit
def _prepare(frames: Array, narrow: Filter, wide: Filter, notch: Filter) -> tuple[Array, Array, Array]:
    """The splines and the support of `frames`, and the frames at half the size."""
    known = jnp.isfinite(frames)
    layers = jnp.stack([jnp.where(known, frames, 0), known.astype(frames.dtype)])
    (total, weight), (wide_total, nearby) = narrow(layers), wide(layers)
    filled = (total + _INTO_GAPS * wide_total) / (weight + _INTO_GAPS * nearby + 1e-5)
    smaller = jnp.where(nearby > _MOSTLY_KNOWN, wide_total / nearby, jnp.nan)[:, ::2, ::2]
    return spline(notch(filled), periodic=True), known * nearby**5, smaller
