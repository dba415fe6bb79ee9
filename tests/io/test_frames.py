import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray as xr

import jaxtex
from jaxtex import InputError
from jaxtex.io.frames import list_frames
from jaxtex.io.times import in_time_order
from jaxtex.io.writers.netcdf import appending

STACK = np.random.default_rng(0).integers(0, 4096, (5, 20, 24)).astype(np.uint16)


def page_by_page(path):
    for page in STACK:
        tifffile.imwrite(path, page, append=True)


def test_natural_order():
    names = ["1.tif", "run2/f9_a.tif", "run2/F9_b.tif", "run2/f10_a.tif", "run10/f1.tif"]
    assert in_time_order([Path(name) for name in names[::-1]]) == [Path(name) for name in names]


@pytest.mark.parametrize(
    "write",
    [
        lambda path: tifffile.imwrite(path, STACK),
        lambda path: tifffile.imwrite(path, STACK, compression="zlib"),
        lambda path: tifffile.imwrite(path, STACK, byteorder=">"),
        lambda path: tifffile.imwrite(path, STACK, imagej=True, truncate=True, metadata={"axes": "TYX"}),
        lambda path: tifffile.imwrite(path, np.stack([STACK, STACK // 2, STACK // 3], -1), photometric="rgb"),
        page_by_page,
    ],
)
def test_pages_equal_the_whole_file(write, tmp_path):
    path = tmp_path / "stack.tif"
    write(path)
    frames = pickle.loads(pickle.dumps(list_frames([path, path], None, None)))
    assert [frame.page for frame in frames] == [1, 2, 3, 4, 5] * 2
    np.testing.assert_array_equal([frame.read() for frame in frames[5:]], jaxtex.read_image(path))


def test_a_long_tiff_is_never_held_whole(tmp_path):
    tifffile.imwrite(tmp_path / "long.tif", np.ones((80, 512, 512), np.uint8))
    tracemalloc.start()
    assert sum(frame.read().size for frame in list_frames([tmp_path / "long.tif"], None, None)) == 80 * 512**2
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * 512**2


def test_channels_are_not_taken_for_frames(tmp_path):
    path = tmp_path / "channels.tif"
    tifffile.imwrite(path, np.stack([STACK, STACK + 1], 1), imagej=True, metadata={"axes": "TCYX"})
    with pytest.raises(InputError, match="--band"):
        list_frames([path], None, None)
    np.testing.assert_array_equal([frame.read() for frame in list_frames([path], 2, None)], STACK + 1)


def test_appending_equals_concatenating(tmp_path):
    parts = [
        xr.Dataset({"u": (("pair", "y", "x"), page[None] / 2), "valid": (("pair", "y", "x"), page[None] > 2000)})
        .assign_coords(pair=[number], name=("pair", ["é" * number]))
        for number, page in enumerate(STACK, 1)
    ]  # fmt: skip
    with appending(tmp_path / "all.nc", "pair") as append:
        for part in parts:
            append(part)
        with pytest.raises(InputError, match="size differs"):
            append(parts[0].isel(x=slice(5)))
        assert not (tmp_path / "all.nc").exists()
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "all.nc", engine="h5netcdf"), xr.concat(parts, "pair"))
