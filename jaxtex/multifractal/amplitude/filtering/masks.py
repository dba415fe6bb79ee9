"""Find the pixels that carry no texture: missing, flat and clipped ones."""

from functools import reduce

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

_IMAGE_AXES = (-2, -1)
_SMOOTH_SIDE = 4  # of a block of smooth squares, which coarse grey levels seldom give by chance
_PLAIN_SIDE = 6  # in such blocks: a flat area of this size is no terrace
_TERRACE_TIES = 0.1  # the share of equal neighbours above which there are terraces
_CHANCE_TIES = 0.02  # the share of equal neighbours below which 2 × 2 equal pixels are no accident
_MOST_GAPS = 6  # in the 5 × 5 pixels around a gap that is bridged: a dead line has 5


def without_gaps(images: Float[Array, "batch y x"]) -> Float[Array, "batch y x"]:
    """NaN where pixels are missing, flat or clipped. Dead pixels and lines are bridged."""
    # Every flat area holds equal squares or a run of smooth ones, and finely graded images have neither.
    smooth = _smooth_squares(images)
    runs = smooth[..., :-2] & smooth[..., 1:-1] & smooth[..., 2:]
    suspect = (jnp.pad(runs, ((0, 0), (0, 0), (0, 2))) | _equal_squares(images)).any() | ~jnp.isfinite(images.sum())
    return lax.cond(suspect, _repaired, lambda images: images, images)


def _repaired(images: Array) -> Array:
    missing = ~jnp.isfinite(images)
    gaps = missing | _flat_areas(jnp.where(missing, jnp.nan, images))
    pixels, bridged = _bridge_gaps(images, gaps)
    return jnp.where(gaps & ~bridged, jnp.nan, pixels)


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


def _flat_areas(images: Array) -> Array:
    first, right, _, _ = _corners(images)
    in_equal = _spread(_equal_squares(images), before=1, after=0, grow=1)
    textured = ~in_equal[..., :-1, :-1] & ~jnp.isnan(first)
    ties = ((first == right) & textured).sum(_IMAGE_AXES, keepdims=True)
    finely_graded = ties < _CHANCE_TIES * textured.sum(_IMAGE_AXES, keepdims=True)
    extreme = (images == jnp.nanmin(images, _IMAGE_AXES, keepdims=True)) | (
        images == jnp.nanmax(images, _IMAGE_AXES, keepdims=True)
    )
    blocks = ~_any_in_window(~_smooth_squares(images), _SMOOTH_SIDE, (0, 0))
    # Coarse grey levels turn a faint texture into terraces. Left out, they would take the quiet places with them.
    terraced = ties > _TERRACE_TIES * textured.sum(_IMAGE_AXES, keepdims=True)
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
