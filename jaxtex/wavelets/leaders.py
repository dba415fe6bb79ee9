"""Wavelet leaders: the largest coefficient in a 3 × 3 neighbourhood, over all finer scales."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxtex.wavelets.filters import FilterBank
from jaxtex.wavelets.transform import strided, transform_step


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
