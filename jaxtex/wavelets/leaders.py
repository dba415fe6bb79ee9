"""Wavelet leaders: the largest coefficient in a 3 × 3 neighbourhood, over all finer scales."""

from functools import reduce

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtex.wavelets.filters import FilterBank
from jaxtex.wavelets.transform import strided, transform_step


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
    # Details ignore a constant, but rounding does not. This subtraction is exact for pixels near a large offset.
    approximation = image - image[..., :1, :1]
    largest, result = None, []
    for scale in range(1, levels + 1):
        approximation, details = transform_step(approximation, bank)
        here = reduce(jnp.maximum, map(jnp.abs, details)) * 2.0**-scale
        if largest is not None:
            children = _window_maximum(largest, bank.first_detail + bank.delay, here.shape[-2:], window=2, step=2)
            here = jnp.maximum(here, children)
        largest = here
        result.append(_window_maximum(here, 0, (here.shape[-2] - 2, here.shape[-1] - 2), window=3, step=1))
    return result


def _window_maximum(values: Array, start: int, shape: tuple[int, ...], *, window: int, step: int) -> Array:
    for axis, count in zip((-2, -1), shape, strict=True):
        shifted = [strided(values, start + shift, count, step=step, axis=axis) for shift in range(window)]
        values = reduce(jnp.maximum, shifted)
    return values
