import os
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxtex
from benchmarks.flow import calibration as scene
from jaxtex import InputError, flow
from jaxtex.flow.calibration import Calibration

SHAPE = (96, 112)
FIXED = {"smoothing": 3, "divergence_free": False}


target = partial(scene.target, shape=SHAPE)


def motion(places):
    """Metres a frame: a drift and a turn, whose vorticity is 0.04."""
    return 2e-3 - 1e-3j + 0.02j * places


def photographed(seed=0):
    return scene.photographed(motion, SHAPE, seed)


def map_error(grid, shape=SHAPE, **view):
    truth = scene.seen(grid.x + 1j * grid.y[:, None], shape, **view)
    return abs(truth - (grid.seen_at[1] + 1j * grid.seen_at[0]))[~grid.unseen].max()


def assert_is_the_motion(result, dt=1):
    truth, good = motion(result.x + 1j * result.y) / dt, result.valid.astype(bool)
    error = abs(result.u + 1j * result.v - truth).where(good)
    assert good.sum() > 0.8 * (~result["mask"]).sum()
    assert np.sqrt((error**2).mean() / (abs(truth) ** 2).mean()) < 0.01
    assert (result.x.units, result.u.units) == ("m", "m frame-1" if dt == 1 else "m s-1")


@pytest.mark.parametrize(
    ("view", "dots", "model"),
    [
        ({"distortion": 0}, 2, "perspective, from 4"),
        ({"distortion": 0, "tilt": 0, "turn": 180}, 6, "perspective, from 36"),
        ({}, 3, "perspective and lens"),
        ({"distortion": 0.05, "tilt": -45, "turn": -5}, 6, "perspective and lens"),
    ],
)
def test_the_map_is_that_of_the_camera(view, dots, model):
    grid = Calibration.checked(target(dots=dots, **view)).grid(SHAPE)
    assert grid.attrs["calibration"].startswith(model)
    assert map_error(grid, **view) < 0.01
    assert np.ptp(grid.seen_at[:, ~grid.unseen], axis=1) == pytest.approx((95, 111), abs=1)


def test_rough_points_get_no_lens_and_an_honest_residual():
    grid = Calibration.checked(target(shape=(480, 640), error=0.5, distortion=0)).grid((480, 640))
    assert grid.attrs["calibration"].startswith("perspective,")
    assert grid.attrs["calibration_residual"] == pytest.approx(0.5 * np.sqrt(2), rel=0.2)


def test_ground_control_points_below_a_horizon():
    places = np.array([-4 + 10j, 4 + 10j, -6 + 25j, 7 + 30j, 1 + 16j])
    pixels = 160 + 50j + 300 * (places.real + 5j) / places.imag
    places += 5e5 + 6e6j
    grid = Calibration.checked({"column": pixels.real, "row": pixels.imag, "x": places.real, "y": places.imag})
    grid = grid.grid((240, 320))
    places = grid.x - 5e5 + 1j * (grid.y[:, None] - 6e6)
    truth = 160 + 50j + 300 * (places.real + 5j) / places.imag
    np.testing.assert_allclose(
        grid.seen_at[:, ~grid.unseen], [truth.imag[~grid.unseen], truth.real[~grid.unseen]], 0, 1e-3
    )
    assert 30 < places.imag.max() < 60
    assert grid.unseen.size < 2.1 * 240 * 320
    stripes = grid.frames(np.indices((240, 320))[1] % 2)  # too fine for the near part of the grid, so not aliased
    assert np.nanstd(stripes[places.imag < 10]) < 0.05


def test_a_real_target():
    path = Path(os.environ.get("JAXTEX_DATA", "none"), "flow/vendors/target_points.csv")
    if not path.exists():
        pytest.skip("needs JAXTEX_DATA")
    assert Calibration.checked(path).grid((1024, 1024), (0, 0, 64, 64)).attrs["calibration_residual"] < 0.25


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (target()[[0, 5, 35]], "3 points cannot fix"),
        (target()[[0, 5, 35, 35]], "3 points cannot fix"),
        (target()[:6], "lie on a line"),
        (target(error=0.1)[:6], "lie on a line"),
        (target(error=0.1)[[0, 2, 5, 32]], "line"),
        (target(dots=40)[[0, 1, 40, 41]], "close together"),
        (np.hstack([target()[[0, 5, 30, 35], :2], target()[[0, 5, 35, 30], 2:]]), "no view of a plane"),
        (np.hstack([target()[:, :2], np.roll(target()[:, 2:], 1, 0)]), "no view of a plane"),
        (target() * 2, "outside the frames"),
        (target()[:, :3], "shaped"),
        ({"x": [1]}, "columns column, row"),
    ],
)
def test_points_that_cannot_fix_the_map(points, message):
    with pytest.raises(InputError, match=message):
        flow.estimate(*np.ones((2, *SHAPE)), calibration=points)


def test_a_misplaced_point_is_named():
    points = target(shape=(480, 640))
    points[14, :2] = np.round(points[14, :2] + 9)
    with pytest.warns(UserWarning, match=f"column {points[14, 0]:g}, row {points[14, 1]:g} is missed"):
        Calibration.checked(points).grid((480, 640), (0, 0, 64, 64))


def test_masks_and_missing_pixels_follow_the_frames():
    grid = Calibration.checked(target()).grid(SHAPE)
    rows, columns = np.indices(SHAPE)
    plane = grid.frames(np.where(columns < 30, np.nan, rows + 2.0 * columns))
    np.testing.assert_array_equal(np.isnan(plane), grid.unseen | (grid.seen_at[1] < 30))
    np.testing.assert_array_equal(np.isnan(plane), grid.mask(columns < 30))
    assert np.nanmedian(abs(plane - grid.seen_at[0] - 2 * grid.seen_at[1])) < 1e-3


@pytest.mark.parametrize(
    "text",
    [
        "column,row,x,y\n1,2.5,0.25,-0.5\n",
        "\ufeffTarget 3\r\n\r\nName;Y (mm);X (mm);Row;Column\r\nA;-500;250;2,5;1\r\n;;;;\r\n",
        "# col row x_cm y_cm\n1 2.5 25 -50\n",
    ],
)
def test_tables_as_people_save_them(text, tmp_path):
    (tmp_path / "points.csv").write_text(text, "utf-8")
    assert Calibration.checked(tmp_path / "points.csv").points == ((1, 2.5, 0.25, -0.5),)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3,4\n", "titles column, row"),
        ("column,row,x,y\n1,2,,4\n", "line 2 has no number for its x"),
        ("column,row,x,y\npx,px,mm,mm\n1,2,3,4\n", "unit mm"),
    ],
)
def test_bad_tables(text, message, tmp_path):
    (tmp_path / "points.csv").write_text(text)
    with pytest.raises(InputError, match=rf"points\.csv: .*{message}"):
        Calibration.checked(tmp_path / "points.csv")


def test_a_flow_seen_off_axis_through_a_lens(tmp_path):
    result = flow.estimate(*photographed(), calibration=target(), dt=0.5, uncertainty=True, realisations=2, **FIXED)
    assert_is_the_motion(result, dt=0.5)
    assert result.vorticity.where(result.valid).mean() == pytest.approx(0.08, rel=0.03)
    assert 1e-6 < result.v_sd.where(result.valid).median() < 1e-4
    assert 1e-4 < result.vorticity_sd.where(result.valid).median() < 0.01
    assert 1e-6 < abs(result.u_realisations - result.u).where(result.valid).median() < 1e-4
    thinned = result.isel(y=slice(0, None, 9), x=slice(0, None, 9))
    jaxtex.save(thinned, tmp_path / "flow.vec")
    x, y, u, v, valid = np.loadtxt(tmp_path / "flow.vec").T
    assert np.median(abs(u + 1j * v - motion(x + 1j * y) / 0.5)[valid == 1]) < 4e-5
    jaxtex.save(thinned, tmp_path / "flow.nc")
    xr.testing.assert_allclose(jaxtex.load(tmp_path / "flow.nc"), thinned)
    with pytest.raises(InputError, match="Leave pixel_size"):
        flow.estimate(*photographed(), calibration=target(), pixel_size=1)


def test_runs_and_ensembles_are_calibrated():
    pairs = [photographed(seed) for seed in range(2)]
    assert_is_the_motion(mean := flow.statistics(flow.Run(pairs, calibration=target(), spacing=2, **FIXED)))
    assert (mean.uu.units, mean.k.units) == ("m2 frame-2", "rad m-1")
    assert_is_the_motion(flow.ensemble(pairs, calibration=target(), **FIXED))
