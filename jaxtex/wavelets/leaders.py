"""Wavelet leaders: the largest coefficient in a 3 × 3 neighbourhood, over all finer scales."""

from functools import cache, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxtex.engine.products import times_matrix
from jaxtex.wavelets.filters import FilterBank


class Level(NamedTuple):
    source: Array  # the approximation that this scale splits
    magnitudes: Array  # the largest of the three orientations, at this scale alone
    leaders: Array


def leader_shapes(shape: tuple[int, int], bank: FilterBank) -> list[tuple[int, int]]:
    """The shape of the leaders at scales 1, 2, ..., for as long as there are any."""
    shapes = []
    height, width = shape
    while bank.detail_length(min(height, width)) > 2:
        shapes.append((bank.detail_length(height) - 2, bank.detail_length(width) - 2))
        height, width = bank.output_length(height), bank.output_length(width)
    return shapes


def leaders(image: Float[Array, "*batch y x"], bank: FilterBank, levels: int) -> list[Float[Array, "*batch _ _"]]:
    """L1-normalised leaders at scales 1 to `levels`, without those that a border touches."""
    return [level.leaders for level in pyramid(without_offset(image), bank, levels)]


def without_offset(image: Float[Array, "*batch y x"]) -> Float[Array, "*batch y x"]:
    """Details ignore a constant, but rounding does not. This subtraction is exact for pixels near a large offset."""
    return image - image[..., :1, :1]


def pyramid(image: Float[Array, "*batch y x"], bank: FilterBank, levels: int, integration: float = 0.0) -> list[Level]:
    """Scales 1 to `levels`. Fractional integration of order γ multiplies the coefficients at scale j by 2^γ(j − 1)."""
    approximation, largest, result = image, None, []
    for scale in range(1, levels + 1):
        source = approximation
        approximation, details = transform_step(source, bank)
        magnitudes = reduce(jnp.maximum, map(jnp.abs, details)) * 2.0 ** (integration * (scale - 1) - scale)
        # The barriers and `reduce_window` keep XLA from computing each coefficient again for its nine neighbours.
        approximation, magnitudes = lax.optimization_barrier((approximation, magnitudes))
        if largest is None:
            largest = magnitudes
        else:
            children = _largest_child(largest, bank.first_detail + bank.delay, magnitudes.shape[-2:])
            largest = lax.optimization_barrier(jnp.maximum(magnitudes, children))
        window = (1,) * (image.ndim - 2) + (3, 3)
        around = lax.reduce_window(largest, -jnp.inf, lax.max, window, (1,) * image.ndim, "VALID")
        result.append(Level(source, magnitudes, around))
    return result


def _largest_child(values: Array, start: int, shape: tuple[int, ...]) -> Array:
    for axis, count in zip((-2, -1), shape, strict=True):
        values = jnp.maximum(*(strided(values, start + child, count, step=2, axis=axis) for child in (0, 1)))
    return values


# One level of the orthonormal transform, with no border extension


# Up to this length, a banded matrix product along rows is twice as fast as strided slices, which vectorise poorly.
_LONGEST_ROW_BY_MATRIX = 128


def transform_step(
    image: Float[Array, "*batch y x"], bank: FilterBank
) -> tuple[Float[Array, "*batch coarse_y coarse_x"], list[Float[Array, "*batch detail_y detail_x"]]]:
    """Split images into an approximation and three orientations of detail.

    No coefficient touches the border. The details start at `bank.first_detail` and the approximation at `bank.delay`.
    """
    halves = [_filter_rows(half, bank) for half in _filter_by_slices(image, bank, axis=-2)]
    starts = (bank.first_detail - bank.delay, bank.first_detail - bank.high_delay)
    height, width = (bank.detail_length(length) for length in image.shape[-2:])
    details = [
        halves[down][along][..., starts[down] : starts[down] + height, starts[along] : starts[along] + width]
        for down, along in ((1, 0), (0, 1), (1, 1))
    ]
    return halves[0][0], details


def strided(values: Array, start: int, count: int, *, step: int, axis: int) -> Array:
    return lax.slice_in_dim(values, start, start + step * (count - 1) + 1, step, axis % values.ndim)


def _filter_by_slices(values: Array, bank: FilterBank, axis: int) -> tuple[Array, Array]:
    count = bank.output_length(values.shape[axis])
    shifted = [strided(values, tap, count, step=2, axis=axis) for tap in range(len(bank.low))]
    low, high = bank.low[0] * shifted[0], bank.high[0] * shifted[0]
    for tap in range(1, len(shifted)):
        low, high = low + bank.low[tap] * shifted[tap], high + bank.high[tap] * shifted[tap]
    return low, high


def _filter_rows(values: Array, bank: FilterBank) -> tuple[Array, Array]:
    length = values.shape[-1]
    if length > _LONGEST_ROW_BY_MATRIX:
        return _filter_by_slices(values, bank, axis=-1)
    both = times_matrix(values, _banded_matrix(bank, length))
    count = bank.output_length(length)
    return both[..., :count], both[..., count:]


@cache
def _banded_matrix(bank: FilterBank, length: int) -> np.ndarray:
    count = bank.output_length(length)
    matrix = np.zeros((length, 2, count))
    for output in range(count):
        matrix[2 * output : 2 * output + len(bank.low), :, output] = np.transpose([bank.low, bank.high])
    return matrix.reshape(length, 2 * count)
