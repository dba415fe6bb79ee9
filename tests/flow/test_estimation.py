import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import jaxtex
from jaxtex import InputError, flow
from jaxtex.flow import pair
from jaxtex.flow.solvers import Effort

FIXED = {"smoothing": 1.5, "divergence_free": True}


@pytest.mark.parametrize(
    ("options", "limit"),
    [({}, 0.14), ({"density": 0.2}, 0.1), ({"noise": 0.1}, 0.3), ({"tracer": "dye"}, 0.08), ({"drift": (-7, 7)}, 0.14)],
)
def test_recovers_the_flow(simulated, error_of, options, limit):
    first, second, truth = simulated(seed=5, **options)
    result = flow.estimate(first, second)
    assert error_of(result, truth) < limit
    assert result.valid_fraction > 0.8
    assert result.status == 0


@pytest.mark.parametrize("drift", [(12, 0), (-8.3, 8.6), (0, 0.02)])
def test_uniform_shift_of_up_to_an_eighth(simulated, error_of, drift):
    first, second, truth = simulated(displacement=0, drift=drift)
    result = flow.estimate(first, second)
    assert error_of(result, truth) < 0.025
    assert result.smoothing > 4


def test_choices_follow_the_flow(simulated, error_of):
    first, second, truth = simulated()
    chosen = flow.estimate(first, second)
    assert chosen.divergence_free
    errors = [error_of(flow.estimate(first, second, **FIXED | {"smoothing": one}), truth) for one in (0.9, 1.4, 2, 4)]
    assert error_of(chosen, truth) < 1.15 * min(errors)

    sources = np.stack([np.sin(np.indices(first.shape)[1] / 6), 0 * first])
    frames = [flow.warp(first, share * sources) for share in (0.5, -0.5)]
    for options in {}, {"smoothing": 2}:
        chosen = flow.estimate(*frames, **options)
        assert not chosen.divergence_free
        assert error_of(chosen, sources) < 0.06
    assert chosen.smoothing == 2
    np.testing.assert_allclose(chosen.divergence[8:-8, 8:-8], np.gradient(chosen.u, axis=1)[8:-8, 8:-8], atol=0.03)


def test_both_solvers_reach_the_same_flow(simulated, monkeypatch):
    monkeypatch.setattr(pair, "_FINAL_EFFORT", Effort(steps=60, tolerance=1e-4, iterations=20))
    first, second, _ = simulated((32, 32), displacement=0.7, density=0.1)
    newton, descent = (flow.estimate(first, second, solver=name, **FIXED) for name in ("gauss-newton", "lbfgs"))
    # At the borders both creep on for long, as they fill the padding.
    assert np.hypot(descent.u - newton.u, descent.v - newton.v)[8:-8, 8:-8].mean() < 0.002
    assert descent.rms_speed > 0.5


def test_a_lower_hurst_exponent_lets_more_detail_through(simulated):
    first, second, _ = simulated(noise=0.1)
    rough, smooth = (
        flow.estimate(first, second, hurst=hurst, **FIXED).vorticity.diff("x", 2).std() for hurst in (0, 2)
    )
    assert rough > 2 * smooth


def test_swapping_the_frames_reverses_the_flow(simulated):
    first, second, _ = simulated()
    forth, back = flow.estimate(first, second, **FIXED), flow.estimate(second, first, **FIXED)
    np.testing.assert_allclose(back.u, -forth.u, atol=2e-3)


def test_vorticity_and_units(simulated):
    first, second, _ = simulated()
    plain = flow.estimate(first, second, **FIXED)
    curl = plain.v.differentiate("x") - plain.u.differentiate("y")
    assert (plain.vorticity - curl).std() < 0.06 * curl.std()
    scaled = flow.estimate(first, second, dt=0.01, pixel_size=2e-4, **FIXED)
    for name, factor, units in (
        ("v", 0.02, "m s-1"),
        ("rms_speed", 0.02, "m s-1"),
        ("vorticity", 100, "s-1"),
        ("x", 2e-4, "m"),
    ):
        np.testing.assert_allclose(scaled[name], factor * plain[name].values, rtol=1e-5)
        assert scaled[name].units == units


def test_anchor_in_the_first_frame(simulated, error_of):
    first, second, truth = simulated(drift=(9, 0))
    midpoints = pixels = np.indices(first.shape)
    for _ in range(20):
        from_first = np.stack([ndimage.map_coordinates(part, midpoints, mode="nearest") for part in truth])
        midpoints = pixels + from_first[::-1] / 2
    result = flow.estimate(first, second, anchor="first", **FIXED)
    assert result.anchor == "first"
    assert error_of(result, from_first) < 0.14 < 0.5 < error_of(result, truth)
    assert result.valid[8:-8, 2:8].all()
    assert not result.valid[:, -4:].any()


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: 1e-30 * frame,
        lambda frame: 1e300 * frame,
        lambda frame: 1e9 + frame,
        lambda frame: np.round(2000 * frame + 100).astype(np.uint16),
    ],
)
def test_scale_offset_and_type_do_not_matter(simulated, change):
    first, second, _ = simulated()
    expected = flow.estimate(first, second, **FIXED)
    assert abs(flow.estimate(change(first), change(second), **FIXED).u - expected.u).mean() < 1e-3


def test_uneven_light_and_hot_pixels(simulated, error_of):
    first, second, truth = simulated()
    clean = error_of(flow.estimate(first, second), truth)
    down, across = np.indices(first.shape) / 100
    lit = second * (0.5 + across) + 0.2 * down
    lit[40, 50] = 1e6
    assert error_of(flow.estimate(first, lit), truth) < 1.1 * clean


def test_large_motion_over_a_still_glow(simulated, error_of):
    first, second, truth = simulated(drift=(10, -4), displacement=0.5)
    down, across = np.indices(first.shape)
    glow = np.exp(-((down - 40) ** 2 + (across - 60) ** 2) / 1500)
    result = flow.estimate(first + glow, second + glow)
    assert result.valid_fraction > 0.8
    assert error_of(result, truth) < 0.1


def test_a_given_background_is_subtracted(simulated):
    frames = np.round(1000 * np.stack(simulated()[:2]) + 100).astype(np.uint16)
    still = np.random.default_rng(0).integers(200, 3000, frames.shape, np.uint16)
    expected = flow.estimate(*frames, **FIXED).u
    for added, given in (still, still + 150), (still, tuple(still)), (still[0], still[0]):
        assert abs(flow.estimate(*frames + added, background=given, **FIXED).u - expected).max() < 0.01


def test_robust_loss_discounts_unmatched_spots(simulated, error_of):
    first, second, truth = simulated()
    spots = 20 * ndimage.gaussian_filter(1.0 * (np.random.default_rng(0).random(first.shape) < 0.002), 1.2)
    robust, quadratic = (
        error_of(flow.estimate(first, second + spots, robust=on, **FIXED), truth) for on in (True, False)
    )
    assert robust < 0.7 * quadratic


@pytest.mark.parametrize("options", [{}, {"noise": 0.1}, {"tracer": "dye"}])
def test_error_bars_have_the_size_of_the_errors(simulated, options):
    first, second, truth = simulated(**options)
    curl = np.gradient(truth[1], axis=1) - np.gradient(truth[0], axis=0)
    for fixed in {}, {"smoothing": 4}:  # the bars of a given smoothing take in what it erases
        result = flow.estimate(first, second, uncertainty=True, **fixed)
        for name, true in ("u", truth[0]), ("v", truth[1]), ("vorticity", curl):
            assert 0.55 < np.sqrt((((result[name] - true) / result[f"{name}_sd"]) ** 2).mean()) < 1.5
    assert result.divergence_sd.max() < 1e-6


def test_realisations_scatter_as_the_error_bars_say(simulated, tmp_path):
    first, second, _ = simulated()
    result = flow.estimate(first, second, uncertainty=True, realisations=20, dt=0.5)
    assert result.v_realisations.dims == ("realisation", "y", "x")
    scores = (result.v_realisations - result.v) / result.v_sd
    assert scores.std() == pytest.approx(1, abs=0.15)
    assert scores.mean("realisation").std() == pytest.approx(20**-0.5, rel=0.25)
    assert result.v_realisations.diff("x", 2).std() > 1.05 * result.v.diff("x", 2).std()
    for suffix in "nc", "txt", "flo", "vtk":
        jaxtex.save(result, tmp_path / f"flow.{suffix}")
    xr.testing.assert_identical(jaxtex.load(tmp_path / "flow.nc"), result)

    with pytest.warns(jaxtex.StatusWarning, match="flat"):
        batch = flow.estimate([first, first, 0 * first], [second] * 3, realisations=1, dt=0.5).u_realisations[0]
    np.testing.assert_array_equal(batch[0], result.u_realisations[0])
    assert (batch[0] != batch[1]).any()
    assert batch[2].isnull().all()


def test_batches_keep_labels_and_survive_saving(simulated, tmp_path):
    first, second, _ = simulated()
    coords = {"time": [10, 20], "y": 500.0 - 2 * np.arange(96), "x": 2.0 * np.arange(112)}
    frames = xr.DataArray([first, second], coords, attrs={"crs": "EPSG:32633"})
    result = flow.estimate(frames, frames[::-1].transpose("x", "time", "y"), **FIXED)
    assert result.u.dims == ("time", "y", "x")
    assert result.crs == "EPSG:32633"
    np.testing.assert_array_equal(result.y, coords["y"])
    np.testing.assert_array_equal(result.u.sel(time=20), flow.estimate(second, first, **FIXED).u)
    jaxtex.save(result, tmp_path / "flow.nc")
    xr.testing.assert_identical(jaxtex.load(tmp_path / "flow.nc"), result)
    with pytest.raises(InputError, match="different grids"):
        flow.estimate(frames, frames.assign_coords(x=frames.x + 2))


def test_nearby_sizes_and_other_settings_share_the_compilation(simulated, compilations):
    first, second, _ = simulated()
    flow.estimate(first, second)
    compilations.clear()
    flow.estimate(first[:91, :107], second[:91, :107], hurst=1, robust=False)
    flow.estimate(np.float32([first] * 3), np.float32([second] * 3), **FIXED)
    assert not compilations


def test_narrow_frames(simulated, error_of):
    first, second, truth = simulated((17, 150), displacement=0.5, drift=(2, 0), density=0.1)
    result = flow.estimate(first, second)
    assert result.valid_fraction > 0.9
    assert error_of(result, truth) < 0.15


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smoothing": "best"}, "smoothing"),
        ({"smoothing": 0}, "smoothing"),
        ({"divergence_free": "no"}, "True or False, or auto"),
        ({"uncertainty": "yes"}, "True or False"),
        ({"realisations": -1}, "realisations"),
        ({"realisations": 10**7}, "8 GB"),
        ({"anchor": "second"}, "midpoint, first"),
        ({"dt": -1}, "dt"),
        ({"pixel_size": np.nan}, "pixel_size"),
        ({"hurst": 9}, "hurst"),
        ({"solver": "adam"}, "lbfgs"),
        ({"mask": np.zeros((32, 31))}, "mask is 32 × 31"),
        ({"background": np.zeros((3, 32, 32))}, "background is 3 × 32 × 32"),
        ({"background": (np.eye(32), np.eye(31))}, "background is 31 × 31"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        flow.estimate(np.eye(32), np.eye(32), **options)


@pytest.mark.skipif("JAXTEX_DATA" not in os.environ, reason="needs the pairs of Cai et al.")
@pytest.mark.parametrize(("name", "limit"), [("DNS", 0.058), ("JHTDB", 0.102), ("SQG", 0.069), ("backstep", 0.035)])
def test_published_pairs(name, limit):
    truth, first, second = sorted((Path(os.environ["JAXTEX_DATA"]) / "flow").glob(f"{name}_*"))
    result = flow.estimate(jaxtex.read_image(first), jaxtex.read_image(second))
    errors = np.stack([result.u, result.v], -1) - np.fromfile(truth, "<f4")[3:].reshape(256, 256, 2)
    assert np.sqrt(2 * np.mean(errors[8:-8, 8:-8] ** 2)) <= limit
