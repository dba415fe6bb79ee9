"""However a map is computed, it is the same map."""

import os
import subprocess
import sys

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr

import jaxtex
from jaxtex import InputError, carma, fbm, flow, multifractal
from jaxtex.data import images
from jaxtex.engine import as_items, blocks, chunk_size_for, chunks, map_items
from jaxtex.engine import windows as shared_windows
from jaxtex.engine.cluster import connect
from jaxtex.engine.jobs import job
from jaxtex.io.readers import request

pytestmark = pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "_FEWEST_ITEMS", 1)
    monkeypatch.setattr(blocks, "_WINDOW_PIXELS", 2**10)
    monkeypatch.setattr(request, "_SMALL", 2**10)
    monkeypatch.setattr(images, "STRIP_PIXELS", 2**10)
    monkeypatch.setattr(shared_windows, "chunk_size_for", lambda _: 2 * 256**2)
    monkeypatch.setattr(shared_windows, "_FEWEST_WINDOWS", 1)


@pytest.fixture(scope="module")
def coast():
    image = np.round(multifractal.simulate((500, 700), -0.04, seed=4) * 1000).astype("f4")
    image[:200, :400] = np.nan
    return image


def sums(pixels, positions):
    return {"sum": pixels.sum((1, 2)), "corner": pixels[:, 0, :2], "position": positions}


@pytest.mark.parametrize(("patch", "stride"), [(None, None), (4, None), ((5, 3), (2, 1)), (3, (7, 4))])
@pytest.mark.parametrize("held_by_dask", [False, True])
def test_blocks_meet_without_a_seam(patch, stride, held_by_dask):
    images = np.random.default_rng(0).normal(size=(3, 41, 59))
    expected = as_items(images, patch, stride).pixels
    source = xr.DataArray(da.from_array(images, (2, 17, 23))) if held_by_dask else images
    for lazy in (False, True):
        result = map_items(sums, as_items(source, patch, stride), chunk_size=2, lazy=lazy)
        assert dask.is_dask_collection(result["sum"]) == (lazy and held_by_dask)
        (result,) = dask.compute(result)
        np.testing.assert_allclose(result["sum"], expected.sum((-2, -1)))
        np.testing.assert_array_equal(result["corner"], expected[..., 0, :2])
        np.testing.assert_array_equal(result["position"].ravel(), np.arange(result["sum"].size))


def test_empty_patches_are_computed_once_for_all():
    image, seen = np.full((64, 64), np.nan), []
    image[9, 9] = 1

    def kernel(pixels, positions):
        seen.append(int(positions[0]))
        return {"count": np.isfinite(pixels).sum((1, 2))}

    assert np.argwhere(map_items(kernel, as_items(image, 4), chunk_size=1)["count"]).tolist() == [[2, 2]]
    assert len(seen) == 2


def test_the_chunk_grows_with_the_memory_of_the_smallest_device(monkeypatch):
    class Device(int):
        def memory_stats(self):
            return {"bytes_limit": self * 2**30}

    monkeypatch.setattr(chunks, "devices", lambda: [Device(12), Device(80)])
    assert chunk_size_for((64, 64)) == 2048


def write_geotiff(path, image):
    profile = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 0, 0, -10, 0), "nodata": -32768, "tiled": True}
    with rasterio.open(path, "w", "GTiff", 700, 500, 1, dtype="int16", **profile) as file:
        file.write(np.nan_to_num(image, nan=-32768).astype("i2"), 1)


def write_hdf5(path, image):
    with h5py.File(path, "w") as file:
        file["image"] = image


WRITERS = {
    "geo.tif": write_geotiff,
    "plain.tif": tifffile.imwrite,
    "a.npy": np.save,
    "a.h5": write_hdf5,
    "a.nc": lambda path, image: xr.DataArray(image.T, dims=("lon", "lat")).to_netcdf(path, engine="h5netcdf"),
    "classic.nc": lambda path, image: xr.DataArray(image).to_netcdf(path, engine="scipy"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_over_the_limit_is_mapped_by_windows(tmp_path, monkeypatch, coast, name):
    monkeypatch.setattr(blocks, "_WINDOW_PIXELS", 2**19)
    WRITERS[name](tmp_path / name, coast)
    expected = multifractal.estimate_map(jaxtex.read_image(tmp_path / name), stride=24)
    sizes, read = [], images._Deferred._basic
    monkeypatch.setattr(images._Deferred, "_basic", lambda *args: sizes.append((got := read(*args)).size) or got)
    image = jaxtex.read_image(tmp_path / name, max_pixels=1000, lazy=True)
    xr.testing.assert_identical(multifractal.estimate_map(image, stride=24), expected)
    assert len(sizes) > 2
    assert max(sizes) < coast.size / 2
    np.testing.assert_array_equal(image[::-7, 3::11], coast[::-7, 3::11])
    np.testing.assert_array_equal(image[300], coast[300])


def test_a_window_that_is_cut_off_names_its_file(tmp_path, coast):
    write_geotiff(tmp_path / "a.tif", coast)
    os.truncate(tmp_path / "a.tif", 500_000)
    with pytest.raises(InputError, match=r"a\.tif: .*cut short"):
        multifractal.estimate_map(jaxtex.read_image(tmp_path / "a.tif", lazy=True))


def test_several_devices_share_the_work(tmp_path, coast):
    np.save(tmp_path / "coast.npy", coast)
    script = """
import jax, numpy as np, jaxtex
from jaxtex.engine import as_items, map_items
jaxtex.save(jaxtex.multifractal.estimate_map(np.load("coast.npy"), stride=24, method="hankel"), "map.nc")
kernel = lambda pixels, _: {"device": np.array([jax.jit(abs)(pixels).device.id])}
print(map_items(kernel, as_items(np.ones((6, 5, 5))), chunk_size=1)["device"].tolist())
with jax.default_device(jax.devices()[1]):
    print(map_items(kernel, as_items(np.ones((2, 5, 5))), chunk_size=1)["device"].tolist())
"""
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "3"}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.stdout.splitlines() == ["[0, 1, 2, 0, 1, 2]", "[1, 1]"], done.stderr
    result = jaxtex.load(tmp_path / "map.nc")
    xr.testing.assert_equal(result, multifractal.estimate_map(coast, stride=24, method="hankel"))
    assert result.attrs["device"] == "3 × cpu"


@pytest.fixture(scope="module")
def client():
    with connect(2, None) as client:
        assert all(address.startswith("tcp://127.0.0.1:") for address in client.nthreads())
        yield client


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_zarr_gives_a_lazy_map_that_a_cluster_computes(tmp_path, monkeypatch, coast, client):
    monkeypatch.setattr(blocks, "_WINDOW_PIXELS", 2**19)
    xr.Dataset({"z": (("y", "x"), coast)}).chunk(128).to_zarr(tmp_path / "coast.zarr")
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
        result = multifractal.estimate_map(xr.open_zarr(tmp_path / "coast.zarr").z, stride=24)
    assert result.c2.data.npartitions > 2
    xr.testing.assert_identical(result.compute(scheduler=client), multifractal.estimate_map(coast, stride=24))


def test_a_killed_worker_loses_nothing(tmp_path, monkeypatch, coast, client):
    monkeypatch.setattr(blocks, "_WINDOW_PIXELS", 2**19)
    write_geotiff(tmp_path / "a.tif", coast)
    image = jaxtex.read_image(tmp_path / "a.tif", lazy=True)
    fuse = tmp_path / "fuse"
    fuse.touch()

    def read_or_die(block, positions, found):
        if block.batch_shape[0] < 9 and fuse.exists():
            fuse.unlink(missing_ok=True)
            os.kill(os.getpid(), 9)  # the worker that runs this
        return block.source.values, positions, found

    expected = multifractal.estimate_map(image, stride=24)
    before = set(client.run(os.getpid).values())
    monkeypatch.setattr(shared_windows, "_read", read_or_die)
    with job("map", None, client):
        xr.testing.assert_identical(multifractal.estimate_map(image, stride=24), expected)
    assert not fuse.exists()
    assert not before <= set(client.run(os.getpid, on_error="ignore").values())


def test_carma_maps_and_flows_are_lazy_too():
    axis = carma.Axis([-0.5])
    texture = carma.simulate(carma.Model(axis, axis), (32, 96))
    pair = flow.simulate(32, displacement=0.5)
    frames = np.stack([pair["first"], pair["second"], pair["first"]])
    for measure in (
        lambda held: carma.estimate(held(texture), order=(1, 0), patch=32),
        lambda held: flow.estimate(held(frames[:-1]), held(frames[1:]), smoothing=3, mask=np.eye(32)),
    ):
        with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
            result = measure(lambda pixels: xr.DataArray(da.from_array(pixels, 20)))
        assert result.status.chunks
        xr.testing.assert_identical(result.compute(), measure(xr.DataArray))


def test_a_map_of_h_goes_to_a_cluster(client, coast):
    part = coast[200:328, :192]
    lazy = fbm.estimate(xr.DataArray(part, dims=("y", "x")).chunk(100), patch=64)
    xr.testing.assert_equal(lazy.compute(scheduler=client), fbm.estimate(part, patch=64))
