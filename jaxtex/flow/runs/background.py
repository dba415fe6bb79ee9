"""What stands still in a run, and where it helps to remove it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

FEWEST_PAIRS, MOST_PAIRS = 3, 16  # with two, a slow particle would pass for a pattern; more cost memory

_CELL = 16  # pixels a side; each decision rests on 3 × 3 cells
_SKEWED = 0.5  # particles are skewed towards their own side of the background; dye and noise are not
_ESTIMATE_ERROR = 4.0  # the tracer's energy that leaks into the estimate, at most, times the count of frames squared
_CHANCE = 0.015  # of the squared steps of a difference: about three standard deviations of a match over nine cells
_CROWDED = 3.0  # changes that take no notice of a pattern give 1
_ABOVE_NOISE = 0.05  # of the white noise: many times what chance gives to neighbouring pixels
_ABOVE_COMPRESSION = 0.03  # of the pattern's energy, for a tracer that is not skewed: JPEG's noise is not white


class Still(NamedTuple):
    image: np.ndarray
    share: float  # of the frame over which its details are removed


class _Energies(NamedTuple):
    """Of the changes in each cell. The first two count only what neighbouring pixels share, and so no white noise."""

    creep: np.ndarray  # what is a small shift of the mean frame
    tracer: np.ndarray  # the rest
    total: np.ndarray  # the rest, with the noise
    cubes: np.ndarray

    @property
    def moves(self) -> np.ndarray:
        return self.tracer > np.maximum(self.creep, _ABOVE_NOISE * self.total)


def what_stands_still(frames: Sequence[np.ndarray]) -> Still:
    """`frames` are float32, with NaN for missing pixels, and are spread over the run in order."""
    stack = np.stack(frames)
    seen = np.isfinite(stack).sum(0)
    mean = np.nansum(stack, 0) / np.maximum(seen, 1).astype(np.float32)
    if not seen.all():
        mean = mean[tuple(ndimage.distance_transform_edt(seen == 0, return_distances=False, return_indices=True))]
    middle, scale = mean.mean(), mean.std() or np.float32(1)
    stack -= middle
    stack /= scale
    mean = (mean - middle) / scale
    energies = _energies(stack, mean)
    skew = energies.cubes.sum() / (np.sum(energies.total**1.5) + 1e-30)
    side = 0 if abs(skew) < _SKEWED else int(np.sign(skew))
    image = _beneath_the_tracer(stack, seen, mean, side)
    removed = _worth_removing(stack, mean, image, energies)
    if removed.any():  # again, with the pattern equally bright in all frames
        for frame in stack:
            frame -= at_brightness_of(frame, image) - image
            frame -= np.nanmean(frame - mean)
        image = _beneath_the_tracer(stack, seen, mean, side)

    cells = (
        np.minimum(np.arange(size) // _CELL, count - 1) for size, count in zip(mean.shape, removed.shape, strict=True)
    )
    weight = ndimage.uniform_filter(removed[np.ix_(*cells)].astype(np.float32), _CELL)
    # Elsewhere only the slow changes of light go, so that no seam is left.
    kept = 1.001 - weight
    glow = ndimage.gaussian_filter(kept * image, _CELL / 2) / ndimage.gaussian_filter(kept, _CELL / 2)
    return Still(middle + scale * (weight * image + (1 - weight) * glow), float(removed.mean()))


def at_brightness_of(frame: np.ndarray, still: np.ndarray) -> np.ndarray:
    """A laser's pulses differ, and a reflection flickers with them."""
    shared = own = 0.0
    for ahead, behind in ((np.s_[2:], np.s_[:-2]), (np.s_[:, 2:], np.s_[:, :-2])):
        seen, expected = frame[ahead] - frame[behind], still[ahead] - still[behind]
        expected = np.where(np.isfinite(seen), expected, 0).astype(float)
        shared, own = shared + np.nansum(seen * expected), own + np.sum(expected**2)
    return still * np.float32(np.clip(shared / own, 0, 2) if own else 1)


def _beneath_the_tracer(stack: np.ndarray, seen: np.ndarray, mean: np.ndarray, side: int) -> np.ndarray:
    """Nearly the darkest value of each pixel, so as to survive a missed pulse; under dark particles the brightest."""
    if not side:
        return mean
    ordered = side * stack
    ordered.sort(0)
    return np.where(seen > 0, side * np.take_along_axis(ordered, seen[None] // 8, 0)[0], mean)


def _worth_removing(stack: np.ndarray, mean: np.ndarray, image: np.ndarray, own: _Energies) -> np.ndarray:
    """The cells where a pattern outweighs the error of its estimate, and some tracer moves across it.

    Slow particles look like a pattern too, but then all that changes is a small shift of that pattern.
    """
    third = max(len(stack) // 3, 1)
    start, end = (_cells(np.where(np.isfinite(part), part, mean).mean(0)) for part in (stack[:third], stack[-third:]))
    # A pattern is in the estimate, and is shared by the start and the end of the run.
    measures = _shared(_cells(image)), (_shared(start + end) - _shared(start - end)) / 4
    pattern = np.minimum(*(_nearby(own.moves * measure) for measure in measures))
    near = _Energies(*map(_nearby, own))
    is_glaring = near.tracer <= _ABOVE_COMPRESSION * pattern
    is_tracer = (abs(near.cubes) > _SKEWED * near.total**1.5) | ~is_glaring
    is_slow = own.creep > np.maximum(own.tracer, _ABOVE_NOISE * own.total)
    moves = near.moves & is_tracer & ~is_slow
    error = _ESTIMATE_ERROR * (near.tracer + near.creep) / len(stack) ** 2
    matters = pattern > np.maximum(error, _ABOVE_NOISE * (near.total - near.tracer))
    # Slow particles also twinkle as they cross the light sheet. Then the changes lie on the pattern, not all over it.
    twinkles = (_crowding(stack, mean, image) > _CROWDED) & ~is_glaring
    return moves & ndimage.maximum_filter(moves & matters & ~twinkles & _stays_in_place(start, end), 3)


def _crowding(stack: np.ndarray, mean: np.ndarray, image: np.ndarray) -> np.ndarray:
    """The variance in time on the details of `image`, over that in the whole of the cells. Flicker does not count."""
    details, shape = _cells(image), _cells(mean)
    shape /= np.sqrt(np.sum(shape**2, (2, 3), keepdims=True)) + 1e-20
    variance = np.zeros_like(details)
    for frame in stack:
        change = _cells(np.nan_to_num(frame - mean))
        variance += (change - shape * np.sum(shape * change, (2, 3), keepdims=True)) ** 2
    on_details, overall, weight = (_nearby(one.mean((2, 3))) for one in (variance * details**2, variance, details**2))
    return on_details / (overall * weight + 1e-30)


def _stays_in_place(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Whether the cells match best without a shift. A tracer that has not gone far matches better with one."""
    losses, chance = [], np.zeros(start.shape[:2])
    for ahead, behind in ((np.s_[..., 1:, :], np.s_[..., :-1, :]), (np.s_[..., 1:], np.s_[..., :-1])):
        unshifted = (start[ahead] * end[ahead] + start[behind] * end[behind]) / 2
        shifted = start[ahead] * end[behind], start[behind] * end[ahead]
        losses.append(np.minimum(*(_nearby((unshifted - one).mean((2, 3))) for one in shifted)))
        chance += _CHANCE * _nearby(np.mean(((start - end)[ahead] - (start - end)[behind]) ** 2, (2, 3)))
    # A straight edge loses nothing by a shift along itself.
    return (np.maximum(*losses) > chance) & (np.minimum(*losses) > -chance)


def _energies(stack: np.ndarray, mean: np.ndarray) -> _Energies:
    shapes = np.stack([_cells(part) for part in (mean, *np.gradient(mean))], -1)
    basis = np.linalg.qr(shapes.reshape(*shapes.shape[:2], -1, 3))[0]
    sums = np.zeros((4, *shapes.shape[:2]))
    for frame in stack:
        change = _cells(np.nan_to_num(frame - mean))
        parts = np.einsum("yxpk,yxp->yxk", basis, change.reshape(basis.shape[:3]))
        flicker, creep = ((basis[..., k] @ parts[..., k, None]).reshape(change.shape) for k in np.s_[:1, 1:])
        rest = change - flicker - creep
        sums += _shared(creep), _shared(rest), np.mean(rest * rest, (2, 3)), np.mean(rest * rest * rest, (2, 3))
    return _Energies(*sums / len(stack))


def _cells(image: np.ndarray) -> np.ndarray:
    """Over (row, column, y, x), each less its mean."""
    rows, columns = (side // _CELL for side in image.shape)
    cells = image[: rows * _CELL, : columns * _CELL].reshape(rows, _CELL, columns, _CELL).swapaxes(1, 2)
    return cells - cells.mean((2, 3), keepdims=True)


def _shared(cells: np.ndarray) -> np.ndarray:
    down, across = cells[..., 1:, :] * cells[..., :-1, :], cells[..., 1:] * cells[..., :-1]
    return (down.mean((2, 3)) + across.mean((2, 3))) / 2


def _nearby(values: np.ndarray) -> np.ndarray:
    return ndimage.correlate(values.astype(float), np.full((3, 3), 1 / 9), mode="reflect")
