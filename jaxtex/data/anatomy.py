"""Where a medical volume lies in the patient, and how labels that are stored otherwise are laid on it.

Each coordinate along an axis of space has the attributes `direction_lps` and `origin_lps`. A voxel lies at the origin
plus the sum of its coordinates times their directions, in millimetres towards the left, the back and the head, as in
DICOM. That stays true when a volume is sliced, flipped, transposed or saved.
"""

import itertools
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxtex.data.status import warn
from jaxtex.errors import InputError

DIRECTION, ORIGIN = "direction_lps", "origin_lps"
SPACING = "spacing"  # of a coordinate that counts slices: their distance, in the units of y and x
SLACK = 0.1  # of a voxel: more than coordinates lose as text, and less than a corner taken for a centre


class Axis(NamedTuple):
    dim: Hashable | None  # None once a single slice was picked
    direction: np.ndarray  # of length 1
    positions: np.ndarray  # in millimetres, in any order

    @property
    def step(self) -> float:
        """NaN for a single slice."""
        gaps = np.diff(np.unique(self.positions.round(3)))
        return float(gaps.min()) if gaps.size else np.nan

    def nearest(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The index of the position that is closest to each, and how far it is."""
        order = np.argsort(self.positions, kind="stable")
        ordered = self.positions[order]
        picks = order[np.searchsorted((ordered[1:] + ordered[:-1]) / 2, wanted)]
        return picks, np.abs(self.positions[picks] - wanted)


class Place(NamedTuple):
    origin: np.ndarray
    axes: list[Axis]  # three, those with a dimension in the order of the array

    def along_axes(self, points: np.ndarray) -> np.ndarray:
        """From `(..., 3)` points in the patient to positions along the three axes."""
        return (points - self.origin) @ np.linalg.inv([axis.direction for axis in self.axes])


def placed(image: xr.DataArray, directions: Mapping[str, Any], origin: Any) -> xr.DataArray:
    """`directions` gives the move for one unit of each coordinate. `origin` is None where the file does not tell."""
    names = [name for name in directions if name in image.coords]
    matrix = np.array([directions[name] for name in names], float)
    if not {"y", "x"} <= set(names) or not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix) < len(names):
        return image
    known = {ORIGIN: np.array(origin, float)} if origin is not None and np.isfinite(origin).all() else {}
    return image.assign_coords(
        {
            name: image[name].assign_attrs({DIRECTION: row, **known}).variable
            for name, row in zip(names, matrix, strict=True)
        }
    )


def axes_of(image: xr.DataArray) -> list[Axis]:
    """Those whose direction is known."""
    axes = []
    for coord in image.coords.values():
        if DIRECTION in coord.attrs and coord.ndim < 2:
            length = np.linalg.norm(direction := np.asarray(coord.attrs[DIRECTION], float))
            axes.append(Axis(next(iter(coord.dims), None), direction / length, length * np.atleast_1d(coord.values)))
    return sorted(axes, key=lambda axis: -1 if axis.dim is None else image.dims.index(axis.dim))


def place_of(image: xr.DataArray) -> Place | None:
    axes, origins = axes_of(image), [coord.attrs[ORIGIN] for coord in image.coords.values() if ORIGIN in coord.attrs]
    if not origins or tuple(axis.dim for axis in axes[-2:]) != image.dims[-2:]:
        return None
    if len(axes) == 2:
        normal = np.cross(axes[1].direction, axes[0].direction)
        axes.insert(0, Axis(None, normal / np.linalg.norm(normal), np.zeros(1)))
    return Place(np.asarray(origins[0], float), axes)


def towards(direction: np.ndarray) -> str:
    axis = int(np.abs(direction).argmax())
    return "the " + (("right", "left"), ("front", "back"), ("feet", "head"))[axis][int(direction[axis] > 0)]


class Match(NamedTuple):
    """An axis of an image, and the axis of labels that runs along it."""

    own: int  # the number of the labels' axis
    picks: np.ndarray  # for each index of the image, that of the labels; -1 where they have none


def matches(own: Place, theirs: Place) -> list[Match]:
    """For each axis of `theirs`, if every voxel where the two overlap is a voxel of both."""
    middles = [(axis.positions.min() + axis.positions.max()) / 2 for axis in theirs.axes]
    directions = np.array([axis.direction for axis in theirs.axes])
    centre, slopes = own.along_axes(theirs.origin + middles @ directions), own.along_axes(own.origin + directions)
    order = max(itertools.permutations(range(3)), key=lambda order: np.abs(slopes[range(3), order]).prod())
    reaches, found = np.array([np.ptp(axis.positions) / 2 for axis in theirs.axes]), []
    for number, (other, axis) in enumerate(zip(order, theirs.axes, strict=True)):
        mine = own.axes[other]
        slack = SLACK * next(step for step in (mine.step, axis.step, theirs.axes[-1].step, 1) if step > 0)
        drifts = np.abs(slopes[:, other]) * reaches * (np.arange(3) != number)
        if drifts.sum() > slack:
            angle = np.degrees(np.arcsin(min(1, abs(slopes[drifts.argmax(), other]))))
            raise InputError(f"it is turned by {angle:.2g}° against the image")
        if np.unique(mine.positions.round(3)).size < mine.positions.size:
            raise InputError("several of its slices lie in one place")
        wanted = centre[other] + slopes[number, other] * (axis.positions - middles[number])
        picks, misses = mine.nearest(wanted)
        hit, way = misses <= slack, towards(axis.direction)
        unpicked = np.delete(mine.positions, picks[hit])
        if _any_within(wanted[~hit], mine.positions) or _any_within(unpicked, wanted):
            if abs(mine.step - axis.step) * wanted.size > slack:
                raise InputError(
                    f"its voxels are {mine.step:.6g} mm apart towards {way}, and the image's {axis.step:.6g} mm"
                )
            shift = misses.min()
            raise InputError(
                f"it is shifted by {shift:.2g} mm, a fraction of a voxel, along the axis towards {way}"
                if shift > slack
                else f"its slices towards {way} are not those of the image"
            )
        found.append(Match(other, np.where(hit, picks, -1)))
    return found


def _any_within(positions: np.ndarray, span: np.ndarray) -> bool:
    return bool(((positions > span.min()) & (positions < span.max())).any())


def _is_same(own: Place, theirs: Place) -> bool:
    parts = zip(itertools.chain(*own.axes), itertools.chain(*theirs.axes), strict=True)
    return np.array_equal(own.origin, theirs.origin) and all(np.array_equal(*pair) for pair in parts)  # type: ignore[arg-type]


def laid_on(images: xr.DataArray, layer: xr.DataArray, noun: str) -> xr.DataArray:
    """`layer` flipped, transposed, cropped and padded with 0, so that its voxels are those of `images`.

    It is returned as it is unless both have a place. A layer with no axis across its plane serves every slice.
    """
    own, theirs = place_of(layer), place_of(images)
    if own is None or theirs is None or _is_same(own, theirs):
        return layer
    if is_plane := own.axes[0].dim is None:
        across = theirs.axes[0]
        corner = own.origin + sum(axis.direction * axis.positions[0] for axis in own.axes)
        theirs = theirs._replace(axes=[Axis(None, across.direction, theirs.along_axes(corner)[:1]), *theirs.axes[1:]])
    try:
        found = matches(own, theirs)
        if is_plane and found[0].own:
            raise InputError("it is a single plane, across those of the image")
        if any((match.picks < 0).all() for match in found):
            raise InputError("the two share no voxel")
    except InputError as error:
        raise InputError(
            f"The {noun} lies on another grid than the image: {error}. Resample it to the image's grid; "
            "or, if its voxels do match, give it without coordinates."
        ) from None
    pairs = [(own.axes[match.own].dim, axis.dim, match.picks) for match, axis in zip(found, theirs.axes, strict=True)]
    # A slice that was picked from the image takes the same slice of the labels, and nothing is lost by that.
    whole = layer.variable.isel({mine: picks[0] for mine, dim, picks in pairs if mine and dim is None})
    mine, dims, picks = zip(*(pair for pair in pairs if pair[1] is not None), strict=True)
    others = [dim for dim in whole.dims if dim not in mine]
    stored = whole.transpose(*others, *mine).values
    values = np.zeros((*stored.shape[: len(others)], *map(len, picks)), stored.dtype)
    values[..., *np.ix_(*(along >= 0 for along in picks))] = stored[
        ..., *np.ix_(*(along[along >= 0] for along in picks))
    ]
    if any(
        np.unique(along[along >= 0]).size < size for along, size in zip(picks, stored.shape[len(others) :], strict=True)
    ):
        marked, kept = (np.count_nonzero(np.nan_to_num(array)) for array in (stored, values))
        if kept < marked:
            warn(f"Of the {marked} voxels that the {noun} marks, {marked - kept} lie outside the image.")
    coords = {dim: layer[dim].variable for dim in others if dim in layer.coords}
    return xr.DataArray(values, coords, (*others, *dims), attrs=layer.attrs)
