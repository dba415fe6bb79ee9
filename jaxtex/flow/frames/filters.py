"""Small filters of the last two axes, in NumPy, so that they need no compiling."""

import numpy as np
from scipy import fft, ndimage

from jaxtex.flow.modes import wave_numbers

CELL = 4  # pixels a side over which products are summed: about one particle, whose pixels are no independent witnesses


def pooled(values: np.ndarray, cell: int = CELL, combine: np.ufunc = np.add) -> np.ndarray:
    """The sums over square cells. Pixels beyond the last whole cell are left out."""
    height, width = (side // cell for side in values.shape[-2:])
    rows = combine.reduce(values[..., : height * cell, :].reshape(*values.shape[:-2], height, cell, -1), -2)
    return combine.reduce([rows[..., column : width * cell : cell] for column in range(cell)])


def in_whole(values: np.ndarray, cell: int) -> np.ndarray:
    """Padded with zeros to a whole number of cells."""
    return np.pad(values, [(0, 0)] * (values.ndim - 2) + [(0, -side % cell) for side in values.shape[-2:]])


def smoothed(cells: np.ndarray, width: float) -> np.ndarray:
    """The cells under a Gaussian of `width` pixels, with nothing beyond their border."""
    return ndimage.gaussian_filter(cells, width / CELL, mode="constant", truncate=3, axes=(-2, -1))


def on_pixels(cells: np.ndarray, cell: int = CELL) -> np.ndarray:
    return cells.repeat(cell, -2).repeat(cell, -1)


def interpolated(cells: np.ndarray, cell: int = CELL) -> np.ndarray:
    """As `on_pixels`, but linear between the middles of the cells."""
    for axis in (-2, -1):
        count = cells.shape[axis]
        fraction, before = np.modf(((np.arange(count * cell) + 0.5) / cell - 0.5).clip(0, count - 1))
        low, high = (cells.take(before.astype(int) + step, axis, mode="clip") for step in (0, 1))
        cells = low + (high - low) * fraction.astype(np.float32).reshape(-1, *[1] * (-1 - axis))
    return cells


def laplacian(values: np.ndarray) -> np.ndarray:
    """Periodic, and positive on a bright spot."""
    return 4 * values - sum(np.roll(values, step, axis) for step in (-1, 1) for axis in (-2, -1))


def gaussian_gain(shape: tuple[int, ...], width: float) -> np.ndarray:
    along_y, along_x = (np.exp(-0.5 * (width * k) ** 2).astype(np.float32) for k in wave_numbers(shape))
    return along_y * along_x


def filtered(values: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Periodic, with `gain` laid out as the result of `rfft2`."""
    return fft.irfft2(fft.rfft2(values) * gain, values.shape[-2:])
