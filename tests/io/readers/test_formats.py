"""What must hold for every format alike."""

import gzip
import resource
import struct
import subprocess
import sys
import zlib

import h5py
import imagecodecs
import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
import rasterio
import scipy.io
import tifffile
import xarray as xr
from PIL import Image

import jaxtex
from jaxtex import InputError, multifractal

_FIELD = np.random.default_rng(0).normal(size=(64, 70)).cumsum(0).cumsum(1)
PIXELS = np.round((_FIELD - _FIELD.min()) / np.ptp(_FIELD) * 255).astype("u1")


def through_gdal(driver, **options):
    def write(path, pixels):
        placed = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6), **options}
        with rasterio.open(path, "w", driver, *pixels.shape[::-1], 1, dtype=pixels.dtype, **placed) as file:
            file.write(pixels, 1)

    return write


def to_handle(write):
    def with_handle(path, pixels):
        with path.open("wb") as file:
            write(file, pixels)

    return with_handle


def write_hdf5(path, pixels, matlab=False):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("group/image", data=pixels.T if matlab else pixels).attrs["MATLAB_class"] = np.bytes_(
            "uint8"
        )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM" if matlab else b"")


def write_dicom(path, pixels):
    file = pydicom.Dataset()
    file.SOPClassUID = pydicom.uid.CTImageStorage
    file.set_pixel_data(pixels, "MONOCHROME2", 8)
    file.save_as(path, enforce_file_format=True)


def nifti(pixels, kind=nibabel.Nifti1Image):
    return kind(pixels.T, np.eye(4)).to_bytes()


WRITERS = {
    "png": lambda path, pixels: Image.fromarray(pixels).save(path, "PNG"),
    "bmp": lambda path, pixels: Image.fromarray(pixels).save(path, "BMP"),
    "pgm": lambda path, pixels: Image.fromarray(pixels).save(path, "PPM"),
    "gif": lambda path, pixels: Image.fromarray(pixels).save(path, "GIF"),
    "webp": lambda path, pixels: Image.fromarray(pixels).save(path, "WEBP", lossless=True),
    "tiff": lambda path, pixels: tifffile.imwrite(path, pixels.astype(">u2"), bigtiff=True),
    "geotiff": through_gdal("GTiff", compress="zstd", tiled=True, blockxsize=16, blockysize=16),
    "envi": through_gdal("ENVI"),
    "erdas": through_gdal("HFA"),
    "ascii grid": through_gdal("AAIGrid"),
    "npy": to_handle(lambda file, pixels: np.save(file, np.asfortranarray(pixels.astype(">i2")))),
    "npz": to_handle(lambda file, pixels: np.savez_compressed(file, x=np.arange(70), image=pixels)),
    "matlab 5": to_handle(lambda file, pixels: scipy.io.savemat(file, {"x": np.arange(70), "image": pixels})),
    "matlab 4": to_handle(lambda file, pixels: scipy.io.savemat(file, {"image": pixels}, format="4")),
    "matlab 7.3": lambda path, pixels: write_hdf5(path, pixels, matlab=True),
    "hdf5": write_hdf5,
    "netcdf 3": lambda path, pixels: xr.DataArray(pixels.astype("i2"), name="z").to_netcdf(path, engine="scipy"),
    "netcdf 4": lambda path, pixels: xr.DataArray(pixels.T, dims=("lon", "lat")).to_netcdf(path, engine="h5netcdf"),
    "text": lambda path, pixels: np.savetxt(path, pixels, "%d", ","),
    "dicom": write_dicom,
    "nrrd": to_handle(lambda file, pixels: nrrd.write(file, pixels.T)),
    "nifti": lambda path, pixels: path.write_bytes(nifti(pixels, nibabel.Nifti2Image)),
    "nifti.gz": lambda path, pixels: path.write_bytes(gzip.compress(nifti(pixels))),
}


@pytest.fixture(params=WRITERS)
def written(request, tmp_path):
    path = tmp_path / "снимок [1] #2?a=b!c@d $e.DAT"
    WRITERS[request.param](path, PIXELS)
    return path


@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
def test_the_same_pixels_give_the_same_c2_whatever_the_format_and_name(written):
    image = jaxtex.read_image(written)
    np.testing.assert_array_equal(image, PIXELS)
    np.testing.assert_array_equal(jaxtex.read_image(written, band=1), PIXELS)
    assert float(multifractal.estimate(image).c2) == pytest.approx(float(multifractal.estimate(PIXELS).c2), abs=1e-6)


@pytest.mark.parametrize("kept", [0.4, 0.7])
def test_a_truncated_file_is_named(written, kept):
    written.write_bytes(written.read_bytes()[: int(kept * written.stat().st_size)])
    with pytest.raises(InputError, match=r"снимок.*cut short"):
        jaxtex.read_image(written)


def test_the_limit_holds_and_can_be_moved(written, monkeypatch):
    monkeypatch.setenv("JAXTEX_MAX_PIXELS", "4e3")
    with pytest.raises(InputError, match=r"4,480 values.*4,000.*JAXTEX_MAX_PIXELS"):
        jaxtex.read_image(written)
    assert jaxtex.read_image(written, max_pixels=4480).size == 4480


@pytest.mark.parametrize(("option", "message"), [({"band": 5}, "no band 5"), ({"variable": "other"}, "'other'")])
def test_what_a_file_does_not_have_is_refused(written, option, message):
    with pytest.raises(InputError, match=message):
        jaxtex.read_image(written, **option)


@pytest.mark.parametrize("options", [{"imagej": True}, {"ome": True}, {"metadata": None}, {}])
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_truncated_stack_does_not_pass_for_a_shorter_one(tmp_path, options, compression):
    path = tmp_path / "stack.tif"
    tifffile.imwrite(path, np.stack([PIXELS] * 6), compression=compression, **options)
    whole = path.read_bytes()
    with tifffile.TiffFile(path) as file:
        ends = [len(whole) // 2, file.pages[3].dataoffsets[0] + file.pages[3].databytecounts[0]]
    for end in ends:
        path.write_bytes(whole[:end])
        with pytest.raises(InputError, match="cut short"):
            jaxtex.read_image(path)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a limit on the address space")
def test_a_header_that_claims_too_much_is_refused_under_a_memory_cap(tmp_path):
    side = 60_000
    png = bytearray(imagecodecs.png_encode(PIXELS))
    png[16:24] = struct.pack(">II", side, side)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    (tmp_path / "a.png").write_bytes(png)
    jpeg = bytearray(imagecodecs.jpeg8_encode(PIXELS))
    struct.pack_into(">HH", jpeg, jpeg.index(b"\xff\xc0") + 5, side, side)
    (tmp_path / "a.jpg").write_bytes(jpeg)
    (tmp_path / "a.pgm").write_text(f"P5 {side} {side} 255\n")
    for name, placed in (("a.tif", {}), ("geo.tif", {"crs": "EPSG:4326"})):
        rasterio.open(tmp_path / name, "w", "GTiff", side, side, 1, dtype="uint8", sparse_ok=True, **placed).close()
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (side, side)})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("image", (side, side), "f8", chunks=True)
    volume = bytearray(nifti(PIXELS))
    struct.pack_into("<4h", volume, 40, 3, 30_000, 30_000, 30)
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(volume))
    write_dicom(tmp_path / "a.dcm", PIXELS)
    scan = pydicom.dcmread(tmp_path / "a.dcm")
    scan.Rows = scan.Columns = side
    scan.save_as(tmp_path / "a.dcm")

    files = sorted(map(str, tmp_path.iterdir()))
    capped = f"import resource; resource.setrlimit({resource.RLIMIT_DATA}, (2**31,) * 2); import jaxtex.__main__"
    command = [sys.executable, "-c", f"{capped}; jaxtex.cli.main()", "multifractal", *files]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 2
    for file, line in zip(files, done.stderr.splitlines()[:-1], strict=True):
        assert line.startswith(f"error: {file}: it is too large to load whole")
