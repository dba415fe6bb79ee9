"""NIfTI and NRRD, with their axes as stored: the fastest is x."""

import gzip
import re
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data.units import unit_symbol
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
    steps = [float(str(step)) for step in file.header.get_zooms()[1::-1]]  # 0.3, not float32's 0.30000001
    return with_pixel_size(with_bands(xr.DataArray(values, dims=dims), band), steps, units)


def read_nrrd(request: Request) -> xr.DataArray:
    nrrd = from_extra("nrrd", "medical", "NRRD")
    request.refuse_variable()
    with request.path.open("rb") as file:
        header = nrrd.read_header(file)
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
    return with_pixel_size(with_bands(image, band), in_plane, units[space[0]])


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
