"""DICOM's segmentations (SEG) and structure sets (RTSTRUCT), which say where in the patient each region lies."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely
import xarray as xr

from jaxtex.data.anatomy import SLACK, Axis, Place, matches, place_of
from jaxtex.data.status import warn
from jaxtex.errors import InputError
from jaxtex.io.outlines.drawing import NUDGE, Layers, Patch
from jaxtex.io.paths import printable
from jaxtex.io.readers import dicom
from jaxtex.io.readers.request import Request

_OFF_A_SLICE = 0.25  # of their distance. Planning systems round the height of a contour to a tenth of a millimetre
_ANOTHER_SCAN = "Give the scan that it was drawn on."


def holds_outlines(file: Any) -> bool:
    return "SegmentSequence" in file or "StructureSetROISequence" in file or file.get("Modality") == "RTSTRUCT"


def read_outlines(file: Any, image: xr.DataArray, request: Request) -> xr.DataArray:
    if (place := place_of(image)) is None:
        raise InputError(
            "its regions are placed in the patient, and the image does not say where it lies. "
            "Give the DICOM series, or a NIfTI or NRRD file that was made from it."
        )
    is_segmentation = "SegmentSequence" in file
    listed = file.SegmentSequence if is_segmentation else file.get("StructureSetROISequence") or []
    frames = {file.get("FrameOfReferenceUID"), *(one.get("ReferencedFrameOfReferenceUID") for one in listed)} - {None}
    if (own := image.encoding.get(dicom.FRAME_OF_REFERENCE)) and frames and own not in frames:
        warn("The outlines name another frame of reference than the image. Check that they were drawn on this scan.")
    if is_segmentation:
        request.check_size((int(file.get("NumberOfFrames") or 1), file.Rows, file.Columns))
        names = {int(one.SegmentNumber): str(one.get("SegmentLabel") or "") for one in listed if one.SegmentNumber}
        regions = _segments(file, place, list(names))
    else:
        names, contours = _contours(file)
        regions = _structures(contours, place)
    layers, cut = Layers(image, [axis.dim for axis in place.axes if axis.dim is not None], names), []
    for number, patches, is_whole in regions:
        layers.add(number, patches)
        cut += [names[number] or str(number)] * (not is_whole)
    if not layers.layers:
        raise InputError(f"none of its regions holds a voxel of the image. {_ANOTHER_SCAN}")
    if cut:
        warn(f"These regions lie partly or wholly outside the image: {printable(', '.join(cut))}.")
    return layers.labels()


_Region = tuple[int, list[Patch], bool]  # its number, its voxels, and whether the image holds all of them


def _patch(place: Place, starts: list[int], inside: np.ndarray) -> Patch:
    """From a box over all three axes, to the dimensions that the image has."""
    key = [slice(start, start + size) for start, size in zip(starts, inside.shape, strict=True)]
    return (tuple(key[1:]), inside[0]) if place.axes[0].dim is None else (tuple(key), inside)


def _segments(file: Any, place: Place, numbers: list[int]) -> Iterator[_Region]:
    """Frames come in any order, and empty ones may be left out, so each is laid on the image by itself."""
    corners, spacing = dicom.frame_corners(file), dicom.pixel_spacing(file)
    if corners is None or len(spacing) != 2:
        raise InputError("its frames have no place in the patient. Export it as a label image.")
    frames = dicom.decoded(file).reshape(-1, file.Rows, file.Columns)
    along, down = dicom.directions(file)
    rows, columns = (np.arange(size) * step for size, step in zip(frames.shape[1:], spacing, strict=True))
    axes = [Axis("z", np.cross(along, down), np.zeros(1)), Axis("y", down, rows), Axis("x", along, columns)]
    is_map, least = file.get("SegmentationType") == "LABELMAP", file.get("MaximumFractionalValue", 1) / 2
    groups = (dicom.functional_group(file, "SegmentIdentificationSequence", frame) for frame in range(len(frames)))
    owners = np.array([group.get("ReferencedSegmentNumber", numbers[0]) for group in groups])
    try:
        found = [matches(Place(corner, axes), place) for corner in corners]
        across = next(axis for axis, match in zip(place.axes, found[0], strict=True) if match.own == 0)
        declared = dicom.functional_group(file, "PixelMeasuresSequence", 0).get("SpacingBetweenSlices")
        step = Axis("z", axes[0].direction, corners @ axes[0].direction).step
        if declared and abs(step - declared) < SLACK * step and step > 1.5 * across.step:
            raise InputError(f"its slices are {step:.6g} mm apart, and the image's {across.step:.6g} mm")
    except InputError as error:
        raise InputError(f"it lies on another grid than the image: {error}. {_ANOTHER_SCAN}") from None
    for number in numbers:
        patches, is_whole = [], True
        for frame in range(len(frames)) if is_map else np.flatnonzero(owners == number):
            marked = (frames[frame] == number if is_map else frames[frame] >= least)[np.newaxis]
            spans = [np.flatnonzero(match.picks >= 0) for match in found[frame]]
            if not all(span.size for span in spans):
                is_whole &= across.dim is None or not marked.any()
                continue
            picks = np.ix_(*(match.picks[span] for match, span in zip(found[frame], spans, strict=True)))
            inside = marked.transpose([match.own for match in found[frame]])[picks]
            is_whole &= (place.axes[0].dim is None and across.dim is not None) or inside.sum() >= marked.sum()
            thin = next(axis for axis, match in enumerate(found[frame]) if match.own == 0)
            for repeat, index in enumerate(spans[thin]):  # a multi-frame image may have several frames in one place
                starts = [int(index if axis == thin else span[0]) for axis, span in enumerate(spans)]
                patches.append(_patch(place, starts, inside.take([repeat], thin)))
        yield number, patches, bool(is_whole)


def _contours(file: Any) -> tuple[dict[int, str], dict[int, list[Any]]]:
    """The names and the closed contours of the structures that have any, by their labels."""
    names = {int(one.ROINumber): str(one.get("ROIName") or "") for one in file.get("StructureSetROISequence") or ()}
    closed = defaultdict(list)
    for structure in file.get("ROIContourSequence") or ():
        for contour in structure.get("ContourSequence") or ():
            if str(contour.get("ContourGeometricType")).startswith("CLOSED") and "ContourData" in contour:
                closed[int(structure.ReferencedROINumber)].append(contour)
    if not closed:
        raise InputError("it holds no closed contour. Points and lines enclose no pixels.")
    if left_out := [name or str(number) for number, name in names.items() if number not in closed]:
        warn(f"These structures have no closed contour, and are not measured: {printable(', '.join(left_out))}.")
    shift = max(0, 1 - min(closed))  # some programs count from 0, which is no label
    return {one + shift: names.get(one, "") for one in closed}, {one + shift: own for one, own in closed.items()}


def _structures(structures: dict[int, list[Any]], place: Place) -> Iterator[_Region]:
    """A voxel belongs to a structure if an odd number of its contours enclose the centre, so inner ones are holes."""
    steps = np.nan_to_num([axis.step for axis in place.axes], nan=place.axes[-1].step)
    lows, highs = np.array([(axis.positions.min(), axis.positions.max()) for axis in place.axes]).T
    has_dim = np.array([axis.dim is not None for axis in place.axes])
    for number, contours in structures.items():
        planes: dict[tuple[int, int], np.ndarray] = {}
        is_whole = True
        for contour in contours:
            if len(points := place.along_axes(np.array(contour.ContourData or (), float).reshape(-1, 3))) < 3:
                continue
            reaches = np.ptp(points, axis=0) / steps
            thin, sides = int(reaches.argmin()), np.delete(range(3), reaches.argmin())
            misses = np.abs(place.axes[thin].positions - (height := points[:, thin].mean())) / steps[thin]
            if reaches[thin] > 2 * _OFF_A_SLICE or (misses.min() > _OFF_A_SLICE and lows[thin] < height < highs[thin]):
                raise InputError(
                    f"the contours of structure {number} do not lie in the image's slices. {_ANOTHER_SCAN}"
                )
            is_whole &= not (has_dim & ((points < lows - steps) | (points > highs + steps))).any()
            is_whole &= misses.min() <= _OFF_A_SLICE or not has_dim[thin]
            grid = [place.axes[side].positions + nudge for side, nudge in zip(sides, NUDGE, strict=True)]
            box = [
                np.flatnonzero((along >= own.min()) & (along <= own.max()))
                for along, own in zip(grid, points.T[sides], strict=True)
            ]
            shapely.prepare(polygon := shapely.polygons(points[:, sides]))
            inside = shapely.contains_xy(polygon, grid[0][box[0], np.newaxis], grid[1][box[1]])
            for index in np.flatnonzero(misses <= _OFF_A_SLICE).tolist():
                planes.setdefault((thin, index), np.zeros([len(along) for along in grid], bool))[np.ix_(*box)] ^= inside
        patches = [
            _patch(place, [index * (axis == thin) for axis in range(3)], np.expand_dims(inside, thin))
            for (thin, index), inside in planes.items()
        ]
        yield number, patches, bool(is_whole)
