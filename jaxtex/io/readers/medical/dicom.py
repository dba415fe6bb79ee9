"""One DICOM file."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.errors import InputError
from jaxtex.io.readers.bands import physical_values, to_grey, with_bands, with_pixel_size
from jaxtex.io.readers.libraries import from_extra, without_warnings
from jaxtex.io.readers.medical import jpeg
from jaxtex.io.readers.missing import equal_to
from jaxtex.io.readers.request import Request

SIGNATURE = rb".{128}DICM"
BARE_SIGNATURE = rb"[\x02\x08]\0[\0-\x16]\0|\0\x08\0[\0-\x16][A-Z]{2}"  # with no preamble


def read_dicom(request: Request) -> xr.DataArray:
    request.refuse_variable()
    with without_warnings("pydicom"):
        return dicom_image(open_dicom(request.path), request)


def open_dicom(path: Path) -> Any:
    """The pixels are read when they are asked for."""
    return from_extra("pydicom", "medical", "DICOM").dcmread(path, defer_size="64 KB", force=True)


def has_pixels(file: Any) -> bool:
    return "Rows" in file and any(f"{kind}PixelData" in file for kind in ("", "Float", "DoubleFloat"))


def pixel_spacing(file: Any) -> list[float]:
    spacing = _functional_group(file, "PixelMeasuresSequence", 0).get("PixelSpacing") or file.get("ImagerPixelSpacing")
    return np.ravel(spacing or ()).tolist()


def dicom_image(file: Any, request: Request) -> xr.DataArray:
    import pydicom

    if not has_pixels(file):
        raise InputError("this DICOM file holds no pixels, or is cut short. Copy or export it again.")
    frames = int(file.get("NumberOfFrames") or 1)
    request.check_size((frames, file.Rows, file.Columns))
    stored, band = _decoded(file), request.band
    if file.PhotometricInterpretation == "PALETTE COLOR":
        values, band = to_grey(pydicom.pixels.apply_color_lut(stored, file), band), None
    elif file.SamplesPerPixel > 1:
        values, band = to_grey(stored, band), None
    elif "ModalityLUTSequence" in file:
        values = physical_values(pydicom.pixels.apply_modality_lut(stored, file), _missing(stored, file, request))
    else:
        planes = [
            _rescaled(plane, file, frame, request)
            for frame, plane in enumerate(stored.reshape(frames, *stored.shape[-2:]))
        ]
        values = np.stack(planes).reshape(stored.shape)
    return with_pixel_size(with_bands(values, band), pixel_spacing(file), "mm")


def _decoded(file: Any) -> np.ndarray:
    import pydicom
    from pydicom.pixels.decoders.base import Decoder

    unnamed = pydicom.uid.ImplicitVRLittleEndian if file.original_encoding[1] else pydicom.uid.ExplicitVRBigEndian
    syntax = file.file_meta.setdefault("TransferSyntaxUID", unnamed).value
    if jpeg.is_available(syntax) and (syntax != pydicom.uid.JPEGExtended12Bit or file.BitsStored > 8):
        decoder = Decoder(syntax)  # our own, so that pydicom's stay as they are
        decoder.add_plugin("imagecodecs", (jpeg.__name__, "decode_frame"))
        return decoder.as_array(file)[0]
    try:
        is_known = pydicom.pixels.get_decoder(syntax).is_available
    except NotImplementedError:
        is_known = False
    if not is_known:
        raise InputError(f"its compression, {syntax.name}, is unknown to jaxtex. Export it uncompressed.")
    return file.pixel_array


def _functional_group(file: Any, name: str, frame: int) -> Any:
    """An enhanced file keeps its settings for each frame, or for all; a classic one keeps them at the top."""
    for groups, index in (("PerFrameFunctionalGroupsSequence", frame), ("SharedFunctionalGroupsSequence", 0)):
        if file.get(groups) and file.get(groups)[index].get(name):
            return file.get(groups)[index].get(name)[0]
    return file


def _missing(stored: np.ndarray, file: Any, request: Request) -> np.ndarray:
    ends = [file.get(name) for name in ("PixelPaddingValue", "PixelPaddingRangeLimit")]
    ends = [np.array(end).astype(stored.dtype) for end in ends if isinstance(end, int)]
    return equal_to(stored, request.nodata) | ((stored >= min(ends)) & (stored <= max(ends)) if ends else False)


def _rescaled(plane: np.ndarray, file: Any, frame: int, request: Request) -> np.ndarray:
    rescale = _functional_group(file, "PixelValueTransformationSequence", frame)
    slope = rescale.get("RescaleSlope") or file.get("DoseGridScaling") or 1
    intercept = rescale.get("RescaleIntercept") or 0
    return physical_values(plane, _missing(plane, file, request), float(slope), float(intercept))
