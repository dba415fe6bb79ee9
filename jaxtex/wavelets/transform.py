"""One level of the 2-D orthonormal wavelet transform, with no border extension."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxtex.wavelets.filters import FilterBank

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
    both = jnp.matmul(values, _banded_matrix(bank, length).astype(values.dtype), precision="highest")
    count = bank.output_length(length)
    return both[..., :count], both[..., count:]


@cache
def _banded_matrix(bank: FilterBank, length: int) -> np.ndarray:
    count = bank.output_length(length)
    matrix = np.zeros((length, 2, count))
    for output in range(count):
        matrix[2 * output : 2 * output + len(bank.low), :, output] = np.transpose([bank.low, bank.high])
    return matrix.reshape(length, 2 * count)
