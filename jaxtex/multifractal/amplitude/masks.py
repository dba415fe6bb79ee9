"""Find the pixels that carry no texture: missing, flat and clipped ones."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxtex.multifractal.fields.layout import Layout
from jaxtex.multifractal.fields.quality import with_flag
from jaxtex.status import UNUSABLE, Status

_IMAGE_AXES = (-2, -1)
_SMOOTH_SIDE = 4  # of a block of smooth squares, which coarse grey levels seldom give by chance
_CHANCE_TIES = 0.02  # the share of equal neighbours below which 2 × 2 equal pixels are no accident
_MOST_GAPS = 6  # in the 5 × 5 pixels around a gap that is bridged: a dead line has 5
_GROUPS = 8  # that a chunk is cut into, so that one spoilt patch does not slow all the others


class Repaired(NamedTuple):
    pixels: Float[Array, "*batch y x"]  # all finite
    ignored: Bool[Array, "*batch y x"]
    bridged: Bool[Array, "*batch y x"]


def masked_where_needed(
    kernel: Callable[[np.ndarray, Layout, bool], Mapping[str, Array]], images: np.ndarray, layout: Layout
) -> dict[str, np.ndarray]:
    """`kernel(images, layout, masked)` on a chunk. Masks are slow to compile and run, so clean images go without."""
    results: dict[str, np.ndarray] = {}

    def run_masked(chosen: np.ndarray, layout: Layout) -> None:
        indices, size = np.flatnonzero(chosen), max(len(images) // _GROUPS, 1)
        for start in range(0, len(indices), size):
            group = np.resize(indices[start : start + size], size)
            for name, values in kernel(images[group], layout, True).items():
                results.setdefault(name, np.empty((len(images), *values.shape[1:]), values.dtype))[group] = values

    spoilt = needs_masks(images)
    if not spoilt.all():
        results |= {name: np.array(values) for name, values in kernel(images, layout, False).items()}
    run_masked(spoilt, layout)
    retried = spoilt & needs_finest_scale(results["status"], layout)
    run_masked(retried, replace(layout, first_scale=1))
    results["status"][retried] = with_flag(results["status"][retried], True, Status.LITTLE_DATA)
    return results


def needs_finest_scale(status: np.ndarray, layout: Layout) -> np.ndarray:
    """Small gaps reach every coarse wavelet. Unless the caller chose the scales, such an image starts from scale 1."""
    return (status & (UNUSABLE | Status.LITTLE_DATA).value != 0) & (layout.first_scale > 1 and not layout.given)


def needs_masks(images: np.ndarray) -> np.ndarray:
    return np.asarray(_is_spoilt(images))


def leave_out(images: Float[Array, "*batch y x"]) -> Repaired:
    missing = ~jnp.isfinite(images)
    gaps = missing | _flat_areas(jnp.where(missing, jnp.nan, images))
    pixels, bridged = _bridge_gaps(images, gaps)
    ignored = gaps & ~bridged
    # Any real pixel keeps the range of the image, and so the rounding, as it was.
    filler = jnp.where(ignored, -jnp.inf, pixels).max(_IMAGE_AXES, keepdims=True)
    return Repaired(jnp.where(ignored, filler, pixels), ignored, bridged)


@jax.jit
def _is_spoilt(images: Array) -> Array:
    # Every flat area holds equal squares or a run of smooth ones, and finely graded images have neither.
    smooth = _smooth_squares(images)
    runs = smooth[..., :-2] & smooth[..., 1:-1] & smooth[..., 2:]
    suspect = (jnp.pad(runs, ((0, 0), (0, 0), (0, 2))) | _equal_squares(images)).any() | ~jnp.isfinite(images.sum())
    return lax.cond(
        suspect,
        lambda: (~jnp.isfinite(images) | _flat_areas(images)).any(_IMAGE_AXES),
        lambda: jnp.zeros(len(images), bool),
    )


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
    # Each area is widened, because its thin tips hold no whole square but have the same false edge.
    small = _spread(in_equal & (finely_graded | extreme), before=1, after=1, grow=0)
    # Specks of a fill value hold no square at all.
    fill = jnp.where(in_equal & finely_graded, images, jnp.inf).min(_IMAGE_AXES, keepdims=True)
    return (images == fill) | small | _spread(blocks, before=_SMOOTH_SIDE + 1, after=1, grow=_SMOOTH_SIDE)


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
    """Interpolate dead pixels and lines from opposite neighbours. Left out, each would cost a whole wavelet's width."""
    margins = [(0, 0)] * (images.ndim - 2) + [(1, 1)] * 2
    values, known = jnp.pad(jnp.where(gaps, 0, images) / 2, margins), jnp.pad(~gaps, margins)
    across = known[..., 1:-1, :-2] & known[..., 1:-1, 2:]
    down = known[..., :-2, 1:-1] & known[..., 2:, 1:-1]
    along_row, along_column = (
        values[..., 1:-1, :-2] + values[..., 1:-1, 2:],
        values[..., :-2, 1:-1] + values[..., 2:, 1:-1],
    )
    between = jnp.where(across, along_row, along_column) / 2 + jnp.where(down, along_column, along_row) / 2
    bridged = gaps & (across | down) & (_count_in_window(gaps, 5, (2, 2)) <= _MOST_GAPS)
    return jnp.where(bridged, between, images), bridged
