"""DICOM and NIfTI, through the `medical` extra."""

import gzip
from importlib import import_module
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.errors import InputError
from jaxtex.io.readers.bands import physical_values, to_grey, with_bands, with_pixel_size
from jaxtex.io.readers.request import Request

_NIFTI_DIMS = ("x", "y", "z", "time", "band", "image_1", "image_0")
_NIFTI_UNITS = {"meter": "m", "mm": "mm", "micron": "µm"}


def read_dicom(request: Request) -> xr.DataArray:
    pydicom = _extra("pydicom", "DICOM")
    request.refuse_variable()
    file = pydicom.dcmread(request.path, defer_size="1 MB", force=True)
    if "Rows" not in file or not any(f"{kind}PixelData" in file for kind in ("", "Float", "DoubleFloat")):
        raise InputError("this DICOM file holds no pixels, or is cut short.")
    frames = int(file.get("NumberOfFrames") or 1)
    request.check_size((frames, file.Rows, file.Columns))
    syntax = file.file_meta.setdefault("TransferSyntaxUID", pydicom.uid.ImplicitVRLittleEndian).value
    if not (decoder := pydicom.pixels.get_decoder(syntax)).is_available:
        raise InputError(f"its compression, {syntax.name}, needs one of: {'; '.join(decoder.missing_dependencies)}.")
    stored, band = file.pixel_array, request.band
    if file.PhotometricInterpretation == "PALETTE COLOR":
        values, band = to_grey(pydicom.pixels.apply_color_lut(stored, file), band), None
    elif file.SamplesPerPixel > 1:
        values, band = to_grey(stored, band), None
    elif "ModalityLUTSequence" in file:
        values = physical_values(pydicom.pixels.apply_modality_lut(stored, file), _padding(stored, file))
    else:
        planes = [
            _rescaled(plane, file, frame) for frame, plane in enumerate(stored.reshape(frames, *stored.shape[-2:]))
        ]
        values = np.stack(planes).reshape(stored.shape)
    spacing = _functional_group(file, "PixelMeasuresSequence", 0).get("PixelSpacing") or file.get("ImagerPixelSpacing")
    return with_pixel_size(with_bands(values, band), np.ravel(spacing or ()).tolist(), "mm")


def read_nifti(request: Request) -> xr.DataArray:
    nibabel = _extra("nibabel", "NIfTI")
    request.refuse_variable()
    with request.path.open("rb") as raw:
        stream = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw
        kind = nibabel.Nifti2Image if stream.read(8)[4:7] == b"n+2" else nibabel.Nifti1Image
        stream.seek(0)
        file = kind.from_stream(stream)
        request.check_size(file.shape[::-1])
        values = np.asarray(file.dataobj[...]).T
    dims, band = _NIFTI_DIMS[: values.ndim][::-1], request.band
    if values.dtype.names:
        values, band = to_grey(np.stack([values[colour] for colour in values.dtype.names], -1), band), None
    units = _NIFTI_UNITS.get(file.header.get_xyzt_units()[0], "")
    steps = [float(str(step)) for step in file.header.get_zooms()[1::-1]]  # 0.3, not float32's 0.30000001
    return with_pixel_size(with_bands(xr.DataArray(values, dims=dims), band), steps, units)


def _extra(package: str, kind: str) -> Any:
    try:
        return import_module(package)
    except ImportError as error:
        raise InputError(f"reading {kind} needs the medical extra: pip install 'jaxtex[medical]'.") from error


def _functional_group(file: Any, name: str, frame: int) -> Any:
    """An enhanced file keeps its settings for each frame, or for all; a classic one keeps them at the top."""
    for groups, index in (("PerFrameFunctionalGroupsSequence", frame), ("SharedFunctionalGroupsSequence", 0)):
        if file.get(groups) and file.get(groups)[index].get(name):
            return file.get(groups)[index].get(name)[0]
    return file


def _padding(stored: np.ndarray, file: Any) -> np.ndarray:
    ends = [file.get(name) for name in ("PixelPaddingValue", "PixelPaddingRangeLimit")]
    ends = [np.array(end).astype(stored.dtype) for end in ends if isinstance(end, int)]
    return (stored >= min(ends)) & (stored <= max(ends)) if ends else np.zeros(stored.shape, bool)


def _rescaled(plane: np.ndarray, file: Any, frame: int) -> np.ndarray:
    rescale = _functional_group(file, "PixelValueTransformationSequence", frame)
    slope = rescale.get("RescaleSlope") or file.get("DoseGridScaling") or 1
    return physical_values(plane, _padding(plane, file), float(slope), float(rescale.get("RescaleIntercept") or 0))
