import errno
import io
import os
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import h5netcdf
import numpy as np
import pytest
import rasterio
import xarray as xr
from xarray.core import indexing

import jaxtex
from jaxtex import InputError
from jaxtex.io.paths import exclusive, guarded

PIXELS = np.random.default_rng(0).normal(size=(40, 50)).astype("f4")
PLACED = xr.DataArray(PIXELS, {"lat": -np.arange(40.0), "lon": np.arange(50.0)})
RESULT = xr.Dataset({"u": PLACED, "v": PLACED, "status": 0}, attrs={"pixel_dims": ["lat", "lon"], "jaxtex_format": 1})


class Computed(xr.backends.BackendArray):
    """A field that notes the height of each part that it is asked for."""

    def __init__(self, values):
        self.values, self.shape, self.dtype, self.heights = values, values.shape, values.dtype, []

    def __getitem__(self, key):
        part = self.values[key.tuple]
        self.heights.append(part.shape[-2])
        return part


def deferred(field):
    coords = {"lat": -np.arange(field.shape[-2]) / 9, "lon": np.arange(field.shape[-1]) / 9, "site": "a"}
    values = ("band", "lat", "lon"), indexing.LazilyIndexedArray(field), {"units": "m"}
    return xr.Dataset({"u": values, "status": 0}, coords, RESULT.attrs)


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@contextmanager
def room_for(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def names():
    return sorted(path.name for path in Path().iterdir())


@pytest.mark.parametrize(
    ("data", "suffix"),
    [
        *((RESULT, suffix) for suffix in (".nc", ".tif", ".csv", ".json", ".npz", ".flo", ".txt")),
        *((PIXELS, suffix) for suffix in (".tif", ".npy", ".png")),
        (RESULT.chunk(9), ".nc"),
        *((deferred(Computed(PIXELS[None])), suffix) for suffix in (".nc", ".tif")),
    ],
)
def test_a_disk_that_fills_at_any_point_leaves_the_old_file(data, suffix):
    path = Path(f"out{suffix}")
    jaxtex.save(data, path)
    whole = path.read_bytes()
    for size in (0, 100, 3000, len(whole) // 2, len(whole) - 1):
        with pytest.raises(OSError, match=rf"^out\{suffix}: cannot write it.*Free some") as caught, room_for(size):
            jaxtex.save(data, path)
        assert caught.value.errno == errno.EFBIG
        assert (names(), path.read_bytes()) == ([path.name], whole)


def test_a_field_that_is_computed_on_demand_is_written_in_strips():
    field = Computed(np.random.default_rng(2).normal(size=(2, 600, 30)).astype("f4"))
    for name in ("out.nc", "out.tif"):
        jaxtex.save(deferred(field), name)
    assert max(field.heights) == 256
    xr.testing.assert_identical(jaxtex.load("out.nc"), deferred(field))
    saved = jaxtex.read_image("out.tif")
    np.testing.assert_array_equal(saved, field.values)
    np.testing.assert_allclose(saved.y, deferred(field).lat, atol=1e-9)


def test_appending_to_hdf5_on_a_full_disk_raises_once_it_is_closed():
    def append():
        with guarded(Path("run.nc")) as file, h5netcdf.File(file, "r+") as opened:
            opened.resize_dimension("lat", 4000)
            opened["u"][40:] = np.ones((3960, 50))

    RESULT.to_netcdf("run.nc", engine="h5netcdf", unlimited_dims=["lat"])
    with pytest.raises(OSError, match="too large"), room_for(Path("run.nc").stat().st_size + 999):
        append()


@pytest.mark.parametrize("room", [10**6, 150])
def test_a_guarded_file_reads_back_what_was_written(room):
    random, expected, same = np.random.default_rng(1), io.BytesIO(), []

    def exercise():
        with guarded(Path("file")) as file:
            for start, size, read in random.integers(1, 200, (60, 3)).tolist():
                data = random.bytes(size)
                for one in (file, expected):
                    one.seek(start)
                    one.write(data)
                    one.seek(read)
                same.append((file.read(99), file.seek(0, 2)) == (expected.read(99), expected.seek(0, 2)))

    if room > 400:
        exercise()
        assert Path("file").read_bytes() == expected.getvalue()
    else:
        with pytest.raises(OSError, match="too large"), room_for(room):
            exercise()
    assert same == [True] * 60


def test_an_interrupt_waits_until_a_guarded_file_is_closed():
    def interrupted():
        with guarded(Path("file")) as file:
            signal.raise_signal(signal.SIGINT)
            written.append(file.write(b"whole"))

    written = []
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert written == [5]


@pytest.mark.parametrize("pyramids", ["TIFF_USE_OVR", "USE_RRD"])
@pytest.mark.parametrize("deleted", [False, True])
def test_gdal_sees_nothing_of_a_replaced_raster(pyramids, deleted):
    jaxtex.save(PLACED, "out.tif")
    with rasterio.Env(**{pyramids: True}, GDAL_TIFF_INTERNAL_MASK=False), rasterio.open("out.tif", "r+") as file:
        file.build_overviews([2])
        file.write_mask(PIXELS > 0)
    with rasterio.open("out.tif") as file:
        file.stats()
    assert len(names()) >= 4
    if deleted:
        Path("out.tif").unlink()
    jaxtex.save(PLACED + 1, "out.tif")
    assert names() == ["out.tif"]


def test_sidecars_of_other_files_stay():
    for name in ("a.png", "a.tif", "a.pgw", "a.tfw", "a.wld", "a.aux", "a.png.aux.xml", "a.tif.OVR"):
        Path(name).write_text("1\n0\n0\n-1\n0\n0\n")
    jaxtex.save(PIXELS, "a.tif")
    assert names() == ["a.aux", "a.pgw", "a.png", "a.png.aux.xml", "a.tif", "a.wld"]


def test_a_link_loses_its_sidecars_under_both_names():
    Path("link.nc").symlink_to("map.nc")
    for name in ("link.nc.aux.xml", "map.nc.aux.xml"):
        Path(name).touch()
    jaxtex.save(RESULT, "link.nc")
    assert names() == ["link.nc", "map.nc"]


def test_a_lock_holds_under_any_name_and_ends_with_its_process():
    Path("link.nc").symlink_to("map.nc")
    script = "import pathlib, jaxtex.io.paths\nwith jaxtex.io.paths.exclusive(pathlib.Path('map.nc')): input('held\\n')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], env=dict(os.environ), **pipes) as holder:
        assert holder.stdout.readline() == b"held\n"
        for name in ("map.nc", "link.nc"):
            with pytest.raises(InputError, match="another run"), exclusive(Path(name)):
                pass
        holder.kill()
    with exclusive(Path("map.nc")):
        pass
    assert names() == ["link.nc"]


def test_the_next_run_removes_what_a_killed_one_had_begun_to_write():
    script = (
        "import os, pathlib, sys, jaxtex.io.paths\n"
        "with jaxtex.io.paths.replacing(pathlib.Path(sys.argv[1])) as path: path.write_text('half'); os._exit(1)"
    )
    for name in ("map.nc", "other.nc"):
        subprocess.run([sys.executable, "-c", script, name], env=dict(os.environ))
    assert len(names()) == 2
    with exclusive(Path("map.nc")):
        pass
    assert len(names()) == 1
    with exclusive(Path("other.nc")):
        pass
    assert not names()
