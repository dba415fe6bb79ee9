"""Find the pixels that carry no texture: missing, flat and clipped ones."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxtex.engine.products import first_axis_sum

CELL = 4  # pixels along the side of the squares in which they are counted
CLIPPED_FRACTION = 0.01  # of the pixels; more get a flag
_IMAGE_AXES = (-2, -1)
_SMOOTH_SIDE = 4  # of a block of smooth squares, which coarse grey levels seldom give by chance
_PLAIN_SIDE = 6  # in such blocks: a flat area of this size is no terrace
_TERRACE_TIES = 0.1  # the share of equal neighbours above which there are terraces
_CHANCE_TIES = 0.02  # the share of equal neighbours below which 2 × 2 equal pixels are no accident
_MOST_GAPS = 6  # in the 5 × 5 pixels around a gap that is bridged: a dead line has 5
_PILED_UP = 3  # times as many pixels at an extreme as at the next value; a texture has fewer
_FEWEST_CLIPPED = 4  # in the sample; fewer equal extremes can be chance
_SAMPLE = np.s_[:, ::4]  # rows that are enough to judge a whole image by


class Screened(NamedTuple):
    pixels: Float[Array, "item y x"]  # NaN where they are missing, flat or clipped. Dead pixels and lines are bridged
    counts: Float[Array, "3 item _ _"]  # in each cell: the pixels that are known, flat and clipped
    span: Float[Array, " item"]  # of most of those that are kept


def screened(images: Float[Array, "item y x"]) -> Screened:
    # Every flat area holds equal squares or a run of smooth ones, and finely graded images have neither.
    smooth, sample = _smooth_squares(images), lax.stop_gradient(images[_SAMPLE])
    runs = smooth[..., :-2] & smooth[..., 1:-1] & smooth[..., 2:]
    signs = jnp.pad(runs, ((0, 0), (0, 0), (0, 2))) | _equal_squares(images)
    low, high = sample.min(_IMAGE_AXES, keepdims=True), sample.max(_IMAGE_AXES, keepdims=True)
    at_ends = ((sample == low) | (sample == high)).sum(_IMAGE_AXES, dtype=images.dtype) - 2
    piled_up = (at_ends > CLIPPED_FRACTION / 4 * sample[0].size).any()
    # NaN and infinity reach the sum.
    total = (
        first_axis_sum(jnp.where(signs, jnp.nan, images[:, 1:, 1:])).sum() + images[:, 0].sum() + images[..., 0].sum()
    )
    suspect = piled_up | ~jnp.isfinite(total)

    def whole(images: Array) -> Screened:
        counts = jnp.zeros((3, len(images), *(side // CELL for side in images.shape[1:])), images.dtype)
        return Screened(images, counts.at[0].set(CELL**2), (high - low).ravel())

    return lax.cond(suspect, _repaired, whole, images)


def _repaired(images: Array) -> Screened:
    known = jnp.isfinite(images)
    values = lax.stop_gradient(jnp.where(known, images, jnp.nan))
    ends = _ends(values[_SAMPLE])
    flat = _flat_areas(values, (values == ends[0]) | (values == ends[1]))
    pixels, bridged = _bridge_gaps(images, ~known | flat)
    pixels = jnp.where((~known | flat) & ~bridged, jnp.nan, pixels)
    low, high = _ends(lax.stop_gradient(pixels[_SAMPLE]))
    counts = [_in_cells(marks).astype(images.dtype) for marks in (known, known & flat, _clipped(values, ends))]
    return Screened(pixels, jnp.stack(counts), (high - low).ravel())


def _ends(values: Array, chosen: Array | None = None) -> tuple[Array, Array]:
    chosen = ~jnp.isnan(values) if chosen is None else chosen
    low, high = jnp.where(chosen, values, jnp.inf), jnp.where(chosen, values, -jnp.inf)
    return low.min(_IMAGE_AXES, keepdims=True), high.max(_IMAGE_AXES, keepdims=True)


def _clipped(values: Array, ends: tuple[Array, Array]) -> Array:
    """At the lowest or the highest value, if pixels pile up there."""

    sample = values[_SAMPLE]

    def count(value: Array) -> Array:
        return (sample == value).sum(_IMAGE_AXES, values.dtype, keepdims=True)

    low, high = (
        (values == end) & (count(end) >= jnp.maximum(_PILED_UP * count(next_to_it) + 1, _FEWEST_CLIPPED))
        for end, next_to_it in zip(ends, _ends(sample, (sample > ends[0]) & (sample < ends[1])), strict=True)
    )
    return (low | high) & (ends[0] < ends[1])


def _in_cells(marks: Array) -> Array:
    counts = marks.astype(jnp.uint8)
    for axis in (1, 2):
        end = counts.shape[axis] // CELL * CELL
        counts = lax.optimization_barrier(
            sum(lax.slice_in_dim(counts, start, end, CELL, axis) for start in range(CELL))
        )
    return counts


def _corners(images: Array) -> tuple[Array, Array, Array, Array]:
    return images[..., :-1, :-1], images[..., :-1, 1:], images[..., 1:, :-1], images[..., 1:, 1:]


def _smooth_squares(images: Array) -> Array:
    """Where 2 × 2 pixels lie in a plane, to within their rounding."""
    first, right, below, last = _corners(images)
    rounding = 2 * jnp.finfo(images.dtype).eps * jnp.maximum(jnp.abs(first), jnp.abs(last))
    return jnp.abs((first - right) - (below - last)) <= rounding


def _equal_squares(images: Array) -> Array:
    first, right, below, last = _corners(images)
    return (first == right) & (first == below) & (first == last)


def _flat_areas(images: Array, extreme: Array) -> Array:
    first, right, _, _ = _corners(images)
    in_equal = _spread(_equal_squares(images), before=1, after=0, grow=1)
    textured = (~in_equal[..., :-1, :-1] & ~jnp.isnan(first) & ~jnp.isnan(right))[_SAMPLE]
    ties, count = (marks.sum(_IMAGE_AXES, keepdims=True) for marks in ((first == right)[_SAMPLE] & textured, textured))
    finely_graded = ties < _CHANCE_TIES * count
    blocks = ~_any_in_window(~_smooth_squares(images), _SMOOTH_SIDE, (0, 0))
    # Coarse grey levels turn a faint texture into terraces. Left out, they would take the quiet places with them.
    terraced = ties > _TERRACE_TIES * count
    blocks = jnp.where(terraced, _in_plain(blocks), blocks)
    # Each area is widened, because its thin tips hold no whole square but have the same false edge.
    small = _spread(in_equal & (finely_graded | extreme), before=1, after=1, grow=0)
    # Specks of a fill value hold no square at all.
    fill = jnp.where(in_equal & finely_graded, images, jnp.inf).min(_IMAGE_AXES, keepdims=True)
    return (images == fill) | small | _spread(blocks, before=_SMOOTH_SIDE + 1, after=1, grow=_SMOOTH_SIDE)


def _in_plain(blocks: Array) -> Array:
    """The blocks that lie in a large square of blocks."""
    reach = _SMOOTH_SIDE * (_PLAIN_SIDE - 1)
    for combine, margin in ((jnp.logical_and, (0, reach)), (jnp.logical_or, (reach, 0))):
        for axis in (blocks.ndim - 2, blocks.ndim - 1):
            padded = jnp.pad(blocks, [margin if other == axis else (0, 0) for other in range(blocks.ndim)])
            starts, length = range(0, reach + 1, _SMOOTH_SIDE), blocks.shape[axis]
            shifted = (lax.slice_in_dim(padded, start, start + length, axis=axis) for start in starts)
            blocks = lax.optimization_barrier(reduce(combine, shifted))
    return blocks


def _spread(marks: Array, *, before: int, after: int, grow: int) -> Array:
    """True where a mark lies up to `before` places back or `after` ahead, on a grid that is larger by `grow`."""
    return _any_in_window(marks, before + after + 1, (before, after + grow))


def _any_in_window(marks: Array, side: int, padding: tuple[int, int]) -> Array:
    return _count_in_window(marks, side, padding) > 0


def _count_in_window(marks: Array, side: int, padding: tuple[int, int]) -> Array:
    counts = jnp.pad(marks.astype(jnp.uint8), [(0, 0)] * (marks.ndim - 2) + [padding] * 2)
    for axis in (marks.ndim - 2, marks.ndim - 1):
        length = counts.shape[axis] - side + 1
        counts = lax.optimization_barrier(
            sum(lax.slice_in_dim(counts, start, start + length, axis=axis) for start in range(side))
        )
    return counts


def _bridge_gaps(images: Array, gaps: Array) -> tuple[Array, Array]:
    """Interpolate dead pixels and lines from opposite neighbours. Left out, each would cost a whole filter's width."""
    padded = lax.optimization_barrier(
        jnp.pad(jnp.where(gaps, jnp.nan, images) / 2, ((0, 0), (4, 4), (4, 4)), constant_values=jnp.nan)
    )

    def along(axis: int) -> tuple[Array, Array, Array]:
        line = lax.slice_in_dim(padded, 4, -4, axis=3 - axis)
        at = {
            shift: lax.slice_in_dim(line, 4 + shift, 4 + shift + images.shape[axis], axis=axis)
            for shift in range(-4, 5)
        }
        # An interpolated line is smoother than the texture, so it borrows the detail of the lines three away.
        detail = sum(2 * at[3 * side] - at[2 * side] - at[4 * side] for side in (-1, 1)) / 2**0.5
        between = at[-1] + at[1]
        return ~jnp.isnan(between), between, jnp.where(jnp.isnan(detail), 0, detail)

    (down, in_column, column_detail), (across, in_row, row_detail) = along(1), along(2)
    alone = jnp.where(down, in_column + column_detail, in_row + row_detail)
    bridged = gaps & (across | down) & (_count_in_window(gaps, 5, (2, 2)) <= _MOST_GAPS)
    return jnp.where(bridged, jnp.where(across & down, in_row / 2 + in_column / 2, alone), images), bridged
