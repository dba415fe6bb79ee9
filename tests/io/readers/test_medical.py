"""NRRD, folders of DICOM slices, and the kinds of JPEG that DICOM uses."""

import sys
from pathlib import Path

import imagecodecs
import nrrd
import numpy as np
import pydicom
import pytest

import jaxtex
from jaxtex import InputError
from jaxtex.data.images import pixel_steps

VOLUME = np.random.default_rng(0).integers(-1000, 2000, (6, 12, 10), dtype="i2")
DIRECTIONS = [[0, -0.25, 0], [0.3, 0, 0.4], [0, 0, 2]]


@pytest.mark.parametrize("encoding", ["raw", "gzip", "ascii"])
@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr"])
@pytest.mark.parametrize(
    "header",
    [
        {"space": "left-posterior-superior", "space directions": DIRECTIONS},
        {"spacings": [0.25, 0.5, 2], "units": ["mm"] * 3},
    ],
)
def test_nrrd_is_over_z_y_x(tmp_path, name, header, encoding):
    nrrd.write(str(tmp_path / name), VOLUME.T, {**header, "encoding": encoding})
    image = jaxtex.read_image(tmp_path / name)
    np.testing.assert_array_equal(image, VOLUME)
    assert (image.dims, pixel_steps(image), image.z[1]) == (("z", "y", "x"), (0.5, 0.25, "mm"), 2)


def test_the_components_of_an_nrrd_are_no_axis_of_space(tmp_path):
    stack = np.stack([VOLUME, VOLUME + 1, VOLUME + 2], -1)
    header = {"space": "RAS", "space directions": [[np.nan] * 3, *DIRECTIONS]}
    nrrd.write(str(tmp_path / "a.nrrd"), stack.T, {**header, "kinds": ["list", *["domain"] * 3]})
    image = jaxtex.read_image(tmp_path / "a.nrrd")
    assert (image.dims, pixel_steps(image)) == (("band", "z", "y", "x"), (0.5, 0.25, "mm"))
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path / "a.nrrd", band=2), VOLUME + 1)
    nrrd.write(str(tmp_path / "a.nrrd"), stack.T, {**header, "kinds": ["RGB-color", *["domain"] * 3]})
    np.testing.assert_allclose(jaxtex.read_image(tmp_path / "a.nrrd"), VOLUME + 0.815, atol=1e-3)


def test_nrrd_names_its_lost_data_and_its_extra(tmp_path, monkeypatch):
    nrrd.write(str(tmp_path / "a.nhdr"), VOLUME.T, {"encoding": "raw"})
    (tmp_path / "a.raw").unlink()
    with pytest.raises(InputError, match=r"a\.raw, which is missing"):
        jaxtex.read_image(tmp_path / "a.nhdr")
    monkeypatch.setitem(sys.modules, "nrrd", None)
    with pytest.raises(InputError, match=r"jaxtex\[medical\]"):
        jaxtex.read_image(tmp_path / "a.nhdr")


def scan(pixels, **settings):
    file = pydicom.Dataset()
    file.update({"SOPClassUID": pydicom.uid.CTImageStorage, "PixelSpacing": [0.5, 0.25], **settings})
    file.set_pixel_data(pixels, "MONOCHROME2", 16)
    return file


def write_series(folder, volume=VOLUME, number=1, first=0, **settings):
    """Sagittal slices, whose names and instance numbers run against their places."""
    for place, pixels in enumerate(volume):
        own = {"ImagePositionPatient": [7 - 2.5 * place, 1, 1], "InstanceNumber": first + 9 - place}
        own |= {"SeriesInstanceUID": f"1.2.{number}", "SeriesNumber": number, "RescaleSlope": 1 + place % 2}
        file = scan(pixels, **{"ImageOrientationPatient": [0, 1, 0, 0, 0, -1], **own, **settings})
        file.save_as(folder / f"IM{number}_{first}_{(5 * place) % 7}", enforce_file_format=True)
    return volume * (1 + np.arange(len(volume)) % 2).reshape(-1, 1, 1)


def test_a_folder_of_slices_is_a_volume_in_the_order_of_their_places(tmp_path):
    expected = write_series(tmp_path)
    (tmp_path / "notes.txt").write_text("no slice")
    image = jaxtex.read_image(tmp_path)
    np.testing.assert_array_equal(image, expected)
    np.testing.assert_array_equal(image.z, np.arange(6) * 2.5)
    assert (image.dims, pixel_steps(image)) == (("z", "y", "x"), (0.5, 0.25, "mm"))
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path, band=2), expected[1])
    with pytest.raises(InputError, match="too large"):
        jaxtex.read_image(tmp_path, max_pixels=VOLUME.size - 1)


def test_slices_with_no_place_follow_their_numbers(tmp_path):
    expected = write_series(tmp_path, ImagePositionPatient=None)
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path), expected[::-1])


@pytest.mark.parametrize(
    ("other", "name"), [({"number": 4}, "4"), ({"first": 20, "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}, "1.2")]
)
def test_series_and_scout_views_are_not_mixed(tmp_path, other, name):
    write_series(tmp_path)
    expected = write_series(tmp_path, -VOLUME[:1], **other)
    with pytest.raises(InputError, match=r"several images: 1 \(6 × 12 × 10\)"):
        jaxtex.read_image(tmp_path)
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path, variable=name), expected)


def test_repeats_add_a_dimension_and_a_broken_series_is_refused(tmp_path):
    expected = [write_series(tmp_path), write_series(tmp_path, -VOLUME, first=20)]
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path), expected)
    whole = (path := tmp_path / "IM1_20_5").read_bytes()
    for kept in (len(whole) - 100, len(whole) - 400):
        path.write_bytes(whole[:kept])
        with pytest.raises(InputError, match=r"IM1_20_5: .*cut short"):
            jaxtex.read_image(tmp_path)
    path.unlink()
    with pytest.raises(InputError, match="no volume"):
        jaxtex.read_image(tmp_path)


@pytest.mark.parametrize("bits", [12, 16])
@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("syntax", ["JPEGLossless", "JPEGLosslessSV1", "JPEGLSLossless"])
def test_lossless_jpeg_in_dicom(tmp_path, syntax, signed, bits):
    pixels = VOLUME if signed else (VOLUME + 1000).astype("u2")
    file = scan(pixels)
    file.BitsStored, file.HighBit = bits, bits - 1
    frames = pixels.view("u2") & np.uint16(2**bits - 1)
    options = {"lossless": True, "bitspersample": bits, "predictor": 1 if "SV1" in syntax else 5}
    coded = [
        imagecodecs.jpegls_encode(one) if "LS" in syntax else imagecodecs.jpeg8_encode(one, **options) for one in frames
    ]
    file.PixelData = pydicom.encaps.encapsulate(coded)
    file.file_meta.TransferSyntaxUID = getattr(pydicom.uid, syntax)
    file.save_as(tmp_path / "a.dcm", enforce_file_format=True)
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path / "a.dcm"), pixels)


@pytest.mark.parametrize(
    ("coded", "plain"),
    [
        ("MR_small_jpeg_ls_lossless", "MR_small"),
        ("MR_small_jp2klossless", "MR_small"),
        ("SC_rgb_jpeg_gdcm", "SC_rgb_rle"),
    ],
)
def test_files_that_other_programs_compressed(coded, plain):
    folder = Path(pydicom.__file__).parent / "data" / "test_files"
    np.testing.assert_array_equal(*(jaxtex.read_image(folder / f"{name}.dcm") for name in (coded, plain)))


@pytest.mark.parametrize("numbers", [lambda echo, z: z + 1, lambda echo, z: z + 1 if echo == 1 else 6 - z])
@pytest.mark.parametrize("mark", ["EchoTime", "TemporalPositionIdentifier", 0x0019100C])
def test_repeats_are_kept_apart_by_whatever_marks_them(tmp_path, numbers, mark):
    names = iter(np.random.default_rng(0).permutation(12))
    for echo, z in np.ndindex(2, 6):
        file = scan(VOLUME[z] + echo, ImagePositionPatient=[0, 0, 3 * z], InstanceNumber=numbers(echo + 1, z))
        file.add_new(mark, "IS" if mark != "EchoTime" else "DS", (9, 80)[echo])
        file.save_as(tmp_path / f"{next(names)}.dcm", enforce_file_format=True)
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path), [VOLUME, VOLUME + 1])


def test_repeats_that_only_their_names_tell_apart_are_refused(tmp_path):
    for first in (0, 20):
        write_series(tmp_path, VOLUME + first, first=first, InstanceNumber=1)
    with pytest.raises(InputError, match="no echo, time or number tells them apart"):
        jaxtex.read_image(tmp_path)


@pytest.mark.parametrize(("name", "message"), [("rtstruct", "holds outlines.*--regions"), ("rtplan", "RT Plan")])
def test_dicom_with_no_pixels_is_called_what_it_is(name, message):
    with pytest.raises(InputError, match=message) as refusal:
        jaxtex.read_image(Path(pydicom.__file__).parent / "data" / "test_files" / f"{name}.dcm")
    assert "again" not in str(refusal.value)
