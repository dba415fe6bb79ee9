"""Cubic B-spline interpolation of an image along a flow."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxtex.engine.programs import program
from jaxtex.errors import InputError
from jaxtex.flow.filters import library

_STRIP_PIXELS = 2**14  # whose 4 × 4 neighbours fit in the cache
_INVERSIONS, _INVERTED = 12, 0.1  # fixed-point steps towards a midpoint, and the pixels that they may leave


def warp(image: ArrayLike, flow: ArrayLike, *, periodic: bool = False) -> Float[Array, "y x"]:
    """Return I(x + u(x)), with I the cubic B-spline through the pixels of `image`.

    `flow` has shape `(2, y, x)`: u along columns, then v along rows, in pixels. Beyond its border the image keeps its
    border values, or repeats if `periodic`. The result is differentiable in both arguments.

    >>> import jax.numpy as jnp
    >>> from jaxtex import flow
    >>> one_to_the_right = jnp.zeros((2, 3, 4)).at[0].set(1)
    >>> print(flow.warp(jnp.arange(1, 13).reshape(3, 4), one_to_the_right)[0].round())
    [2. 3. 4. 4.]
    """
    image, flow = jnp.asarray(image), jnp.asarray(flow)
    if image.ndim != 2 or min(image.shape) < 2 or flow.shape != (2, *image.shape):
        raise InputError(f"warp needs an image (y, x) and a flow (2, y, x); got {image.shape} and {flow.shape}.")
    return interpolate(spline(image, periodic=periodic), flow, periodic=periodic)[0]


def spline(
    image: Float[ArrayLike, "*batch y x"], *, periodic: bool = False, gain: Any = 1
) -> Float[Array, "*batch y+3 x+3"]:
    """The coefficients of the interpolating spline, with one more before and two more after each axis.

    A periodic image may be filtered by a `gain` first.
    """
    values = jnp.asarray(image, jnp.result_type(image, 1.0))
    height, width = values.shape[-2:]
    batch = [(0, 0)] * (values.ndim - 2)
    if not periodic:  # the mirrored image is periodic
        values = jnp.pad(values, [*batch, (0, height - 2), (0, width - 2)], "reflect")
    rows, columns = values.shape[-2:]
    along_y, along_x = (
        ((2 + np.cos(2 * np.pi * frequency)) / 3).astype(values.dtype)
        for frequency in (np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns))
    )
    coefficients = jnp.fft.irfft2(jnp.fft.rfft2(values) * (gain * jnp.divide(1 / along_y, along_x)), (rows, columns))
    return jnp.pad(coefficients[..., :height, :width], [*batch, (1, 2), (1, 2)], "wrap" if periodic else "reflect")


def interpolate(coefficients: Array, flow: Array, *, periodic: bool = False) -> tuple[Array, Array]:
    """The value `(..., y, x)` and the gradient `(2, ..., y, x)` of splines at x + u(x), for a flow `(2, ..., y, x)`."""
    height, width = coefficients.shape[-2:]
    row, down = _split(flow[1], -2, height - 3, periodic)
    column, across = _split(flow[0], -1, width - 3, periodic)
    # The splines of a batch lie one below the other.
    stacked = coefficients.reshape(-1, width)
    row = row + np.arange(0, len(stacked), height, dtype=np.int32).reshape(*coefficients.shape[:-2], 1, 1)

    def neighbours(top: Array, left: Array) -> Array:
        # On a CPU, one gather of 4 × 4 is three times as fast as sixteen of one.
        return lax.dynamic_slice(stacked, (top, left), (4, 4), allow_negative_indices=False)

    def evaluate(row: Array, column: Array, down: Array, across: Array) -> tuple[Array, ...]:
        block = jax.vmap(neighbours)(row, column)
        rows = [[block[:, i, j] for j in range(4)] for i in range(4)]
        along_y, along_x, slopes_x = _weights(down), _weights(across), _slopes(across)
        values, slopes = ([_dot(entries, weights) for entries in rows] for weights in (along_x, slopes_x))
        return _dot(values, along_y), _dot(slopes, along_y), _dot(values, _slopes(down))

    def in_strips(*parts: Array) -> tuple[Array, ...]:
        # The gathered blocks stay in the cache, and XLA cannot repeat the sums in everything that uses them.
        rows = math.gcd(row.shape[-2], 2 ** (_STRIP_PIXELS // row.shape[-1]).bit_length())
        strips = [part.reshape(-1, rows * row.shape[-1]) for part in parts]
        return tuple(result.ravel() for result in lax.map(lambda one: evaluate(*one), strips))

    results = lax.platform_dependent(
        *(part.ravel() for part in (row, column, down, across)), cpu=in_strips, default=evaluate
    )
    value, *gradient = (result.reshape(row.shape) for result in results)
    return value, jnp.stack(gradient)


def bilinear(values: Array, flow: Array) -> Array:
    """Periodic `values` at x + u(x), linear between the pixels, so that they change with the flow without a jump."""
    (row, down), (column, across) = (_split(flow[1 - n], n - 2, values.shape[n], True) for n in (0, 1))
    padded = jnp.pad(values, [(0, 1), (0, 1)], "wrap")
    corner, flat = row * padded.shape[1] + column, padded.ravel()
    above, below = (
        (1 - across) * flat.at[at].get(mode="promise_in_bounds")
        + across * flat.at[at + 1].get(mode="promise_in_bounds")
        for at in (corner, corner + padded.shape[1])
    )
    return (1 - down) * above + down * below


def nearest(values: Any, flow: Any) -> Any:
    """Periodic `values` `(..., y, x)` at the pixel nearest to x + u(x)."""
    rows, columns = values.shape[-2:]
    across, down = flow.round().astype(np.int32)
    down, across = down + np.arange(rows, dtype=np.int32)[:, None], across + np.arange(columns, dtype=np.int32)
    return values[..., _wrapped(down, rows), _wrapped(across, columns)]


@program()
def at_first_frame(fields: Array) -> tuple[Array, Array]:
    """Give `fields`, which begin with u and v, where their fluid lay in the first frame, and say where that worked.

    The values at x are those of the midpoint m that has m − u(m)/2 = x. Where the flow folds, no single one exists.
    """
    splines = spline(fields, periodic=True)

    def sampled(coefficients: Array, shift: Array) -> Array:
        return lax.map(lambda one: interpolate(one, shift, periodic=True)[0], coefficients)

    shift = lax.fori_loop(0, _INVERSIONS, lambda _, shift: sampled(splines[:2], shift) / 2, fields[:2] / 2)
    moved = sampled(splines, shift)
    return moved, jnp.abs(moved[:2] / 2 - shift).max(0) < _INVERTED


def _dot(values: list[Array], weights: list[Array]) -> Array:
    return values[0] * weights[0] + values[1] * weights[1] + values[2] * weights[2] + values[3] * weights[3]


def _split(shift: Array, axis: int, size: int, periodic: bool) -> tuple[Array, Array]:
    """The pixel before each position and the fraction beyond it. Apart, they lose no digits in a large image."""
    whole = jnp.floor(shift)
    index = lax.broadcasted_iota(jnp.int32, shift.shape, shift.ndim + axis) + whole.astype(jnp.int32)
    if periodic:
        return _wrapped(index, size), shift - whole
    return jnp.clip(index, 0, size - 1), jnp.where((index < 0) | (index >= size - 1), 0, shift - whole)


def _wrapped(index: Any, size: int) -> Any:
    """`index % size`. A CPU divides whole numbers one at a time."""
    turns = library(index).floor((index.astype(np.float32) + 0.5) * (1 / size)).astype(np.int32)
    return (index - size * turns).clip(0, size - 1)


def _weights(after: Array) -> list[Array]:
    before = 1 - after
    return [before**3 / 6, 2 / 3 - after**2 * (1 - after / 2), 2 / 3 - before**2 * (1 - before / 2), after**3 / 6]


def _slopes(after: Array) -> list[Array]:
    before = 1 - after
    return [-(before**2) / 2, after * (1.5 * after - 2), before * (2 - 1.5 * before), after**2 / 2]
