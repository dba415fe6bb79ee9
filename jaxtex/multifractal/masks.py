"""Find the pixels that carry no texture: missing, flat and clipped ones.

Arrays lie over (y, x, item), so that short rows, shifted slices and sums still fill a processor's vectors.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxtex.engine.products import first_axis_sum

Field = Float[Array, "y x item"]

CELL = 4  # pixels along the side of the squares in which they are counted
CLIPPED_FRACTION = 0.01  # of the pixels; more get a flag
_SMOOTH_SIDE = 4  # of a block of smooth squares, which coarse grey levels seldom give by chance
_PLAIN_SIDE = 6  # in such blocks: a flat area of this size is no terrace
_TERRACE_TIES = 0.1  # the share of equal neighbours above which there are terraces
_CHANCE_TIES = 0.02  # the share of equal neighbours below which 2 × 2 equal pixels are no accident
_MOST_GAPS = 6  # in the 5 × 5 pixels around a gap that is bridged: a dead line has 5
_PILED_UP = 3  # times as many pixels at an extreme as at the next value; a texture has fewer
_FEWEST_CLIPPED = 4  # in the sample; fewer equal extremes can be chance
_SAMPLE = np.s_[::4]  # rows that are enough to judge a whole image by
_AT_ONCE = 8  # slices that one pass combines


class Screened(NamedTuple):
    pixels: Field  # NaN where they are missing, flat or clipped. Dead pixels and lines are bridged
    counts: Float[Array, "3 _ _ item"]  # in each cell: the pixels that are known, flat and clipped
    span: Float[Array, " item"]  # of most of those that are kept


def screened(images: Float[Array, "item y x"]) -> Screened:
    pixels = _items_last(images)
    known = jnp.isfinite(pixels)
    values = lax.stop_gradient(jnp.where(known, pixels, jnp.nan))
    ends = _ends(values[_SAMPLE])
    flat = lax.optimization_barrier(_flat_areas(values, (values == ends[0]) | (values == ends[1])))
    pixels = lax.optimization_barrier(_bridged(pixels, ~known | flat))
    low, high = _ends(lax.stop_gradient(pixels[_SAMPLE]))
    counts = [_in_cells(marks).astype(images.dtype) for marks in (known, known & flat, _clipped(values, ends))]
    return Screened(pixels, jnp.stack(counts), high - low)


def _items_last(images: Float[Array, "item y x"]) -> Field:
    count, height, width = images.shape
    # Images of 2^n pixels would fight for the same lines of the cache.
    rows = lax.optimization_barrier(jnp.pad(images.reshape(count, height * width), ((0, 0), (0, 16))))[:, :-16]
    # Only as one row does it keep XLA from putting the transposition off.
    return lax.optimization_barrier(rows.T.ravel()).reshape(height, width, count)


def _over_image(combine: Callable[[Array, Array], Array], values: Array) -> Array:
    """The minimum or the maximum. On a CPU, slices are several times faster than a reduction. They may overlap."""
    for _ in range(2):
        while len(values) > 1:
            length = -(-len(values) // _AT_ONCE)
            starts = {min(start, len(values) - length) for start in range(0, len(values), length)}
            values = lax.optimization_barrier(reduce(combine, (values[at : at + length] for at in sorted(starts))))
        values = values[0]
    return values


def image_sum(values: Array) -> Array:
    return first_axis_sum(values).sum(0)


def _count(marks: Array) -> Array:
    return image_sum(marks.astype(np.float32))


def _ends(values: Field, chosen: Array | None = None) -> tuple[Array, Array]:
    chosen = ~jnp.isnan(values) if chosen is None else chosen
    low, high = jnp.where(chosen, values, jnp.inf), jnp.where(chosen, values, -jnp.inf)
    return _over_image(jnp.minimum, low), _over_image(jnp.maximum, high)


def _clipped(values: Field, ends: tuple[Array, Array]) -> Array:
    """At the lowest or the highest value, if pixels pile up there."""
    sample = values[_SAMPLE]
    low, high = (
        (values == end)
        & (_count(sample == end) >= jnp.maximum(_PILED_UP * _count(sample == inner) + 1, _FEWEST_CLIPPED))
        for end, inner in zip(ends, _ends(sample, (sample > ends[0]) & (sample < ends[1])), strict=True)
    )
    return (low | high) & (ends[0] < ends[1])


def _in_cells(marks: Array) -> Array:
    counts = marks.astype(jnp.uint8)
    for axis in (0, 1):
        end = counts.shape[axis] // CELL * CELL
        counts = lax.optimization_barrier(
            sum(lax.slice_in_dim(counts, start, end, CELL, axis) for start in range(CELL))
        )
    return counts


def _corners(images: Field) -> tuple[Array, Array, Array, Array]:
    return images[:-1, :-1], images[:-1, 1:], images[1:, :-1], images[1:, 1:]


def _smooth_squares(images: Field) -> Array:
    """Where 2 × 2 pixels lie in a plane, to within their rounding."""
    first, right, below, last = _corners(images)
    rounding = 2 * jnp.finfo(images.dtype).eps * jnp.maximum(jnp.abs(first), jnp.abs(last))
    return jnp.abs((first - right) - (below - last)) <= rounding


def _equal_squares(images: Field) -> Array:
    first, right, below, last = _corners(images)
    return (first == right) & (first == below) & (first == last)


def _flat_areas(images: Field, extreme: Array) -> Array:
    first, right, _, _ = _corners(images)
    in_equal = _spread(_equal_squares(images), before=1, after=0, grow=1)
    textured = (~in_equal[:-1, :-1] & ~jnp.isnan(first) & ~jnp.isnan(right))[_SAMPLE]
    ties, count = _count((first == right)[_SAMPLE] & textured), _count(textured)
    finely_graded = ties < _CHANCE_TIES * count
    blocks = _count_in_window(~_smooth_squares(images), _SMOOTH_SIDE, (0, 0)) == 0
    # Coarse grey levels turn a faint texture into terraces. Left out, they would take the quiet places with them.
    terraced = ties > _TERRACE_TIES * count
    blocks = jnp.where(terraced, _in_plain(blocks), blocks)
    # Each area is widened, because its thin tips hold no whole square but have the same false edge.
    small = _spread(in_equal & (finely_graded | extreme), before=1, after=1, grow=0)
    # Specks of a fill value hold no square at all.
    fill = _over_image(jnp.minimum, jnp.where(in_equal & finely_graded, images, jnp.inf))
    return (images == fill) | small | _spread(blocks, before=_SMOOTH_SIDE + 1, after=1, grow=_SMOOTH_SIDE)


def _in_plain(blocks: Array) -> Array:
    """The blocks that lie in a large square of blocks."""
    reach = _SMOOTH_SIDE * (_PLAIN_SIDE - 1)
    starts = range(0, reach + 1, _SMOOTH_SIDE)
    return _along_both(jnp.logical_or, _along_both(jnp.logical_and, blocks, starts, (0, reach)), starts, (reach, 0))


def _spread(marks: Array, *, before: int, after: int, grow: int) -> Array:
    """True where a mark lies up to `before` places back or `after` ahead, on a grid that is larger by `grow`."""
    return _count_in_window(marks, before + after + 1, (before, after + grow)) > 0


def _count_in_window(marks: Array, side: int, padding: tuple[int, int]) -> Array:
    return _along_both(jnp.add, marks.astype(jnp.uint8), range(side), padding)


def _along_both(combine: Callable[..., Array], values: Array, starts: range, padding: tuple[int, int]) -> Array:
    """Combine shifted copies, along y and then along x."""
    values = jnp.pad(lax.optimization_barrier(values), [padding, padding, (0, 0)])
    for axis in (0, 1):
        values, length = lax.optimization_barrier(values), values.shape[axis] - starts[-1]
        values = reduce(combine, (lax.slice_in_dim(values, at, at + length, axis=axis) for at in starts))
    return lax.optimization_barrier(values)


def _bridged(images: Field, gaps: Array) -> Field:
    """Interpolate dead pixels and lines from opposite neighbours. Left out, each would cost a whole filter's width.

    Other gaps become NaN.
    """
    padded = lax.optimization_barrier(
        jnp.pad(jnp.where(gaps, jnp.nan, images) / 2, ((4, 4), (4, 4), (0, 0)), constant_values=jnp.nan)
    )

    def along(axis: int) -> tuple[Array, Array, Array]:
        line = lax.slice_in_dim(padded, 4, -4, axis=1 - axis)
        at = {
            shift: lax.slice_in_dim(line, 4 + shift, 4 + shift + images.shape[axis], axis=axis)
            for shift in range(-4, 5)
        }
        # An interpolated line is smoother than the texture, so it borrows the detail of the lines three away.
        detail = sum(2 * at[3 * side] - at[2 * side] - at[4 * side] for side in (-1, 1)) / 2**0.5
        between = at[-1] + at[1]
        return ~jnp.isnan(between), between, jnp.where(jnp.isnan(detail), 0, detail)

    (down, in_column, column_detail), (across, in_row, row_detail) = along(0), along(1)
    alone = jnp.where(down, in_column + column_detail, in_row + row_detail)
    between = jnp.where(across & down, in_row / 2 + in_column / 2, alone)
    bridged = (across | down) & (_count_in_window(gaps, 5, (2, 2)) <= _MOST_GAPS)
    return jnp.where(gaps, jnp.where(bridged, between, jnp.nan), images)
