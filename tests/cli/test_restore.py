import json

import numpy as np
import pytest
import rasterio

import jaxtex
from benchmarks.fbm.fields import gaussian_psf
from jaxtex import fbm


@pytest.fixture
def noisy():
    return fbm.simulate(64, 0.5, amplitude=1) + np.random.default_rng(0).normal(0, 0.5, (64, 64))


def test_a_geotiff_with_nodata_is_filled_in_place(run, noisy):
    noisy[20:26, 30:40] = -9999
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)}
    with rasterio.open("in.tif", "w", "GTiff", 64, 64, 1, dtype="float32", nodata=-9999, **place) as file:
        file.write(noisy, 1)
    code, out, _ = run("restore in.tif -o out.tif --plot out.png")
    assert code == 0
    assert "64 × 64 pixels, 60 filled" in out
    expected = fbm.restore(jaxtex.read_image("in.tif"))
    with rasterio.open("out.tif") as file:
        assert (file.crs, file.transform) == tuple(place.values())
        assert file.descriptions == ("restored", "restored_sd", "observed")
        np.testing.assert_array_equal(file.read(1), expected.restored)


def test_options_reach_the_library(run, noisy):
    np.save("in.npy", noisy)
    code, out, _ = run("restore in.npy --hurst 0.5 --amplitude 1 --noise 0.5 --draws 0 --json -o out.nc")
    assert code == 0
    assert json.loads(out).items() >= {"hurst": 0.5, "amplitude": 1, "noise": 0.5, "status": 0}.items()
    assert "restored_sd" not in jaxtex.load("out.nc")
    np.save("psf.npy", -gaussian_psf(1))
    code, _, error = run("restore in.npy --psf psf.npy")
    assert code == 2
    assert "positive sum" in error


def test_the_psf_is_not_overwritten(run):
    jaxtex.save(gaussian_psf(1), "psf.tif")
    assert run("restore scene.tif --psf psf.tif -o psf.tif")[0] == 2
    np.testing.assert_array_equal(jaxtex.read_image("psf.tif"), gaussian_psf(1))


def test_simulate_writes_the_library_field(run):
    assert run("simulate fbm --size 32 --hurst 1.5 --no-periodic --seed 4")[0] == 0
    np.testing.assert_array_equal(jaxtex.read_image("fbm.tif"), fbm.simulate(32, 1.5, periodic=False, seed=4))


@pytest.mark.usefixtures("same_rounding")
def test_holes_alone_are_filled_in_a_file_that_stays_on_disk(run, monkeypatch):
    heights = fbm.simulate((64, 600), 0.5, amplitude=1).astype(np.float32)
    heights[20:26, 300:310] = heights[:9, :9] = np.nan
    np.save("in.npy", heights)
    expected = fbm.restore(heights, fill="holes")
    monkeypatch.setenv("JAXTEX_MAX_PIXELS", "20000")
    for output in ("out.nc --plot out.png", "out.tif"):
        code, out, _ = run(f"restore in.npy --fill holes -o {output}")
        assert (code, "64 × 600 pixels, 60 filled" in out) == (0, True)
        assert "81 missing pixels were left" in out
    assert jaxtex.load("out.nc").equals(expected)
    with rasterio.open("out.tif") as file:
        np.testing.assert_array_equal(file.read(), [expected.restored, expected.restored_sd, expected.observed])
