"""The periodogram of one image: differenced, levelled, tapered and summed over overlapping tiles."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtex.engine.products import contracted

_RAMP = 1 / 12  # of a side, at each end of the taper
FEWEST_PAIRS = 64  # of valid neighbours, over both axes
FIRST, SECOND, LONG = range(3)  # the differences that flatten a spectrum
LONG_LAG = 4


def squared_size(spectrum: Array) -> Array:
    return spectrum.real**2 + spectrum.imag**2


def box_of(known: Array) -> tuple[Array, Array]:
    """The start and the length of the valid pixels along y and x, and whether they fill that box."""
    lines = [along_lines(known.astype(np.float32), axis) for axis in (0, 1)]
    ends = [(jnp.argmax(line > 0), len(line) - jnp.argmax(line[::-1] > 0)) for line in lines]
    box = jnp.array([(start, end - start) for start, end in ends], np.int32)
    return box, ((lines[0] == 0) | (lines[0] == box[1, 1])).all() & ((lines[0] > 0).sum() == box[0, 1])


def _shifted(values: Array, step: Any, axis: int) -> Array:
    """`values` at `step` pixels further along, and 0 beyond the border."""
    reach = max(step, 0) if isinstance(step, int) else values.shape[axis]
    padding = [(1, reach, 0) if axis == other else (0, 0, 0) for other in range(2)]
    padded = jax.lax.pad(values, np.zeros((), values.dtype), padding)
    return jax.lax.dynamic_slice_in_dim(padded, 1 + step, values.shape[axis], axis, allow_negative_indices=False)


def valid_pairs(known: Array, kind: Any, lag: Any, axis: int) -> Array:
    before, after, far = (_shifted(known, step, axis) for step in (-1, 1, lag))
    return known & jnp.where(kind == LONG, far, after) & (before | (kind != SECOND))


def _difference(image: Array, kind: Any, lag: Any, axis: int) -> Array:
    before, after, far = (_shifted(image, step, axis) for step in (-1, 1, lag))
    return jnp.where(kind == LONG, far, after) - image - jnp.where(kind == SECOND, image - before, 0)


def along_lines(values: Array, axis: int) -> Array:
    """The sum for each place along `axis`. As a product, it is several times faster on a CPU."""
    return contracted("yx,y->x" if axis else "yx,x->y", values, jnp.ones(values.shape[1 - axis], values.dtype))


def _levelled(difference: Array, window: Array, axis: int) -> Array:
    """An offset between two lines, or a plane, adds the same all along a line of differences."""
    weight, total = (jnp.expand_dims(along_lines(window * window * term, axis), 1 - axis) for term in (1, difference))
    return window * (difference - total / jnp.where(weight > 0, weight, 1))


def best_difference(image: Array, known: Array) -> Array:
    """Holes spread the variance of the differences over all rings, so it should be small beside that of each ring.

    Means of blocks choose the order, since noise may hide the field from single pixels. Where holes are scattered and
    noise is strong, a longer step lifts the long waves above its leak.
    """

    def variance(image: Array, known: Array, kind: int) -> tuple[Array, Array]:
        windows = [valid_pairs(known, kind, LONG_LAG, axis).astype(image.dtype) for axis in (0, 1)]
        squares = (_levelled(_difference(image, kind, LONG_LAG, axis), windows[axis], axis) ** 2 for axis in (0, 1))
        count = along_lines(windows[0] + windows[1], 1).sum()
        return along_lines(next(squares) + next(squares), 1).sum() / jnp.maximum(count, 1), count

    rows, columns = (side // LONG_LAG for side in image.shape)
    sums, sizes = (
        values[: rows * LONG_LAG, : columns * LONG_LAG].reshape(rows, LONG_LAG, columns, -1).sum(1).sum(2)
        for values in (image, known.astype(image.dtype))
    )
    means = sums / jnp.maximum(sizes, 1)
    (first, pairs), (second, triples) = (variance(means, sizes > 0, kind) for kind in (FIRST, SECOND))
    (near, neighbours), (far, _) = (variance(image, known, kind) for kind in (FIRST, LONG))
    filled = neighbours / jnp.maximum(2 * sizes.sum(), 1)  # the chance that a valid pixel's neighbour is valid
    steep = (second * pairs < first * triples) & (triples > FEWEST_PAIRS) & (filled > 0.3)
    return jnp.where((filled < 0.85) & ((far < 3 * near) | (filled < 0.05)), LONG, jnp.where(steep, SECOND, FIRST))


def periodogram(
    image: Array, known: Array, box: Array, kind: Array, lag: Any, tile: tuple[int, int], dtype: Any
) -> Any:
    """The power over both axes, and the sums of the first, second and fourth power of the differences' sizes."""

    def of_tile(cut: Callable[[Array], Array], taper: Array, _: Array) -> tuple[Array, Array]:
        pixels, inside = cut(image), cut(known)
        windows = [jnp.where(valid_pairs(inside, kind, lag, axis), taper.astype(dtype), 0) for axis in (0, 1)]
        differences = [_difference(pixels, kind, lag, axis).astype(dtype) for axis in (0, 1)]
        both = jnp.stack([_levelled(differences[axis], windows[axis], axis) for axis in (0, 1)])
        power = squared_size(jnp.fft.rfft2(both))
        return power[0] + power[1], moments_of(both)

    return sum_over_tiles(of_tile, image.shape, box, tile)


def moments_of(values: Array) -> Array:
    squares = values * values
    return jnp.stack([along_lines(term[0] + term[1], 1) for term in (abs(values), squares, squares**2)]).sum(1)


def sum_over_tiles(function: Callable[..., Any], shape: tuple[int, ...], box: Array, tile: tuple[int, int]) -> Any:
    """Σ function(cut, taper, cover), where `cover` is the sum of the squared tapers of all tiles."""
    down, along = map(_tiles_along, shape, box, tile)

    def of_tile(row: Any, column: Any) -> Any:
        corner, tapers, covers = ((first[row], second[column]) for first, second in zip(down, along, strict=True))

        def cut(values: Array) -> Array:
            return values if shape == tile else jax.lax.dynamic_slice(values, corner, tile)

        return function(cut, jnp.outer(*tapers), jnp.outer(*covers))

    def add(total: Any, place: Any) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, of_tile(*place)), None

    if shape == tile:
        return of_tile(0, 0)
    places = np.indices((len(down[0]), len(along[0])), np.int32).reshape(2, -1).T
    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, jax.eval_shape(of_tile, 0, 0)), places)[0]


def _tiles_along(length: int, span: Array, side: int) -> tuple[Array, Array, Array]:
    """Where each tile starts, its taper and its cover. They follow the valid `span`, and spare tiles get no weight."""
    first, extent = span.astype(np.float32)
    width, stride = jnp.minimum(extent, side), side * (1 - _RAMP)
    numbers = np.arange(1 + math.ceil((length - side) / stride), dtype=np.float32)[:, None]
    gaps = jnp.ceil((extent - width) / stride - 1e-4)
    starts = first + jnp.round(jnp.minimum(numbers, gaps) * (extent - width) / jnp.maximum(gaps, 1))
    place = np.arange(length, dtype=np.float32) - starts
    rise = jnp.clip(jnp.minimum(place, width - 1 - place) / jnp.maximum(_RAMP * width, 2), 0, 1)
    tapers = jnp.where(numbers <= gaps, rise * rise * (3 - 2 * rise), 0)
    corners, cover = jnp.minimum(starts[:, 0], length - side).astype(np.int32), (tapers * tapers).sum(0, keepdims=True)
    if length == side:
        return corners, tapers, cover
    inside = corners[:, None] + np.arange(side, dtype=np.int32)
    return corners, jnp.take_along_axis(tapers, inside, 1), cover[0, inside]
