"""NIfTI and NRRD, with their axes as stored: the fastest is x. Their coordinates say where they lie."""

import gzip
import re
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data.anatomy import SPACING, placed
from jaxtex.data.images import LAYERS, REGION_NAMES
from jaxtex.data.units import metres, unit_symbol
from jaxtex.errors import InputError
from jaxtex.io.readers.bands import physical_values, to_grey, with_bands, with_pixel_size
from jaxtex.io.readers.request import Request, captured_log, equal_to, from_extra

_NIFTI_DIMS = ("x", "y", "z", "time", "band", "image_1", "image_0")
_NIFTI_UNITS = {"meter": "m", "mm": "mm", "micron": "µm"}
_ANATOMICAL = re.compile(r"(left|right)-|[LR][AP]S", re.IGNORECASE)  # such a space is in millimetres


def read_nifti(request: Request) -> xr.DataArray:
    nibabel = from_extra("nibabel", "medical", "NIfTI")
    request.refuse_variable()
    with request.path.open("rb") as raw, captured_log("nibabel.global"):
        stream = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw
        kind = nibabel.Nifti2Image if stream.read(8)[4:7] == b"n+2" else nibabel.Nifti1Image
        stream.seek(0)
        file = kind.from_stream(stream)
        request.check_size(file.shape[::-1])
        values = np.asarray(file.dataobj[...]).T
        if request.nodata is not None and not values.dtype.names:
            values = physical_values(values, equal_to(file.dataobj.get_unscaled().T, request.nodata))
    dims, band = _NIFTI_DIMS[: values.ndim][::-1], request.band
    if values.dtype.names:
        values, band = to_grey(np.stack([values[colour] for colour in values.dtype.names], -1), band), None
    units = _NIFTI_UNITS.get(file.header.get_xyzt_units()[0], "")
    steps = [float(str(step)) for step in file.header.get_zooms()[:3]]  # 0.3, not float32's 0.30000001
    image = xr.DataArray(values, dims=dims)
    if "z" in dims:
        image.coords["z"] = ("z", np.arange(image.sizes["z"]), {SPACING: steps[2] or 1.0})
    image = with_pixel_size(with_bands(image, band), steps[1::-1], units)
    if not (file.header["sform_code"] or file.header["qform_code"]) or "x" not in image.coords:
        return image
    x, y, z, origin = file.affine[:3].T * (-1, -1, 1) * _millimetres(units)  # NIfTI counts to the right and the front
    return placed(image, {"x": x / steps[0], "y": y / steps[1], "z": z}, origin)


def _millimetres(units: str) -> float:
    return 1000 * (metres(units) or 1e-3)


def read_nrrd(request: Request) -> xr.DataArray:
    nrrd = from_extra("nrrd", "medical", "NRRD")
    request.refuse_variable()
    with request.path.open("rb") as file:
        # pynrrd would drop the letters beyond ASCII, which the names of segments may have.
        header = nrrd.read_header(line.decode(errors="replace") for line in iter(file.readline, b""))
        request.check_size(header["sizes"][::-1])
        _check_nrrd_storage(header, request)
        values = nrrd.read_data(header, file, str(request.path), index_order="C").T
    kinds = [kind.lower() for kind in header.get("kinds", ["domain"] * values.ndim)]
    steps, units = _nrrd_spacing(header, values.ndim)
    undirected = np.isnan(steps) & ("space directions" in header)
    is_space = [kind in ("domain", "space", "???", "none") and not undirected[axis] for axis, kind in enumerate(kinds)]
    space = np.flatnonzero(is_space)[:3].tolist()
    if len(space) < 2:
        raise InputError("it holds no image: fewer than two of its axes run through space. Export a slice or a volume.")
    names = dict(zip(space, "xyz", strict=False))
    for axis in sorted(set(range(values.ndim)) - set(space)):
        name = "time" if kinds[axis] == "time" else "image" if is_space[axis] else "band"
        names[axis] = f"{name}_{axis}" if name in names.values() else name
    image, band = xr.DataArray(values, dims=[names[axis] for axis in range(values.ndim)]), request.band
    image = image.transpose(..., *(names[axis] for axis in space[::-1]))
    if {"rgb-color", "rgba-color"} & set(kinds):
        grey, band = to_grey(image.transpose(..., "band").values, band), None
        image = image.isel(band=0).copy(data=grey)
    if len(space) == 3 and steps[space[2]] > 0:
        attrs = {"units": units[space[2]]} if units[space[2]] else {}
        image.coords["z"] = ("z", np.arange(image.sizes["z"]) * steps[space[2]], attrs)
    in_plane = [steps[axis] for axis in space[1::-1]] if units[space[0]] == units[space[1]] else []
    image = with_pixel_size(with_bands(_with_segments(image, header, band), band), in_plane, units[space[0]])
    if "space directions" not in header:
        return image
    directions = {names[axis]: _in_patient(header["space directions"][axis], header) / steps[axis] for axis in space}
    origin, scale = header.get("space origin"), _millimetres(units[space[0]])
    directions = {name: scale * direction for name, direction in directions.items()}
    return placed(image, directions, None if origin is None else scale * _in_patient(origin, header))


def _in_patient(vector: Any, header: dict[str, Any]) -> np.ndarray:
    """A space with no anatomical name counts as DICOM's, as it does in ITK."""
    space = header.get("space", "").lower()
    flips = re.match("right-a|ras", space), re.match("(right|left)-a|[rl]as", space), None
    return np.append(vector, [0, 0])[:3] * [-1 if flip else 1 for flip in flips]


def _with_segments(image: xr.DataArray, header: dict[str, Any], band: int | None) -> xr.DataArray:
    """3D Slicer names its segments in the header, and keeps those that overlap in layers."""
    numbers = sorted(int(found[1]) for key in header if (found := re.fullmatch(r"Segment(\d+)_ID", key)))
    if not numbers:
        return image
    # Before version 4.11, each segment had a layer of its own.
    layers = [int(header.get(f"Segment{number}_Layer", number)) for number in numbers]
    values = [int(header.get(f"Segment{number}_LabelValue", 1)) for number in numbers]
    names = [header.get(f"Segment{number}_Name", "") for number in numbers]
    if band is not None and "band" in image.dims:
        own = zip(layers, values, names, strict=True)
        return image.assign_attrs({REGION_NAMES: {value: name for layer, value, name in own if layer == band - 1}})
    if len(set(values)) < len(values) and "band" in image.dims:  # each layer counts from 1
        labels = xr.zeros_like(image, np.min_scalar_type(len(values)))
        for label, (layer, value) in enumerate(zip(layers, values, strict=True), 1):
            labels.isel(band=layer).values[image.isel(band=layer).values == value] = label
        image, values = labels, list(range(1, len(values) + 1))
    return image.assign_attrs({REGION_NAMES: dict(zip(values, names, strict=True)), LAYERS: "band"})


def _check_nrrd_storage(header: dict[str, Any], request: Request) -> None:
    detached = header.get("data file") or header.get("datafile") or ""
    if header["encoding"] == "hex" or re.match(r"LIST\b|\S*%\S*d\S* +-?\d", detached):
        raise InputError("NRRD in hexadecimal, or over several data files, is unknown to pynrrd. Save it as one .nrrd.")
    if detached and not (request.path.parent / detached).is_file():
        raise InputError(f"its pixels are kept in {detached}, which is missing. Put that file back.")


def _nrrd_spacing(header: dict[str, Any], count: int) -> tuple[list[float], list[str]]:
    """The step along each axis, NaN where there is none, and its units."""
    if "space directions" in header:
        steps = [np.nan if along is None else np.linalg.norm(along) for along in header["space directions"]]
        unit = header.get("space units", ["mm" if _ANATOMICAL.match(header.get("space", "")) else ""])[0]
        units = [unit] * count
    else:
        steps, units = header.get("spacings", [np.nan] * count), header.get("units", [""] * count)
    # Writers print 0.78125 as 0.78124999999999989.
    return [float(f"{abs(step):.12g}") for step in steps], [unit_symbol(unit) for unit in units]
