from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxtex
from jaxtex import InputError, multifractal
from jaxtex.data.images import pixel_steps


def test_results_come_back_identical(tmp_path, scene):
    scene[:64, :64] = np.nan
    with pytest.warns(jaxtex.StatusWarning):
        patch_map = multifractal.estimate_map(scene)
    for result in (patch_map, multifractal.estimate(scene[-64:, -64:], method="regression")):
        jaxtex.save(result, tmp_path / "result.NC")
        loaded = jaxtex.load(tmp_path / "result.NC")
        xr.testing.assert_identical(loaded, result)
        assert loaded.status.dtype == result.status.dtype


def test_format_1_always_loads():
    result = jaxtex.load(Path(__file__).with_name("format_1.nc"))
    assert set(result) >= {"c1", "c2", "c2_sd", "c2_low", "c2_high", "c2_mode", "c20", "status"}
    assert result.status.values.tolist() == [[1, 0, 0], [0, 0, 0]]
    assert result.x.values.tolist() == [31.5, 95.5, 159.5]
    assert result.c2[1, 2] == pytest.approx(-0.0394970215, abs=1e-9)


@pytest.mark.parametrize("name", ["image.tif", "image.NPY"])
def test_images_come_back_exactly(tmp_path, patches, name):
    jaxtex.save(patches[:3], tmp_path / name)  # three images are not one in colour
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path / name), patches[:3])


def test_png_stretches_floats_over_16_bits(tmp_path, scene):
    jaxtex.save(scene, tmp_path / "image.png")
    expected = (scene - scene.min()) / np.ptp(scene) * 65535
    np.testing.assert_allclose(jaxtex.read_image(tmp_path / "image.png"), expected, atol=0.5001)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "result.nc"
    path.write_text("old")
    with pytest.raises((TypeError, ValueError)):
        jaxtex.save(xr.Dataset({"value": ("x", np.array([{}, 1], object))}), path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_bad_destinations(tmp_path, scene):
    jaxtex.save(scene, tmp_path / "image.tif")
    for data, name, message in [
        (xr.Dataset(), "result.xlsx", "must end in .nc"),
        (xr.Dataset(), "nowhere/result.nc", "cannot write"),
        (scene * np.nan, "image.png", "missing"),
        (jaxtex.read_image(tmp_path / "image.tif")[:9], "image.tif", "never overwritten"),
    ]:
        with pytest.raises(InputError, match=message):
            jaxtex.save(data, tmp_path / name)


@pytest.mark.parametrize(("attrs", "message"), [({}, "no jaxtex result"), ({"jaxtex_format": 99}, "Upgrade")])
def test_foreign_and_future_files_are_refused(tmp_path, attrs, message):
    xr.Dataset(attrs=attrs).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(InputError, match=message):
        jaxtex.load(tmp_path / "other.nc")


TIMES = [
    {"units": "days since 2000-01-01", "calendar": "360_day"},
    {"units": "hours since 1850-01-01", "calendar": "noleap"},
    {"units": "months since 1960-01-01"},
    {"units": "years since the flood"},
]


def timed(attrs):
    dates = np.array(["2020-01-01", "2020-03-01"], "datetime64[ns]")
    coords = {"time": ("time", [0.0, 1.5], attrs), "start": ("time", dates), "lead": ("time", dates - dates[0])}
    return xr.Dataset({"c2": ("time", [-0.1, -0.2])}, coords, {"jaxtex_format": 1})


@pytest.mark.parametrize("attrs", [*TIMES, {"units": "days since 2000-01-01"}, {"units": "seconds"}])
def test_times_come_back_as_they_were(tmp_path, attrs):
    jaxtex.save(timed(attrs), tmp_path / "result.nc")
    xr.testing.assert_identical(jaxtex.load(tmp_path / "result.nc"), timed(attrs))


@pytest.mark.parametrize("attrs", TIMES)
def test_times_that_the_first_release_saved_are_loaded(tmp_path, attrs):
    timed(attrs).to_netcdf(tmp_path / "result.nc", engine="h5netcdf")
    loaded = jaxtex.load(tmp_path / "result.nc")
    as_dates = ["time"] * (loaded.time.dtype == object)  # where cftime is installed
    xr.testing.assert_identical(loaded.drop_vars(as_dates), timed(attrs).drop_vars(as_dates))


@pytest.mark.parametrize(("step", "units"), [(0.127, "mm"), (0.5, "um"), (2.0, "m"), (1e-4, "nm"), (3.0, "arcsec")])
def test_a_tiff_keeps_any_pixel_size(tmp_path, step, units):
    coords = {dim: (dim, np.arange(9) * size, {"units": units}) for dim, size in (("y", step), ("x", 2 * step))}
    jaxtex.save(xr.DataArray(np.eye(9), coords), tmp_path / "image.tif")
    down, across, read = pixel_steps(jaxtex.read_image(tmp_path / "image.tif"))
    assert (down, across, read.replace("µ", "u")) == (step, 2 * step, units)
