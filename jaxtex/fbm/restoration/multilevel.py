"""A multilevel preconditioner of the kind of Bramble, Pasciak and Xu, for the values in the holes of an image.

The values are written as a sum of B-splines of every width, each scaled by the inverse root of the objective's
curvature along it. Wide holes then cost hardly more steps than narrow ones.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtex.fbm.prior import Grid

_COARSEST_SIDE = 8
_REFINEMENT = np.array([1, 5, 10, 10, 5, 1]) / 16  # a quartic B-spline as a sum of ones half as wide


def level_weights(grid: Grid, precision: Array, missing: Array) -> list[Array]:
    """The scale of each B-spline, from the finest level to the coarsest. `precision` is the objective's spectrum."""
    depth = max(0, math.ceil(math.log2(max(grid.shape) / _COARSEST_SIDE)))
    widths = 2.0 ** jnp.arange(depth, dtype=precision.dtype)[:, None]
    # The power spectrum of each level's spline, along each axis.
    down, along = (jnp.cumprod(4 * jnp.cos(k.ravel() * widths / 2) ** 10, 0) for k in grid.frequencies())
    curvatures = (jnp.matmul(down, precision, precision="highest") * along).sum(1) / precision.size
    # A spline that reaches observed pixels is cut off there, which costs about as much as white noise would.
    cuts = precision.mean() * down.mean(1) * along.mean(1)
    weights, observed = [missing * precision.mean() ** -0.5], 1 - missing.astype(precision.dtype)
    for level in range(depth):
        observed = _padded(observed, (2, 3), grid)
        for axis in (0, 1):
            observed = _convolve(observed, axis, stride=2) / 2
        weights.append(jax.lax.rsqrt(curvatures[level] + cuts[level] * observed**2))
    return weights


def sum_levels(coefficients: Array, weights: list[Array], grid: Grid) -> Array:
    """The image of a flat vector that holds the coefficients of every level."""
    levels = jnp.split(coefficients, np.cumsum([weight.size for weight in weights])[:-1])
    total, *finer = (
        weight * level.reshape(weight.shape) for weight, level in zip(weights[::-1], levels[::-1], strict=True)
    )
    for level in finer:
        total = _padded(total, (1, 1), grid)
        for axis in (1, 0):
            total = _convolve(total, axis, dilation=2, padding=(1, 1 - level.shape[axis] % 2))
        total += level
    return total


def _padded(values: Array, widths: tuple[int, int], grid: Grid) -> Array:
    return jnp.pad(values, widths, "wrap" if grid.periodic else "edge")


def _convolve(values: Array, axis: int, stride: int = 1, dilation: int = 1, padding: tuple[int, int] = (0, 0)) -> Array:
    """XLA compiles and runs this several times faster than the same sum of slices."""
    order = 1 if axis == 0 else -1
    kernel = jnp.asarray(_REFINEMENT, values.dtype).reshape(1, 1, *(-1, 1)[::order])
    return jax.lax.conv_general_dilated(
        values[None, None],
        kernel,
        (stride, 1)[::order],
        (padding, (0, 0))[::order],
        (dilation, 1)[::order],
        precision="highest",
    )[0, 0]
