"""Small filters of the last two axes. NumPy arrays stay in NumPy, which needs no compiling, and JAX arrays in JAX."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft, ndimage

CELL = 4  # pixels a side over which products are summed: about one particle, whose pixels are no independent witnesses
WINDOW = 16.0  # pixels over which the quality of a match is taken to be even; one by chance does not hold so far
_NARROW, _WIDE = 0.7, 1.5  # pixels; between these two blurs lie particles, and neither pixel noise nor background
_KNEE = 3.0  # mean absolute values, beyond which brightness counts only by its logarithm

Field = TypeVar("Field", np.ndarray, jax.Array)


def library(values: Any) -> Any:
    return jnp if isinstance(values, jax.Array) else np


def pooled(values: Field, cell: int = CELL, combine: np.ufunc = np.add) -> Field:
    """The sums over square cells. Pixels beyond the last whole cell are left out."""
    if isinstance(values, jax.Array):
        window = (1,) * (values.ndim - 2) + (cell, cell)  # slices would each compile all the arithmetic behind them
        return jax.lax.reduce_window(values, 0.0, jax.lax.add, window, window, "VALID")
    height, width = (side // cell for side in values.shape[-2:])
    rows = combine.reduce(values[..., : height * cell, :].reshape(*values.shape[:-2], height, cell, -1), -2)
    return combine.reduce([rows[..., column : width * cell : cell] for column in range(cell)])


def in_whole(values: Field, cell: int) -> Field:
    """Padded with zeros to a whole number of cells."""
    return library(values).pad(values, [(0, 0)] * (values.ndim - 2) + [(0, -side % cell) for side in values.shape[-2:]])


def smoothed(cells: np.ndarray, width: float) -> np.ndarray:
    """The cells under a Gaussian of `width` pixels, with nothing beyond their border."""
    return ndimage.gaussian_filter(cells, width / CELL, mode="constant", truncate=3, axes=(-2, -1))


def on_pixels(cells: Field, cell: int = CELL) -> Field:
    return cells.repeat(cell, -2).repeat(cell, -1)


def interpolated(cells: Field, cell: int = CELL) -> Field:
    """As `on_pixels`, but linear between the middles of the cells."""
    for axis in (-2, -1):
        count = cells.shape[axis]
        fraction, before = np.modf(((np.arange(count * cell) + 0.5) / cell - 0.5).clip(0, count - 1))
        low, high = (cells.take(before.astype(int) + step, axis, mode="clip") for step in (0, 1))
        cells = low + (high - low) * fraction.astype(np.float32).reshape(-1, *[1] * (-1 - axis))
    return cells


def laplacian(values: Field) -> Field:
    """Periodic, and positive on a bright spot."""
    return 4 * values - sum(library(values).roll(values, step, axis) for step in (-1, 1) for axis in (-2, -1))


def wave_numbers(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    return 2 * np.pi * np.fft.fftfreq(shape[-2])[:, None], 2 * np.pi * np.fft.rfftfreq(shape[-1])


def gaussian_gain(like: Field, width: Any) -> Field:
    squares = (np.square(k).astype(np.float32) for k in wave_numbers(like.shape))
    along_y, along_x = (library(like).exp(-0.5 * width**2 * square) for square in squares)
    return along_y * along_x


def filtered(values: Field, gain: Any) -> Field:
    """Periodic, with `gain` laid out as the result of `rfft2`."""
    transforms = jnp.fft if isinstance(values, jax.Array) else fft
    return transforms.irfft2(transforms.rfft2(values) * gain, values.shape[-2:])


def blurred(values: Field, width: Any) -> Field:
    return filtered(values, gaussian_gain(values, width))


def details(frames: Field, weight: Field) -> Field:
    """What is as fine as a particle, times `weight`."""
    return weight * filtered(frames, gaussian_gain(frames, _NARROW) - gaussian_gain(frames, _WIDE))


def capped(values: Field, weight: Field) -> Field:
    """Compress values that lie around 0, so that a few bright particles cannot outvote all the others."""
    scale = _KNEE * abs(values).sum((-2, -1), keepdims=True) / (weight.sum((-2, -1), keepdims=True) + 1e-20)
    xp, size = library(values), abs(values) / (scale + 1e-20).astype(values.dtype)
    return xp.sign(values) * xp.log(size + xp.sqrt(size * size + 1))  # XLA's own arcsinh is ten times slower


def spread(cells: Field, width: Any, tail: float = 1) -> Field:
    """The cells of a canvas under a Gaussian of `width` pixels, with half of the weight on one `tail` times as wide."""
    return filtered(cells, (gaussian_gain(cells, width / CELL) + gaussian_gain(cells, tail * width / CELL)) / 2)
