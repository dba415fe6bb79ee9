"""Weather radar, surface scans, and containers whose image is not the first array in them."""

import os
import re
import shutil
import struct
import sys
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio.warp
import scipy.io
import tifffile

import jaxtex
from jaxtex import InputError
from jaxtex.data.images import pixel_steps

STORED = np.random.default_rng(0).integers(1, 255, (20, 30), dtype="u1")
HEIGHTS = np.where(np.eye(20, 30), np.nan, STORED * 1e-9)


@pytest.mark.parametrize("how", [{}, {"lazy": True, "max_pixels": 100}])
@pytest.mark.parametrize("group", ["what", "dataset1/what", "dataset1/data1/what"])
@pytest.mark.parametrize(("quantity", "no_echo"), [("RATE", 0), ("DBZH", -30), ("VRADH", np.nan)])
def test_odim_radar_is_unpacked_and_placed(tmp_path, quantity, no_echo, group, how):
    stored = STORED.copy()
    stored[0], stored[1] = 255, 0
    projection = "+proj=laea +lat_0=55 +lon_0=10 +ellps=WGS84"
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["dataset1/data1/data"] = file["dataset1/data1/quality1/data"] = stored
        file.require_group("what").attrs["gain"] = 9  # which a nearer group overrides
        file.require_group(group).attrs.update(gain=0.5, offset=-30, nodata=255, undetect=0, quantity=quantity)
        where = {"projdef": np.bytes_(projection), "xscale": 2000, "yscale": 1000, "UL_lon": 4, "UL_lat": 60}
        file.create_group("where").attrs.update(where)
    image = jaxtex.read_image(tmp_path / "a.h5", **how)
    np.testing.assert_array_equal(image, np.r_[[[np.nan] * 30, [no_echo] * 30], STORED[2:] * 0.5 - 30])
    corner = rasterio.warp.transform(image.spatial_ref.crs_wkt, "EPSG:4326", [image.x[0] - 1000], [image.y[0] + 500])
    np.testing.assert_allclose(np.ravel(corner), [4, 60])
    assert pixel_steps(image) == (1000, 2000, "metre")
    assert jaxtex.read_image(tmp_path / "a.h5", variable=quantity).units == image.units
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path / "a.h5", variable="quality1/data"), stored)


def test_knmi_radar_is_unpacked(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["image1/image_data"] = STORED
        calibration = {"calibration_formulas": "GEO = 0.5 * PV + -32.0", "calibration_out_of_image": [STORED[0, 0]]}
        file.create_group("image1/calibration").attrs.update(calibration)
    expected = np.where(STORED[0, 0] == STORED, np.nan, STORED * 0.5 - 32)
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path / "a.h5"), expected)


@pytest.mark.parametrize("virtual", [False, True])
def test_pixels_in_another_hdf5_file_are_followed_or_missed(tmp_path, virtual):
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["data"] = STORED
    with h5py.File(tmp_path / "master.h5", "w") as file:
        file["geometry"] = np.eye(3)
        if virtual:
            layout = h5py.VirtualLayout(STORED.shape, STORED.dtype)
            layout[:] = h5py.VirtualSource("frames.h5", "data", STORED.shape)
            file.create_virtual_dataset("entry/data", layout)
        else:
            file["entry/data"] = h5py.ExternalLink("frames.h5", "data")
        file["plot"] = h5py.SoftLink("/entry/data")
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path / "master.h5"), STORED)
    (tmp_path / "frames.h5").unlink()
    with pytest.raises(InputError, match=r"frames\.h5, which is missing"):
        jaxtex.read_image(tmp_path / "master.h5")


def cell(*contents):
    array = np.empty(len(contents), object)
    array[:] = contents
    return array


@pytest.mark.parametrize(
    ("scan", "name"),
    [
        ({"height": STORED, "note": "text", "empty": []}, "scan.height"),
        ({"up": {"height": STORED}}, "scan/up/height"),
        (cell("text", STORED), "scan{2}"),
        (np.array([(np.eye(2),), (STORED,)], [("height", object)]), "scan(2).height"),
    ],
    ids=["struct", "nested", "cell", "array of structs"],
)
def test_an_image_within_a_matlab_container(tmp_path, scan, name):
    scipy.io.savemat(tmp_path / "a.mat", {"scan": scan, "calibration": np.eye(3), "colours": np.ones((256, 3))})
    for variable, expected in ((None, STORED), (name, STORED), ("calibration", np.eye(3))):
        np.testing.assert_array_equal(jaxtex.read_image(tmp_path / "a.mat", variable=variable), expected)
    scipy.io.savemat(tmp_path / "a.mat", {"scan": scan, "kernel": np.eye(9)})
    with pytest.raises(InputError, match=r"several images: kernel .* scan/"):
        jaxtex.read_image(tmp_path / "a.mat")


@pytest.mark.parametrize("kind", ["cell", "table"])
def test_a_container_of_matlab_73(tmp_path, kind):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        inner = file.create_dataset("#refs#/a", data=STORED.T)
        scan = file.create_dataset("scan", data=[[inner.ref]] if kind == "cell" else np.ones((1, 6), "u4"))
        for node, name in ((inner, "uint8"), (scan, kind), (file.create_dataset("k", data=np.eye(3)), "double")):
            node.attrs["MATLAB_class"] = np.bytes_(name)
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")
    if kind == "cell":
        np.testing.assert_array_equal(jaxtex.read_image(tmp_path / "a.mat"), STORED)
    else:
        with pytest.raises(InputError, match="may be in scan"):
            jaxtex.read_image(tmp_path / "a.mat")


def test_a_small_matrix_beside_a_pickle_or_records_is_not_the_image(tmp_path):
    np.savez(tmp_path / "a.npz", scan={"height": STORED}, calibration=np.eye(15))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(scan=STORED.astype([("height", "f4")]), calibration=np.eye(15))
    for name in ("a.npz", "a.h5"):
        with pytest.raises(InputError, match="may be in scan"):
            jaxtex.read_image(tmp_path / name)
    np.savez(tmp_path / "a.npz", notes={"by": "us"}, height=np.eye(16))
    assert jaxtex.read_image(tmp_path / "a.npz").shape == (16, 16)


@pytest.mark.parametrize("kind", ["gwy", "x3p"])
def test_a_surface_keeps_its_heights_gaps_and_size_or_names_its_extra(tmp_path, monkeypatch, kind):
    with warnings.catch_warnings(action="ignore"):
        from SurfaceTopography import Topography
    surface = Topography(np.ma.masked_invalid(HEIGHTS.T), (7.5e-6, 1e-5), unit="m")
    getattr(surface, f"to_{kind}")(str(path := tmp_path / "scan.DAT"))
    image = jaxtex.read_image(path)
    np.testing.assert_allclose(image, HEIGHTS)
    assert (pixel_steps(image), image.units) == ((5e-7, 2.5e-7, "m"), "m")
    with pytest.raises(InputError, match="too large"):
        jaxtex.read_image(path, max_pixels=599)
    monkeypatch.setitem(sys.modules, "SurfaceTopography", None)
    with pytest.raises(InputError, match=r"jaxtex\[surface\]"):
        jaxtex.read_image(path)


def test_an_igor_wave_gives_its_heights_unless_another_channel_is_named(tmp_path):
    layers = np.stack([STORED * 2, STORED * 1e-9]).astype("<f4")
    labels = b"".join(name.ljust(32, b"\0") for name in (b"", b"Phase", b"Height"))
    start = bytearray(64 + 320)  # the two headers of version 5
    struct.pack_into("<h2xi36xi", start, 0, 5, 320 + layers.nbytes, len(labels))
    struct.pack_into("<ih50x4i4d32x4s4s4s", start, 76, layers.size, 2, 30, 20, 2, 0, 1e-7, 2e-7, 1, 1, b"m", b"m", b"m")
    (tmp_path / "scan.DAT").write_bytes(start + layers.tobytes() + labels)
    image = jaxtex.read_image(tmp_path / "scan.DAT")
    np.testing.assert_array_equal(image, layers[1, ::-1])  # Igor's rows run upwards
    assert pixel_steps(image) == (2e-7, 1e-7, "m")
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path / "scan.DAT", variable="Phase"), layers[0, ::-1])


@pytest.mark.parametrize(
    "options",
    [
        {"extratags": [(50432, "I", 1, 0x0E031301), (50434, "B", 8, bytes(8))]},
        {"extratags": [(0x8000, "s", 0, "1.0"), (0x8042, "d", 1, 1e-6)]},
        {"description": "<TiffTagDescData/>"},
    ],
    ids=["Park", "JPK", "LEXT"],
)
def test_a_preview_is_never_taken_for_the_heights(tmp_path, monkeypatch, options):
    tifffile.imwrite(tmp_path / "a.tif", STORED, **options)
    monkeypatch.setitem(sys.modules, "SurfaceTopography", None)
    with pytest.raises(InputError, match=r"jaxtex\[surface\]"):
        jaxtex.read_image(tmp_path / "a.tif")


@pytest.mark.skipif("JAXTEX_DATA" not in os.environ, reason="JAXTEX_DATA names no folder of sample files")
@pytest.mark.parametrize(
    ("name", "sizes", "steps", "units", "highest"),
    [
        ("di-2.di", (512, 512), (300 / 512, 300 / 512, "nm"), "nm", 144.589),
        ("example_ps.tiff", (512, 512), (1 / 512, 1 / 512, "µm"), "µm", 0.0217089),
        ("matrix-3.txt", (256, 256), (10 / 256, 10 / 256, "µm"), "m", 2.4022e-7),
        ("rmi.hdf", (700, 700), (1000, 1000, "metre"), "mm/h", 60.0208),
        ("bom.nc", (512, 512), (0.5, 0.5, "km"), "kg m-2", 15.25),
        ("brain1_label.nrrd", (25, 256, 256), (0.78125, 0.78125, "mm"), None, 1),
    ],
)
def test_public_files_from_instruments(name, sizes, steps, units, highest):
    image = jaxtex.read_image(Path(os.environ["JAXTEX_DATA"]) / "real" / name)
    assert (image.shape, pixel_steps(image), image.attrs.get("units")) == (sizes, steps, units)
    assert float(image.max()) == pytest.approx(highest, rel=1e-5)


def test_a_nanofocus_scan_is_not_taken_for_dicom(tmp_path):
    from SurfaceTopography import open_topography

    header = bytearray(3468)
    struct.pack_into("<3I2H2d", header, 0, 2, 1, 0, 0xFFFF, 0, 2.5, 6.0)
    struct.pack_into("<2I2d", header, 1368, 48, 40, 0.001, 0.001)
    (tmp_path / "a.nms").write_bytes(header + np.random.default_rng(0).integers(1, 65000, (40, 48), "<u2").tobytes())
    expected = open_topography(str(tmp_path / "a.nms"), format="nms").topography().heights().T
    np.testing.assert_allclose(jaxtex.read_image(tmp_path / "a.nms"), expected)


def test_x3p_may_lie_in_a_folder_and_is_never_to_be_exported_as_itself(tmp_path):
    from SurfaceTopography import Topography

    heights, folder = np.random.default_rng(0).normal(0, 1e-6, (12, 20)), tmp_path / "all" / "scan"
    Topography(heights.T, (1e-4, 1e-4), unit="m").to_x3p(str(tmp_path / "a.x3p"))
    shutil.unpack_archive(tmp_path / "a.x3p", folder, "zip")
    header = re.sub(r"<Offset>[^<]*</Offset>", "", (folder / "main.xml").read_text())
    (folder / "main.xml").write_text(header.replace("</CZ>", "<Offset/></CZ>"))
    for path in (folder, shutil.make_archive(tmp_path / "b", "zip", folder.parent)):
        np.testing.assert_allclose(jaxtex.read_image(path), heights)
    (folder / "main.xml").write_text((folder / "main.xml").read_text().replace(">SUR<", ">PCL<"))
    with pytest.raises(jaxtex.InputError, match=r"unknown to SurfaceTopography.*Gwyddion as \.gwy\.$"):
        jaxtex.read_image(folder)
