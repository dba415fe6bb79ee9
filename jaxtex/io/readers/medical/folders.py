"""A folder of DICOM slices as one volume. Names of files say nothing about the order of slices."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.errors import InputError
from jaxtex.io.paths import reading
from jaxtex.io.readers.bands import with_bands
from jaxtex.io.readers.libraries import without_warnings
from jaxtex.io.readers.medical.dicom import (
    BARE_SIGNATURE,
    SIGNATURE,
    dicom_image,
    has_pixels,
    open_dicom,
    pixel_spacing,
)
from jaxtex.io.readers.request import Request

_SAME_PLACE = 1e-3  # mm; positions are written with few digits
_SAME_DIRECTION = 1e-2


def is_dicom_folder(path: Path) -> bool:
    return path.is_dir() and any(_dicom_files(path))


def read_dicom_folder(request: Request) -> xr.DataArray:
    with without_warnings("pydicom"):
        slices = _chosen_series(request)
        request.check_size((len(slices), int(slices[0].get("NumberOfFrames") or 1), slices[0].Rows, slices[0].Columns))
        slices, sizes, depths = _in_order(slices)
        images = []
        for file in slices:
            with reading(Path(Path(file.filename).name)):
                images.append(dicom_image(open_dicom(file.filename), replace(request, band=None)))
    inner = ["frame"] * (images[0].ndim - 2) + ["y", "x"]
    values = np.stack([image.values for image in images]).reshape(*sizes.values(), *images[0].shape)
    volume = xr.DataArray(values, images[0].coords, [*sizes, *inner])
    return with_bands(
        volume if depths is None else volume.assign_coords(z=("z", depths, {"units": "mm"})), request.band
    )


def _dicom_files(folder: Path) -> Iterator[Path]:
    """A disc with an index keeps its slices in folders below."""
    for path in sorted(folder.rglob("*") if (folder / "DICOMDIR").is_file() else folder.iterdir()):
        if path.is_file() and not path.name.startswith(".") and path.name != "DICOMDIR":
            with path.open("rb") as file:
                start = file.read(132)
            is_named = path.suffix.lower() in (".dcm", ".ima")  # so an emptied slice is not passed over
            if is_named or re.match(SIGNATURE, start, re.DOTALL) or re.match(BARE_SIGNATURE, start):
                yield path


def _chosen_series(request: Request) -> list[Any]:
    """A series is named by its number. A scout view within it, in another plane, counts as one of its own."""
    groups: list[list[Any]] = []
    emptied: dict[str | None, Path] = {}
    for path in _dicom_files(request.path):
        with reading(Path(path.name)):
            file = open_dicom(path)
            kind = file.get("SOPClassUID") or file.file_meta.get("MediaStorageSOPClassUID")
            if not has_pixels(file):
                if "Image Storage" in getattr(kind, "name", "") or (not kind and path.suffix.lower() == ".dcm"):
                    emptied[file.get("SeriesInstanceUID")] = path
            elif group := next((group for group in groups if _belong_together(group[0], file)), None):
                group.append(file)
            else:
                groups.append([file])
    if not groups:
        raise InputError("none of the DICOM files in this folder holds pixels. Name the folder of a series.")
    series: dict[str, list[Any]] = {}
    for group in groups:
        name = str(group[0].get("SeriesNumber") or len(series) + 1)
        series[f"{name}.{len(series) + 1}" if name in series else name] = group
    chosen = series[request.choose({name: (len(one), one[0].Rows, one[0].Columns) for name, one in series.items()})]
    if lost := emptied.get(chosen[0].get("SeriesInstanceUID")) or emptied.get(None):
        raise InputError(f"{lost.name}: this slice holds no pixels, or is cut short. Copy or export it again.")
    return chosen


def _belong_together(first: Any, other: Any) -> bool:
    same = all(first.get(key) == other.get(key) for key in ("SeriesInstanceUID", "Rows", "Columns", "NumberOfFrames"))
    one, two = (np.array([*_directions(file), *pixel_spacing(file)], float) for file in (first, other))
    return same and one.shape == two.shape and np.allclose(one, two, rtol=0, atol=_SAME_DIRECTION)


def _directions(file: Any) -> list[float]:
    return list(file.get("ImageOrientationPatient") or (1, 0, 0, 0, 1, 0))


def _in_order(slices: list[Any]) -> tuple[list[Any], dict[str, int], np.ndarray | None]:
    """The slices along their normal, the sizes of the stack, and each slice's distance from the first.

    Slices that share a place, as repeats in time or echoes do, add a dimension before z.
    """

    def turn(file: Any) -> tuple[int, list[int], str]:
        name = Path(file.filename).name
        return int(file.get("InstanceNumber") or 0), [int(digits) for digits in re.findall(r"\d+", name)], name

    slices = sorted(slices, key=turn)
    if not all(file.get("ImagePositionPatient") for file in slices):
        return slices, {"z": len(slices)}, None
    normal = np.cross(*np.array(_directions(slices[0]), float).reshape(2, 3))
    depths = np.array([file.ImagePositionPatient for file in slices], float) @ normal
    ordered = np.sort(depths)
    places = ordered[np.r_[True, np.diff(ordered) > _SAME_PLACE]]
    at_place = defaultdict(list)
    for file, place in zip(slices, np.searchsorted(places, depths, side="right"), strict=True):
        at_place[place].append(file)
    if len(counts := {len(files) for files in at_place.values()}) > 1:
        raise InputError(
            f"its slices make no volume: some places have {min(counts)} and others {max(counts)}. "
            "Remove the copies, or add the files that are missing."
        )
    repeats = counts.pop()
    stack = [at_place[place][repeat] for repeat in range(repeats) for place in sorted(at_place)]
    if repeats > 1 and len(places) == 1:
        return stack, {"image": repeats}, None
    return (
        stack,
        {"image": repeats, "z": len(places)} if repeats > 1 else {"z": len(places)},
        (places - places[0]).round(6),
    )
