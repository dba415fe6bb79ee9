"""Coordinates along one axis: their spacing, and their values between pixels. Longitudes wrap."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from jaxtex.data.georeference.mapping import full_turn
from jaxtex.data.georeference.points import Cells

CELL_SIZE = "cell_size"  # an attribute of a coordinate with one value, which has no spacing to tell it

_UNEVEN = 0.05  # of a cell: more than float32 coordinates are usually rounded by
_SAME = 1e-6  # of a cell


def cells_of(coord: xr.DataArray, expected: Cells) -> Cells | None:
    """The cells that are centred on `coord`, or None if it is uneven. `expected` is kept to the bit if it fits."""
    centres, middles = coord.values.astype(float), np.arange(coord.size) + 0.5
    if not centres.size:
        return None
    if np.allclose(expected.edge + middles * expected.step, centres, rtol=0, atol=_SAME * abs(expected.step)):
        return expected if centres.size > 1 or CELL_SIZE not in coord.attrs else _single(coord, expected)
    if centres.size == 1:
        return _single(coord, expected)
    centres = unwrapped(coord)
    step = float(centres[-1] - centres[0]) / (centres.size - 1)
    cells = Cells(float(centres[0]) - step / 2, step)
    is_even = step and np.allclose(cells.edge + middles * step, centres, rtol=0, atol=_UNEVEN * abs(step))
    return cells if is_even else None


def unwrapped(coord: xr.DataArray) -> np.ndarray:
    """A coordinate with no jump at a longitude seam: 170 to 190 across the antimeridian, -10 to 10 across Greenwich."""
    values = coord.values.astype(float)
    if (turn := full_turn(coord.name, coord)) and (abs(np.diff(values)) > turn / 2).any():
        values = np.unwrap(values, period=turn)
        values -= turn * np.floor(values.min() / turn + 0.5)
    return values


def sampled(name: Hashable, coord: xr.Variable, dim: Hashable, positions: np.ndarray) -> xr.Variable:
    """A coordinate at fractional `positions` along `dim`: linear between pixels and beyond the ends."""
    last = coord.sizes[dim] - 1
    before = np.where(positions > last, max(last - 1, 0), np.clip(np.floor(positions), 0, last)).astype(int)
    values = coord.isel({dim: before}).values
    if values.dtype.kind not in "iufmM":
        return xr.Variable(coord.dims, values, coord.attrs)
    after = coord.isel({dim: np.where(positions == before, before, np.minimum(before + 1, last))}).values
    share = (positions - before).reshape([-1 if own == dim else 1 for own in coord.dims])
    if values.dtype.kind in "mM":
        return xr.Variable(coord.dims, values + (after - values) * share, coord.attrs)
    gap = after.astype(float) - values
    between = values + gap * share
    if turn := full_turn(name, coord):
        west = np.where(np.minimum(values, after) < 0, -turn / 2, 0)  # the input's convention
        short_way = values + (gap - turn * np.round(gap / turn)) * share
        between = np.where(abs(gap) > turn / 2, (short_way - west) % turn + west, between)
    return xr.Variable(coord.dims, between, coord.attrs)


def _single(coord: xr.DataArray, expected: Cells) -> Cells:
    step = float(coord.attrs.get(CELL_SIZE, expected.step))
    return Cells(float(coord.values[0]) - step / 2, step)
