"""A sound file is never called damaged, and is read without noise or needless imports."""

import gzip
import pickle
import struct
import subprocess
import sys
import zlib

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile

import jaxtex
from jaxtex import InputError

PIXELS = np.random.default_rng(0).integers(0, 255, (20, 30), dtype="u1")
NOISE = PIXELS.tobytes() * 10


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        (NOISE, "Export it as TIFF"),
        (b"Instrument: ours\nGain: 2\n" * 400 + NOISE, "Export it as TIFF"),
        (struct.pack("<2I", 2, 1).ljust(512, b"\0") + NOISE, "Export it as TIFF"),  # much as DICOM begins
        (struct.pack("<2I", 8, 4).ljust(512, b"\0") + NOISE, "Export it as TIFF"),
        (b"ZISRAWFILE" + NOISE, "Zeiss CZI.*OME-TIFF"),
        (b"ObjectType = Image\nNDims = 2\nDimSize = 30 20\n", "MetaImage.*NRRD"),
        (b"\x0e\x03\x13\x01" + NOISE, "HDF4"),
        (b"CDF\x05" + NOISE, "nccopy"),
        (b"II*\0\x10\0\0\0CR\x02\0" + NOISE, "raw data"),
        (gzip.compress(NOISE, mtime=0), "Unpack"),
        (pickle.dumps(PIXELS), "numpy.save"),
    ],
    ids=lambda value: repr(value[:10]),
)
def test_an_unknown_format_is_called_so(tmp_path, content, advice):
    (tmp_path / "a.dat").write_bytes(content)
    with pytest.raises(InputError, match=f"format is unknown.*{advice}") as refusal:
        jaxtex.read_image(tmp_path / "a.dat")
    assert "damaged" not in str(refusal.value)


def test_an_unknown_compression_is_called_so(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PIXELS)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        file.pages.first.tags["Compression"].overwrite(32809)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        array = file.create_dataset("z", (20, 30), "u1", chunks=(20, 30), compression=499, allow_unknown_filter=True)
        array.id.write_direct_chunk((0, 0), NOISE)
    for name in ("a.tif", "a.h5"):
        with pytest.raises(InputError, match=r"its compression.* is unknown"):
            jaxtex.read_image(tmp_path / name)


def test_names_from_a_file_bring_no_escape_codes(tmp_path):
    np.savez(tmp_path / "a.npz", **{"\x1b[31mred": PIXELS, "blue": PIXELS})
    with pytest.raises(InputError, match=r"several images: \\x1b\[31mred"):
        jaxtex.read_image(tmp_path / "a.npz")


def test_common_files_are_read_in_silence_and_import_little(tmp_path):
    png, profile = imagecodecs.png_encode(PIXELS), b"iCCP" + b"sRGB\0\0" + zlib.compress(bytes(200))
    chunk = struct.pack(">I", len(profile) - 4) + profile + struct.pack(">I", zlib.crc32(profile))
    (tmp_path / "a.png").write_bytes(png[:33] + chunk + png[33:])  # libpng objects to this colour profile
    tifffile.imwrite(tmp_path / "a.tif", PIXELS)
    np.save(tmp_path / "a.npy", PIXELS)
    heavy = ("rasterio", "h5py", "scipy", "PIL", "jax", "pydicom", "SurfaceTopography")
    program = "import sys, jaxtex; sys.modules['dask'] = None"  # xarray imports it, and so SciPy, if it is installed
    program += f"; [*map(jaxtex.read_image, sys.argv[1:])]; print(*sys.modules.keys() & {heavy})"
    done = subprocess.run([sys.executable, "-c", program, *tmp_path.iterdir()], capture_output=True, text=True)
    assert (done.returncode, done.stdout.strip(), done.stderr) == (0, "", "")
