"""Fill the holes of a large image by overlapping windows, whose fills fade into each other.

Known pixels screen a narrow hole from all that lies further off, so windows agree on it. A wide hole is first filled
on every second row and column, and so on down. Those values then anchor its depths in every window.
"""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr

from jaxtex.engine.cores import on_all_cores
from jaxtex.engine.jobs import Arrays, Step, run_steps
from jaxtex.engine.progress import Advance, progress_bar
from jaxtex.fbm.restoration.one_window import Law, fill_window
from jaxtex.fbm.restoration.places import Places, Window

SIDE = 256  # of a window: room for its margins, and small enough to factor its holes
_LARGEST_WHOLE = 512  # an image with no longer side is one window
_MARGIN, _FADE = 32, 32  # a window has no say near its mirrored borders, and then a growing one
_DEPTH = 16  # of anchors. What they leave is no wider than the margin
_WINDOWS_A_STEP = 32  # read at once, and kept as one checkpoint
_MOST_AT_ONCE = 4  # each may take 150 MB
_FEWEST_KNOWN = 1000  # pixels for a window's own amplitude


class Fill(NamedTuple):
    """Of some places."""

    mean: np.ndarray
    sd: np.ndarray
    converged: bool


class Method(NamedTuple):
    law: Law
    draws: int
    shape: tuple[int, int]  # of a window
    own_amplitudes: bool  # each window measures its own, since plains and mountains share a scene


class _Task(NamedTuple):
    window: Window  # within its step's strip
    weights: tuple[np.ndarray, np.ndarray]
    wanted: tuple[np.ndarray, ...]  # numbers, rows and columns
    anchors: tuple[np.ndarray, ...]  # rows, columns, means and standard deviations


def window_shape(image_shape: tuple[int, int]) -> tuple[int, int]:
    whole = max(image_shape) <= _LARGEST_WHOLE
    return image_shape if whole else (min(image_shape[0], SIDE), min(image_shape[1], SIDE))


def spans(length: int, side: int) -> list[tuple[slice, np.ndarray]]:
    """The windows along one axis, each with its share in every pixel."""
    starts = [*range(0, length - side, max(1, side - 2 * _MARGIN - _FADE)), max(length - side, 0)]
    rise = np.sin(np.pi / 2 * np.clip((np.arange(side) + 0.5 - _MARGIN) / _FADE, 0, 1)) ** 2
    says = [np.ones(side) * (rise if start else 1) * (rise[::-1] if start + side < length else 1) for start in starts]
    total = np.zeros(max(length, side))
    for start, say in zip(starts, says, strict=True):
        total[start : start + side] += say
    return [(slice(at, at + side), say / total[at : at + side]) for at, say in zip(starts, says, strict=True)]


def fill_places(image: xr.Variable, holes: Places, wanted: Places, method: Method, progress: bool = False) -> Fill:
    """The `wanted` ones among the `holes` of `image`. Only windows that hold some are read."""
    down, along = (spans(length, side) for length, side in zip(image.shape, method.shape, strict=True))
    anchors = holes.deep(_DEPTH) if len(down) * len(along) > 1 else holes._replace(flat=holes.flat[:0])
    coarse = Fill(np.zeros(0), np.zeros(0), True)
    if anchors.flat.size:
        halved = method._replace(law=method.law.halved())
        coarse = fill_places(image[::2, ::2], holes.halved(), anchors.halved(), halved, progress)

    def tasks(row: tuple[slice, np.ndarray], group: list[tuple[slice, np.ndarray]]) -> Iterator[_Task]:
        for columns, weights in group:
            numbers, y, x = wanted.within((row[0], columns))
            if (heard := row[1][y] * weights[x] > 0).any():
                own, *where = anchors.within((row[0], columns))
                known = *where, coarse.mean[own], coarse.sd[own]
                yield _Task((row[0], columns), (row[1], weights), (numbers[heard], y[heard], x[heard]), known)

    groups = [along[start : start + _WINDOWS_A_STEP] for start in range(0, len(along), _WINDOWS_A_STEP)]

    def steps() -> Iterator[Step]:
        for number, (row, group) in enumerate(itertools.product(down, groups)):
            if own := list(tasks(row, group)):
                strip = image[row[0], own[0].window[1].start : own[-1].window[1].stop]
                yield Step(f"windows_{number}", partial(_read, strip, own), len(own))

    with jax.enable_x64(True):
        work = partial(_fill_strip, method, method.law.precision(method.shape))
    (mean, sd), converged = np.zeros((2, wanted.flat.size)), coarse.converged
    with progress_bar(sum(step.items for step in steps()) if progress else 0, "windows", visible=progress) as advance:
        for found in run_steps(work, steps(), advance):
            np.add.at(mean, found["numbers"], found["mean"])
            np.add.at(sd, found["numbers"], found["sd"])
            converged &= bool(found["converged"].all())
    return Fill(mean, sd, converged)


def _read(strip: xr.Variable, tasks: list[_Task]) -> list[tuple[np.ndarray, _Task]]:
    pixels, left = strip.values, tasks[0].window[1].start
    return [(pixels[:, task.window[1].start - left : task.window[1].stop - left], task) for task in tasks]


def _fill_strip(
    method: Method, precision: np.ndarray, windows: list[tuple[np.ndarray, _Task]], advance: Advance | None
) -> Arrays:
    parts = []
    with on_all_cores(partial(_fill_one, method, precision), windows, most=_MOST_AT_ONCE if advance else 1) as finished:
        for part in finished:
            parts.append(part)
            if advance is not None:
                advance(1)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _fill_one(method: Method, precision: np.ndarray, window: tuple[np.ndarray, _Task]) -> Arrays:
    """This window's share in the mean and the standard deviation of each wanted pixel."""
    read, (_, weights, (numbers, y, x), (rows, columns, means, sds)) = window
    unit, (pixels, doubt) = method.law.amplitude, (np.full(method.shape, np.nan), np.zeros(method.shape))
    pixels[: read.shape[0], : read.shape[1]] = read  # a halved image may be smaller than a window
    say = np.outer(*weights)
    known = np.isfinite(pixels)
    pixels[rows, columns], doubt[rows, columns] = means, np.nan_to_num(sds)
    if not np.isfinite(pixels).any():
        return {"numbers": numbers, "mean": np.nan * y, "sd": np.nan * y, "converged": np.zeros(1, bool)}
    found = fill_window(pixels / unit, (y, x), precision, method.draws, doubt / unit if doubt.any() else None)
    count = say.sum(where=known)
    level = (say * found.energy).sum() / count if method.own_amplitudes and count >= _FEWEST_KNOWN else 1
    sd = np.sqrt(level * found.variance[y, x] + found.carried[y, x] ** 2)
    shares = {"mean": unit * say[y, x] * found.values[y, x], "sd": unit * say[y, x] * sd}
    return {"numbers": numbers, **shares, "converged": np.array([found.converged])}
