"""DICOM files, and folders of slices, through the `medical` extra."""

import re
import struct
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data.anatomy import SLACK, placed
from jaxtex.data.masking import FRAMES_OF_SEGMENTS
from jaxtex.errors import InputError
from jaxtex.io.paths import reading
from jaxtex.io.readers.bands import physical_values, to_grey, with_bands, with_pixel_size
from jaxtex.io.readers.request import Request, equal_to, from_extra, without_warnings
from jaxtex.io.readers.unknown import holds_outlines

SIGNATURE = rb".{128}DICM"
FRAME_OF_REFERENCE = "frame_of_reference"  # in `encoding`: files that share it share their coordinates


def is_bare(start: bytes) -> bool:
    """DICOM with no preamble: two of its opening elements, one after the other. Many binary files begin like one."""
    if len(start) < 8 or not re.match(rb"[\x02\x08]\0[\0-\x16]\0|\0\x08\0[\0-\x16][A-Z]{2}", start):
        return False
    if re.match(rb"AE|CS|DA|OB|SH|SQ|TM|UI|UL|UN", start[4:6]):
        return True
    group, element, length = struct.unpack("<HHI", start[:8])
    following = start[8 + length : 12 + length]
    is_sound = length % 2 == 0 and len(following) == 4 and (element > 0 or length == 4)
    return is_sound and (group, element) < struct.unpack("<HH", following) < (0x29, 0) and following[0] >= group


def read_dicom(request: Request) -> xr.DataArray:
    request.refuse_variable()
    with without_warnings("pydicom"):
        file = open_dicom(request.path)
        image = dicom_image(file, request)
    return image.assign_attrs({FRAMES_OF_SEGMENTS: 1}) if "SegmentSequence" in file else image


def open_dicom(path: Path) -> Any:
    """The pixels are read when they are asked for."""
    return from_extra("pydicom", "medical", "DICOM").dcmread(path, defer_size="64 KB", force=True)


def has_pixels(file: Any) -> bool:
    return "Rows" in file and any(f"{kind}PixelData" in file for kind in ("", "Float", "DoubleFloat"))


def pixel_spacing(file: Any) -> list[float]:
    spacing = functional_group(file, "PixelMeasuresSequence", 0).get("PixelSpacing") or file.get("ImagerPixelSpacing")
    return np.ravel(spacing or ()).tolist()


def dicom_image(file: Any, request: Request) -> xr.DataArray:
    import pydicom

    if "RT Structure Set" in (kind := _kind(file)):
        raise holds_outlines("a DICOM structure set (RTSTRUCT)")
    if not has_pixels(file) and kind.endswith("Storage") and not re.search("Image|^Segmentation", kind):
        raise InputError(f"this DICOM file holds no pixels: it is of the kind {kind}. Name the files of a scan.")
    if not has_pixels(file):
        raise InputError("this DICOM file holds no pixels, or is cut short. Copy or export it again.")
    frames = int(file.get("NumberOfFrames") or 1)
    request.check_size((frames, file.Rows, file.Columns))
    stored, band = decoded(file), request.band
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
    image, corners = with_bands(values, None), frame_corners(file)
    if image.ndim == 3 and corners is not None and np.ptp(depths := corners @ _normal(file)) > _SAME_PLACE:
        image.coords["z"] = (image.dims[0], (depths - depths[0]).round(6), {"units": "mm"})
    elif corners is not None:
        corners = corners[:1]
    return _placed(with_pixel_size(with_bands(image, band), pixel_spacing(file), "mm"), file, corners)


def _kind(file: Any) -> str:
    return getattr(file.get("SOPClassUID") or file.file_meta.get("MediaStorageSOPClassUID"), "name", "")


def frame_corners(file: Any) -> np.ndarray | None:
    """Where the first pixel of each frame lies, if the file tells."""
    frames = range(int(file.get("NumberOfFrames") or 1))
    corners = [functional_group(file, "PlanePositionSequence", frame).get("ImagePositionPatient") for frame in frames]
    if not all(corner and len(corner) == 3 for corner in corners):
        return None
    offsets = np.ravel(file.get("GridFrameOffsetVector") or 0).astype(float)  # of a dose
    return np.array(corners, float) + np.outer(
        offsets - offsets[0] if offsets.size == len(frames) else 0, _normal(file)
    )


def directions(file: Any) -> np.ndarray:
    """Along a row, and down a column."""
    given = functional_group(file, "PlaneOrientationSequence", 0).get("ImageOrientationPatient")
    return np.array(given if given and len(given) == 6 else (1, 0, 0, 0, 1, 0), float).reshape(2, 3)


def _normal(file: Any) -> np.ndarray:
    return np.cross(*directions(file))


def _placed(image: xr.DataArray, file: Any, corners: np.ndarray | None) -> xr.DataArray:
    """The slices' `corners` lie on one line, which a tilted gantry turns away from their normal."""
    if corners is None or "x" not in image.coords:
        return image
    moves = corners - corners[0]
    depths = moves @ _normal(file)
    across = depths @ moves / (depths @ depths) if np.ptp(depths) > _SAME_PLACE else _normal(file)
    in_line = np.abs(moves - np.outer(depths, across)).max() <= SLACK * min(pixel_spacing(file))
    image = placed(image, dict(zip("xyz", [*directions(file), across], strict=True)), corners[0] if in_line else None)
    image.encoding[FRAME_OF_REFERENCE] = str(file.get("FrameOfReferenceUID") or "")
    return image


def decoded(file: Any) -> np.ndarray:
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


def functional_group(file: Any, name: str, frame: int) -> Any:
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
    rescale = functional_group(file, "PixelValueTransformationSequence", frame)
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
    return path.is_dir() and any(dicom_files(path))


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
    volume = xr.DataArray(values, dims=[*sizes, *inner])
    volume = with_pixel_size(volume, pixel_spacing(slices[0]), "mm")
    if depths is not None:
        volume.coords["z"] = ("z", depths, {"units": "mm"})
    corners = [own for file in slices if (own := frame_corners(file)) is not None]
    is_placed = len(corners) == len(slices)
    if is_placed and all(len(own) == 1 for own in corners):
        volume = _placed(volume, slices[0], np.concatenate(corners))
    elif is_placed and "z" in images[0].coords and all(np.array_equal(own, corners[0]) for own in corners):
        volume = volume.rename(z="image") if "z" in sizes else volume  # each file is a whole volume
        volume = _placed(volume.assign_coords(z=("frame", images[0].z.values, {"units": "mm"})), slices[0], corners[0])
    return with_bands(volume, request.band).assign_attrs(
        {FRAMES_OF_SEGMENTS: 1} if "SegmentSequence" in slices[0] else {}
    )


def dicom_files(folder: Path) -> Iterator[Path]:
    """A disc with an index keeps its slices in folders below."""
    for path in sorted(folder.rglob("*") if (folder / "DICOMDIR").is_file() else folder.iterdir()):
        if path.is_file() and not path.name.startswith(".") and path.name != "DICOMDIR":
            with path.open("rb") as file:
                start = file.read(512)
            is_named = path.suffix.lower() in (".dcm", ".ima")  # so an emptied slice is not passed over
            if is_named or re.match(SIGNATURE, start, re.DOTALL) or is_bare(start):
                yield path


def _chosen_series(request: Request) -> list[Any]:
    """A series is named by its number. A scout view within it, in another plane, counts as one of its own."""
    groups: list[list[Any]] = []
    emptied: dict[str | None, Path] = {}
    for path in dicom_files(request.path):
        with reading(Path(path.name)):
            file = open_dicom(path)
            if not has_pixels(file):
                if "Image Storage" in _kind(file) or (not _kind(file) and path.suffix.lower() == ".dcm"):
                    emptied[file.get("SeriesInstanceUID")] = path
            elif group := next((group for group in groups if _belong_together(group[0], file)), None):
                group.append(file)
            else:
                groups.append([file])
    if not groups:
        raise InputError("none of the DICOM files in this folder holds pixels. Name the folder of a series.")
    groups = [group for group in groups if "SegmentSequence" not in group[0]] or groups  # outlines beside their scan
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
    one, two = (np.array([*directions(file).flat, *pixel_spacing(file)], float) for file in (first, other))
    return same and one.shape == two.shape and np.allclose(one, two, rtol=0, atol=_SAME_DIRECTION)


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
    depths = np.array([file.ImagePositionPatient for file in slices], float) @ _normal(slices[0])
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
    sorted_alike = _sorted_alike([at_place[place] for place in sorted(at_place)])
    stack = [files[repeat] for repeat in range(repeats) for files in sorted_alike]
    if repeats > 1 and len(places) == 1:
        return stack, {"image": repeats}, None
    return (
        stack,
        {"image": repeats, "z": len(places)} if repeats > 1 else {"z": len(places)},
        (places - places[0]).round(6),
    )


def _sorted_alike(places: list[list[Any]]) -> list[list[Any]]:
    """The files at each place, with one echo, phase or weighting at the same index everywhere.

    Whatever tells those apart takes the same few values at every place. What it leaves open goes by number and time.
    """
    if len(places) == 1 or len(places[0]) == 1:
        return places

    def spread(files: list[Any], tag: Any) -> list[tuple[tuple[float, ...], str]]:
        return sorted(_comparable(file, tag) for file in files)

    tags = sorted({tag for file in places[0] for tag in file.keys() if tag.group < 0x7FE0})  # noqa: SIM118
    marks = [
        tag
        for tag in tags
        if (first := spread(places[0], tag))[0] != first[-1] and all(spread(files, tag) == first for files in places)
    ]
    turns = ("InstanceNumber", "AcquisitionDateTime", "AcquisitionTime", "TriggerTime", "ContentTime")
    keyed = [
        sorted(((*(_comparable(file, tag) for tag in (*marks, *turns)),), index) for index, file in enumerate(files))
        for files in places
    ]
    if any(len({key for key, _ in own}) < len(own) for own in keyed):
        raise InputError(
            "several of its slices lie in one place, and no echo, time or number tells them apart. "
            "Remove the copies, or give each volume a folder."
        )
    order = sorted(range(len(keyed[0])), key=lambda repeat: keyed[0][repeat][0][len(marks)])  # by their numbers
    return [[files[own[repeat][1]] for repeat in order] for files, own in zip(places, keyed, strict=True)]


def _comparable(file: Any, tag: Any) -> tuple[tuple[float, ...], str]:
    """Numbers sort as numbers."""
    try:
        text = str(file[tag].value)
    except Exception:  # absent, or a private element that is malformed
        return (), ""
    return tuple(map(float, re.findall(r"-?\d+\.?\d*", text[:64]))), text
