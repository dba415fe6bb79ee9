"""Tell a first row or column that labels a grid from one that is part of it."""

import numpy as np
import xarray as xr

from jaxtex.errors import InputError
from jaxtex.io.readers.text.cells import is_word
from jaxtex.io.readers.text.tables import Table

_SHORTEST_AXIS = 8  # fewer values can be in order by chance
_EXACT, _ROUNDED = 1e-3, 0.15  # of a step: how far from a line the values of an even axis lie
_LONG_AXIS = 20  # the same, for one uneven axis alone
_ROUGH = 1 / 3  # of the steps along a row run against its neighbour's: half in noise, none on a slope
_CONTRAST = 10  # how much an axis must differ from the pixels beside it


def without_labels(table: Table) -> xr.DataArray:
    grid, corner = table.values, table.corner
    if min(grid.shape) > 1 and (corner is not None or not (table.header or table.has_index)):
        is_in_order = _is_ordered(grid[0, 1:]) and _is_ordered(grid[1:, 0])
        if is_in_order and (corner is not None or (_is_axis(grid[:, 1:]) and _is_axis(grid[1:].T))):
            axes = {"y": grid[1:, 0], "x": grid[0, 1:]}
            return xr.DataArray(grid[1:, 1:], {} if all(map(_counts, axes.values())) else axes, ("y", "x"))
    if corner is not None and is_word(corner):
        raise InputError(
            f"line {table.first_line}, column 1: {corner[:40]!r} is not a number. Mend that cell, or write NaN."
        )
    if table.header is None and _numbers_the_others(grid, "row"):
        grid = grid[1:]
    if not table.has_index and _numbers_the_others(grid.T, "column"):
        grid = grid[:, 1:]
    return xr.DataArray(grid, dims=("y", "x"))


def _is_ordered(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return steps.size > 0 and bool(np.isfinite(values).all() and ((steps > 0).all() or (steps < 0).all()))


def _counts(values: np.ndarray) -> bool:
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _unevenness(values: np.ndarray) -> float:
    """The furthest that ordered values lie from even spacing, in steps."""
    if not _is_ordered(values):
        return np.inf
    line, step = np.linspace(values[0], values[-1], values.size, retstep=True)
    return float(abs(values - line).max() / abs(step))


def _is_axis(rows: np.ndarray) -> bool:
    """Whether the first row is an axis. In a ramp it is in order too, but then the next rows continue it."""
    if rows.shape[1] < 3 or not _is_ordered(rows[0]):
        return False
    own, beside = _unevenness(rows[0]), _unevenness(rows[1])
    if own <= _EXACT < beside:
        return True
    if rows.shape[1] < _SHORTEST_AXIS:
        return False
    if own <= _ROUNDED and beside > _CONTRAST * max(own, _EXACT):
        return True
    if np.mean(np.diff(rows[1]) * (rows[0, 1] - rows[0, 0]) < 0) >= _ROUGH:
        return True
    bends = abs(np.diff(rows[:4], 2, axis=0))
    bends = bends[:, np.isfinite(bends).all(0)]
    if len(bends) < 2 or not bends.size:
        return False
    rounding = _EXACT * abs(np.diff(rows[0])).mean()
    return bool(np.median(bends[0]) > _CONTRAST * max(bends[1].mean(), rounding))


def _numbers_the_others(rows: np.ndarray, kind: str) -> bool:
    """Whether the first row runs 0, 1, 2 or 1, 2, 3. Any other axis has nothing to mark it as one."""
    edge = rows[0]
    if len(rows) < 2 or not _is_axis(rows):
        return False
    if _counts(edge):
        return True
    is_even = _unevenness(edge) <= _ROUNDED
    if edge.size >= (_SHORTEST_AXIS if is_even else _LONG_AXIS):
        raise InputError(
            f"its first {kind} ({edge[0]:g}, {edge[1]:g}, {edge[2]:g}, ...) is "
            f"{'evenly spaced' if is_even else 'in order'}, which is ambiguous: coordinates or pixels. "
            "Delete coordinates; save pixels as NPY or TIFF."
        )
    return False
