"""Labels and masks land on their tissue, however they and their scan are stored."""

import itertools
import os
from pathlib import Path

import highdicom
import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
import xarray as xr
from pydicom.sr.coding import Code
from skimage.measure import find_contours

from jaxtex import InputError, StatusWarning, fbm, read_image, read_regions
from jaxtex.data.masking import on_grid, with_mask
from jaxtex.engine.regions import as_regions, map_pieces

RANDOM = np.random.default_rng(0)
VOXELS = RANDOM.integers(1, 2000, (14, 11, 6), dtype="i2")  # (i, j, k), as NIfTI has them
LIVER, TUMOUR = np.zeros((2, *VOXELS.shape), bool)
LIVER[1:9, 2:10, [1, 2, 4]], LIVER[3:5, 4:7, 2], TUMOUR[6:12, 1:5, 2:4] = True, False, True
AFFINE = np.eye(4)  # oblique, and towards the right, the front and the head
AFFINE[:3] = np.c_[nibabel.eulerangles.euler2mat(0.3, 0.1, -0.2) * (-0.5, -0.75, 2.5), (31.3, -12.2, 70.9)]
TO_LPS = np.diag([-1.0, -1, 1, 1])
ORIENTATIONS = [
    np.c_[order, flips] for order in itertools.permutations(range(3)) for flips in itertools.product((1, -1), repeat=3)
]


def volume(values, affine=AFFINE):
    return nibabel.Nifti1Image(values.astype("i2"), affine)


def nifti(path, file):
    nibabel.save(file, path := path.with_suffix(".nii"))
    return path


def nrrd_file(path, file, space="left-posterior-superior", **header):
    affine = (TO_LPS if space.startswith("left-p") else np.diag([-1 if space == "LAS" else 1, 1, 1, 1])) @ file.affine
    values, directions = np.asarray(file.dataobj), affine[:3, :3].T
    if values.ndim == 4:
        values, directions = np.moveaxis(values, 3, 0), np.vstack([[np.nan] * 3, directions])
        header["kinds"] = ["list", *["domain"] * 3]
    header |= {"space": space, "space directions": directions, "space origin": affine[:3, 3]}
    nrrd.write(str(path := path.with_suffix(".nrrd")), values, header)
    return path


def series(folder, file):
    folder.mkdir()
    affine, values = TO_LPS @ file.affine, np.asarray(file.dataobj).astype("i2")
    steps = np.linalg.norm(affine[:3, :2], axis=0)
    for k in range(values.shape[2]):
        one = pydicom.Dataset()
        one.update(dict.fromkeys(("PatientID", "PatientName", "PatientBirthDate", "PatientSex", "StudyID"), ""))
        one.update(dict.fromkeys(("StudyDate", "StudyTime", "AccessionNumber"), ""))
        one.StudyInstanceUID, one.SeriesInstanceUID, one.FrameOfReferenceUID = "1.2", "1.3", "1.4"
        one.SOPClassUID, one.Modality, one.SliceThickness = pydicom.uid.CTImageStorage, "CT", 2.5
        one.ImageOrientationPatient = (affine[:3, :2] / steps).T.ravel().round(6).tolist()
        one.ImagePositionPatient = (affine @ [0, 0, k, 1])[:3].round(4).tolist()
        one.PixelSpacing = steps[::-1].round(6).tolist()
        one.set_pixel_data(values[..., k].T.copy(), "MONOCHROME2", 16)
        one.save_as(folder / f"{k:03}.dcm", enforce_file_format=True)
    return folder


def slicer_file(path, masks, affine=AFFINE, is_old=False):
    header = {}
    for number, name in enumerate(masks):
        fields = {"ID": name, "Name": name} | ({} if is_old else {"Layer": str(number), "LabelValue": "1"})
        header |= {f"Segment{number}_{key}": value for key, value in fields.items()}
    return nrrd_file(path, volume(np.stack([*masks.values()], -1), affine), **header)


def segmentation(path, masks, scan, kind="BINARY"):
    code, slices = Code("85756007", "SCT", "Tissue"), [pydicom.dcmread(file) for file in sorted(scan.iterdir())]
    described = [highdicom.seg.SegmentDescription(n, name, code, code, "MANUAL") for n, name in enumerate(masks, 1)]
    pixels = np.stack([mask.T for mask in masks.values()], -1).astype("u1")
    highdicom.seg.Segmentation(slices, pixels, kind, described, "1.5", 2, "1.6", 1, *"abcd").save_as(path)
    return path


def item(**values):
    (dataset := pydicom.Dataset()).update(values)
    return dataset


def structure_set(path, masks, affine=AFFINE):
    file = item(SOPClassUID=pydicom.uid.RTStructureSetStorage, SOPInstanceUID="1.7", Modality="RTSTRUCT")
    file.StructureSetROISequence = [item(ROINumber=number, ROIName=name) for number, name in enumerate(masks, 1)]
    file.ROIContourSequence = []
    for number, mask in enumerate(masks.values(), 1):
        lines = [
            nibabel.affines.apply_affine(TO_LPS @ affine, np.c_[line - 1, np.full(len(line), k)])[:-1].round(2)
            for k in range(mask.shape[2])
            for line in find_contours(np.pad(mask[..., k], 1), 0.5)
        ]
        contours = [item(ContourGeometricType="CLOSED_PLANAR", ContourData=line.ravel().tolist()) for line in lines]
        file.ROIContourSequence.append(item(ReferencedROINumber=number, ContourSequence=contours))
    file.save_as(path, implicit_vr=True, little_endian=True, enforce_file_format=True)
    return path


def contents(image, labels):
    """For each region, by its name, the sum of its voxels."""
    regions = as_regions(image, labels)
    pieces = map_pieces(lambda pixels: {"sum": np.nansum(pixels, (1, 2))}, regions, chunk_size=lambda shape: 4)
    names = regions.items.coords["region_name"].values
    return {str(name): sum(one["sum"] for one in own) for name, own in zip(names, pieces, strict=True)}


@pytest.mark.parametrize(("write_scan", "write_labels"), [(series, nifti), (nifti, nrrd_file), (nrrd_file, series)])
def test_every_orientation_marks_the_same_voxels(tmp_path, write_scan, write_labels):
    image = read_image(write_scan(tmp_path / "scan", volume(VOXELS)))
    np.testing.assert_array_equal(image, VOXELS.T)
    for number, orientation in enumerate(ORIENTATIONS[:: 7 if write_labels is series else 1]):
        labels = read_image(write_labels(tmp_path / str(number), volume(VOXELS).as_reoriented(orientation)))
        np.testing.assert_array_equal(on_grid(image, labels, "labels"), image)


@pytest.mark.parametrize("space", ["right-anterior-superior", "LAS"])
def test_nrrd_may_count_in_other_directions(tmp_path, space):
    image = read_image(nifti(tmp_path / "scan", volume(VOXELS)))
    labels = read_image(nrrd_file(tmp_path / "labels", volume(VOXELS).as_reoriented(ORIENTATIONS[13]), space))
    np.testing.assert_array_equal(on_grid(image, labels, "labels"), image)


def test_the_place_follows_crops_flips_and_single_slices(tmp_path):
    image = read_image(scan := series(tmp_path / "scan", volume(VOXELS)))
    cropped = read_image(nifti(tmp_path / "mask", volume(TUMOUR).slicer[12:4:-1, 1:7, 2:5]))
    expected = image.where(~TUMOUR.T)
    for key in ({}, {"z": 3}, {"x": slice(None, 2, -1), "z": slice(1, None)}):
        np.testing.assert_array_equal(with_mask(image.isel(key), cropped), expected.isel(key))
    np.testing.assert_array_equal(with_mask(read_image(scan / "002.dcm"), cropped), expected[2])
    np.testing.assert_array_equal(with_mask(image, cropped[0]), image.where(~TUMOUR.T[2]))  # one plane serves all
    with pytest.warns(StatusWarning, match="Of the 48 voxels that the mask marks, 24 lie outside"):
        with_mask(image[:3], cropped)
    image.to_netcdf(tmp_path / "scan.nc", engine="h5netcdf")
    np.testing.assert_array_equal(with_mask(read_image(tmp_path / "scan.nc"), cropped), expected)


def test_the_frames_of_an_enhanced_file_may_come_in_any_order(tmp_path):
    slices, order = (
        [pydicom.dcmread(path) for path in sorted(series(tmp_path / "scan", volume(VOXELS)).iterdir())],
        [4, 0, 2, 5, 1, 3],
    )
    file = slices[0]
    file.PerFrameFunctionalGroupsSequence = [
        item(PlanePositionSequence=[item(ImagePositionPatient=slices[k].ImagePositionPatient)]) for k in order
    ]
    file.SharedFunctionalGroupsSequence = [
        item(PlaneOrientationSequence=[item(ImageOrientationPatient=file.ImageOrientationPatient)])
    ]
    del file.ImagePositionPatient, file.ImageOrientationPatient
    file.set_pixel_data(VOXELS.T[order], "MONOCHROME2", 16)
    file.save_as(tmp_path / "a.dcm")
    np.testing.assert_array_equal(image := read_image(tmp_path / "a.dcm"), VOXELS.T[order])
    np.testing.assert_array_equal(on_grid(image, read_image(nifti(tmp_path / "b", volume(VOXELS))), "labels"), image)
    labels = read_regions(structure_set(tmp_path / "c.dcm", {"liver": LIVER}), image)
    assert contents(image, labels) == {"liver": VOXELS[LIVER].sum()}


def test_a_tilted_gantry_shears_the_volume(tmp_path):
    sheared = AFFINE @ [[1, 0, 0, 0], [0, 1, 0.6, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    image = read_image(series(tmp_path / "scan", volume(VOXELS, sheared)))
    labels = read_image(nrrd_file(tmp_path / "labels", volume(VOXELS, sheared).slicer[:, ::-1]))
    np.testing.assert_array_equal(on_grid(image, labels, "labels"), image)
    with pytest.raises(InputError, match="turned by"):
        on_grid(image, read_image(nifti(tmp_path / "upright", volume(VOXELS))), "labels")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (nibabel.affines.from_matvec(np.eye(3), [0, 0.4, 0]), "shifted by 0.3 mm.*towards the back"),
        (np.diag([1, 1, 2, 1]), "5 mm apart towards the head, and the image's 2.5 mm"),
        (np.diag([0.5, 1, 1, 1]), "0.25 mm apart towards the left, and the image's 0.5 mm"),
        (nibabel.affines.from_matvec(nibabel.eulerangles.euler2mat(0.1)), "turned by"),
        (nibabel.affines.from_matvec(np.eye(3), [0, 0, 40]), "share no voxel"),
    ],
)
def test_labels_that_would_need_resampling_are_refused_with_the_difference(tmp_path, change, message):
    image = read_image(series(tmp_path / "scan", volume(VOXELS)))
    with pytest.raises(InputError, match=message):
        as_regions(image, read_image(nifti(tmp_path / "labels", volume(LIVER, AFFINE @ change))))


@pytest.mark.parametrize("kind", ["slicer", "old slicer", "BINARY", "FRACTIONAL", "LABELMAP", "structures"])
def test_outlines_keep_their_names_holes_and_overlaps_in_any_plane(tmp_path, kind):
    scan, path = series(tmp_path / "scan", volume(VOXELS)), tmp_path / "outlines"
    masks = {"liver": LIVER & ~TUMOUR if kind == "LABELMAP" else LIVER, "tumour": TUMOUR}
    if "slicer" in kind:
        path = slicer_file(path, masks, is_old="old" in kind)
    else:
        path = structure_set(path, masks) if kind == "structures" else segmentation(path, masks, scan, kind)
    turned = nifti(tmp_path / "turned", volume(VOXELS).as_reoriented(ORIENTATIONS[29]))
    for image in (read_image(scan), read_image(scan, plane="sagittal"), read_image(turned)):
        assert contents(image, read_regions(path, image)) == {name: VOXELS[own].sum() for name, own in masks.items()}
    for image, key in ((read_image(scan, band=3), np.s_[..., 2]), (read_image(scan, plane="sagittal", band=8), 7)):
        expected = {name: VOXELS[key][own[key]].sum() for name, own in masks.items()}
        assert contents(image, read_regions(path, image)) == expected
    with pytest.warns(StatusWarning, match="outside the image"):
        contents(image := read_image(scan)[:3], read_regions(path, image))


def test_slicer_may_name_a_segment_in_any_language(tmp_path):
    image, path = read_image(nifti(tmp_path / "scan", volume(VOXELS))), slicer_file(tmp_path / "a", {"lesion": TUMOUR})
    path.write_bytes(path.read_bytes().replace(b"lesion", "Läsion 肝".encode()))
    assert contents(image, read_image(path)) == {"Läsion 肝": VOXELS[TUMOUR].sum()}


def test_dicom_outlines_need_their_own_scan(tmp_path):
    scan, masks = series(tmp_path / "scan", volume(VOXELS)), {"tumour": TUMOUR}
    between = volume(VOXELS, AFFINE @ nibabel.affines.from_matvec(np.eye(3), [0, 0, 0.5]))
    for path in (structure_set(tmp_path / "a.dcm", masks), segmentation(scan / "b.dcm", masks, scan)):
        with pytest.raises(InputError, match="Give the scan that it was drawn on"):
            read_regions(path, read_image(nifti(tmp_path / "between", between)))
        with pytest.raises(InputError, match="does not say where it lies"):
            read_regions(path, xr.DataArray(VOXELS.T))
    with pytest.raises(InputError, match=r"jaxtex\.read_regions"):
        as_regions(read_image(scan), read_image(path))  # the folder is still its scan


@pytest.mark.filterwarnings("ignore:.*flagged:jaxtex.errors.StatusWarning")
def test_the_sarcoma_has_one_row_in_every_orientation_and_format(tmp_path):
    if not (source := Path(os.environ.get("JAXTEX_DATA", "")) / "real" / "02_CT_image.nii.gz").exists():
        pytest.skip("JAXTEX_DATA has no sarcoma")
    mask = nibabel.load(source.with_name("02_CT_mask.nii.gz"))
    mask, masks = volume(np.asarray(mask.dataobj), mask.affine), {"sarcoma": np.asarray(mask.dataobj) > 0}
    image, scan = read_image(source), series(tmp_path / "scan", mask)
    others = [
        scan,
        slicer_file(tmp_path / "slicer", masks, mask.affine),
        segmentation(tmp_path / "seg.dcm", masks, scan),
        structure_set(tmp_path / "rt.dcm", masks, mask.affine),
    ]
    for orientation, write in zip(ORIENTATIONS, itertools.cycle([nifti, nrrd_file, nifti]), strict=False):
        labels = read_regions(write(tmp_path / "labels", mask.as_reoriented(orientation)), image)
        np.testing.assert_array_equal(as_regions(image, labels).labels[0], masks["sarcoma"].T)
    given = masks["sarcoma"].T, *(read_regions(path, image) for path in others)
    rows = [fbm.estimate(image, regions=labels) for labels in given]
    for row in rows[1:]:
        xr.testing.assert_equal(row.drop_vars("region_name", errors="ignore"), rows[0])
