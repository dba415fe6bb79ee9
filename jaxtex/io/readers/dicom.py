"""DICOM files, and folders of slices, through the `medical` extra."""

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
from jaxtex.io.readers.bands import physical_values, to_grey, with_bands, with_pixel_size
from jaxtex.io.readers.request import Request, equal_to, from_extra, without_warnings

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
    if is_available(syntax) and (syntax != pydicom.uid.JPEGExtended12Bit or file.BitsStored > 8):
        decoder = Decoder(syntax)  # our own, so that pydicom's stay as they are
        decoder.add_plugin("imagecodecs", (__name__, "decode_frame"))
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


# A plugin by which pydicom decodes with imagecodecs the kinds of JPEG that Pillow does not know, or knows in part


_PREFIX = "1.2.840.10008.1.2.4."
_DECODERS = {
    **dict.fromkeys(("51", "57", "70"), "jpeg8_decode"),  # 12-bit and lossless
    **dict.fromkeys(("80", "81"), "jpegls_decode"),
    **dict.fromkeys(("90", "91", "201", "202", "203"), "jpeg2k_decode"),
}


def is_available(syntax: str) -> bool:
    return syntax.removeprefix(_PREFIX) in _DECODERS


def decode_frame(data: bytes, runner: Any) -> bytes:
    import imagecodecs

    name = _DECODERS[runner.transfer_syntax.removeprefix(_PREFIX)]
    if name == "jpeg8_decode" and b"\xff\xd9" not in data[-16:]:  # libjpeg would make up the rest
        raise ValueError("a frame has no end mark")
    # DICOM's header names the colour space, and pydicom converts it.
    as_stored = {"colorspace": "RGB", "outcolorspace": "RGB"} if runner.samples_per_pixel == 3 else {}
    samples: np.ndarray = getattr(imagecodecs, name)(data, **(as_stored if name == "jpeg8_decode" else {}))
    runner.set_option("planar_configuration", 0)
    if name == "jpeg2k_decode" and runner.samples_per_pixel == 3 and "CT" in runner.photometric_interpretation:
        runner.set_option("photometric_interpretation", "RGB")  # the codec undoes YBR_ICT and YBR_RCT
    samples = samples.astype(f"<{'ui'[runner.pixel_representation]}{runner.bits_allocated // 8}")
    unused = (runner.bits_allocated - runner.bits_stored) * runner.pixel_representation
    return (samples << unused >> unused).tobytes()  # JPEG has no sign: it is the highest stored bit


# A folder of slices as one volume. Names of files say nothing about the order of slices.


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
