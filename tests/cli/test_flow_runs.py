import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr

import jaxtex
from benchmarks.flow.run_scenes import double_frame, pattern, uniform
from jaxtex import flow

FIXED = "--smoothing 3 --divergence-free no"
NAMES = " ".join(f"run_{number}{mark}.tif" for number in range(3) for mark in "ab")


@pytest.fixture
def frames(run):
    """Three double frames that move right by 2, 3 and 4 pixels, over a still pattern."""
    random = np.random.default_rng(0)
    still = 0.3 * pattern(random, (96, 112))
    images = np.concatenate([double_frame(random, uniform(speed, 0), (96, 112)) for speed in (2, 3, 4)]) + still
    for name, image in zip([*NAMES.split(), "still.tif"], [*images, still], strict=True):
        jaxtex.save(image, name)
    return images


def test_from_files_to_statistics_as_in_python(run, frames):
    code, _, err = run(f"flow {NAMES} {FIXED} -o run.nc --statistics mean.nc --plot mean.png --spacing 4")
    assert code == 0
    assert "pairing: 3 pairs, the files marked a with those marked b: run_0a.tif → run_0b.tif" in err
    mean = jaxtex.load("mean.nc")
    np.testing.assert_allclose([mean.u.median(), mean.uu.median()], [3, 1], atol=0.05)
    xr.testing.assert_equal(mean, flow.statistics(jaxtex.load("run.nc")))
    in_python = flow.Run(jaxtex.read_pairs("run_*.tif"), smoothing=3, divergence_free=False, spacing=4).estimate()
    xr.testing.assert_equal(jaxtex.load("run.nc"), in_python)
    assert Path("mean.png").stat().st_size > 50_000
    with pytest.raises(jaxtex.InputError, match="never overwritten"):
        jaxtex.save(flow.statistics(in_python), "run_2b.tif")


def test_a_calibration_turns_and_scales_a_run(run, frames):
    corners = [(column, row, 0.002 * row, 0.002 * column) for column in (0, 111) for row in (0, 95)]
    np.savetxt("points.csv", corners, delimiter=",", header="column,row,x,y", comments="")
    code, _, err = run(f"flow {NAMES} {FIXED} --calibration points.csv --dt 0.1 --statistics mean.nc")
    assert code == 0
    assert "calibration: perspective, from 4 points, too few to show a lens, with a residual of" in err
    mean = jaxtex.load("mean.nc")
    np.testing.assert_allclose(
        [mean.u.median(), mean.v.median(), np.sqrt(mean.vv.median())], [0, 0.06, 0.02], atol=1e-3
    )
    assert "never overwritten" in run(f"flow {NAMES} --calibration points.csv --statistics points.csv")[2]


def test_a_background_from_a_file_or_none(run, frames):
    _, out, _ = run(f"flow run_1a.tif run_1b.tif {FIXED} --background still.tif --json")
    assert json.loads(out)["rms_speed"] == pytest.approx(3, abs=0.02)
    assert flow.Run(frames[::2], frames[1::2], background="none").background is None


def test_statistics_resume(run, frames, monkeypatch):
    command, calls, estimate = f"flow {NAMES} {FIXED} --statistics mean.csv --spacing 16", [], flow.estimate

    def out_of_memory_once(*pair, **settings):
        calls.append(pair)
        if len(calls) == 2:
            raise MemoryError
        return estimate(*pair, **settings)

    monkeypatch.setattr(flow, "estimate", out_of_memory_once)
    code, _, err = run(command)
    assert code != 0
    assert "run_1a.tif → run_1b.tif: out of memory" in err
    assert (run(command)[0], len(calls)) == (0, 4)
    assert np.median(np.genfromtxt("mean.csv", delimiter=",", names=True)["u"]) == pytest.approx(3, abs=0.05)


def test_a_cropped_and_thinned_map_stays_in_place(run):
    images = double_frame(np.random.default_rng(0), uniform(1, 0), (110, 120))
    place = rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)
    for name, image in zip("012", [*images, images[0]], strict=True):
        with rasterio.open(f"{name}.tif", "w", "GTiff", 120, 110, 1, "EPSG:32633", place, "float32") as file:
            file.write(image, 1)
    assert run(f"flow 0.tif 1.tif 2.tif {FIXED} --crop 6 10 112 96 --spacing 3 -o run.nc --statistics mean.tif")[0] == 0
    expected = place * rasterio.Affine.translation(6, 10) * rasterio.Affine.scale(3)
    with rasterio.open("mean.tif") as file:
        assert file.transform == expected
    stored = jaxtex.load("run.nc")
    assert tuple(map(float, stored.spatial_ref.GeoTransform.split())) == expected.to_gdal()
    assert stored.pixel_column[0] == 7


def test_an_ensemble_goes_on_past_a_damaged_file(run):
    random = np.random.default_rng(0)
    for number in range(4):
        jaxtex.save(double_frame(random, uniform(2, -1), (64, 64)), f"shot{number}.tif")
    Path("shot2.tif").write_bytes(b"II*\0 cut short")
    code, out, err = run(f"flow shot0.tif shot1.tif shot2.tif shot3.tif --ensemble {FIXED} -o mean.nc --json")
    assert (code, json.loads(out)["pairs"]) == (2, 3)
    assert "1 of 4 pairs failed" in err
    np.testing.assert_allclose(jaxtex.load("mean.nc")[["u", "v"]].median().to_dataarray(), [2, -1], atol=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--statistics run_0a.tif", "never overwritten"),
        ("--background still.tif --statistics still.tif", "never overwritten"),
        ("--mask still.tif -o {name}.nc --statistics still.tif", "never overwritten"),
        ("-o same.nc --statistics same.nc", "same file"),
        ("--background scene.tif", "background is 130 × 200"),
        ("--background mean", "mean: cannot read"),
        ("--crop 100 0 50 50", "112 wide"),
        ("--frames 3", "START:STOP"),
        ("--frames :1 --statistics mean.nc", "two pairs"),
        ("--ensemble --statistics mean.nc", "takes no --statistics"),
    ],
)
def test_bad_input_is_one_line(run, frames, options, message):
    code, out, err = run(f"flow {NAMES} {options}")
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err
