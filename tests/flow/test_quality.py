import numpy as np
import pytest
from scipy import ndimage

from jaxtex import InputError, StatusWarning, flow
from jaxtex.data.status import Status
from jaxtex.flow import pair
from jaxtex.flow.solvers import Effort

ROWS, COLUMNS = np.indices((96, 112))


def test_masked_pixels_are_ignored_and_their_error_bars_grow(simulated, error_of):
    first, second, truth = simulated()
    mask = np.hypot(ROWS - 48, COLUMNS - 56) < 16
    result = flow.estimate(first, second, mask=mask, uncertainty=True)
    np.testing.assert_array_equal(flow.estimate(np.where(mask, 1e9, first), second, mask=255 * mask).u, result.u)
    np.testing.assert_array_equal(result["mask"], mask)
    assert not result.valid.values[mask].any()
    assert result.valid.values[~mask].mean() > 0.95
    assert error_of(result, truth) < 0.15
    assert result.u_sd[48, 56] > 5 * result.u_sd.median()
    assert np.mean((abs(result.u - truth[0]) < 2 * result.u_sd).values[mask]) > 0.85


def test_scattered_missing_pixels(simulated, error_of):
    *frames, truth = simulated()
    missing = np.random.default_rng(0).random((2, 96, 112)) < 0.05
    result = flow.estimate(*np.where(missing, [[[np.nan]], [[np.inf]]], frames))
    assert not result.valid.values[missing.any(0)].any()
    assert result.valid_fraction > 0.75
    assert error_of(result, truth) < 0.16


def test_vectors_that_leave_the_frame_are_not_valid(simulated):
    result = flow.estimate(*simulated(displacement=0, drift=(10, 0))[:2])
    np.testing.assert_array_equal(result.valid, (COLUMNS >= 5) & (COLUMNS < 107))


@pytest.mark.parametrize("noise", [0, 0.01])
def test_unseeded_area_is_not_valid(simulated, noise):
    *frames, _ = simulated(noise=0)
    result = flow.estimate(*np.where(COLUMNS < 70, frames, 0) + np.random.default_rng(0).normal(0, noise, (2, 96, 112)))
    assert result.valid[:, :60].mean() > 0.95
    assert result.valid[:, 78:].mean() < 0.01


def test_unmatched_area_is_not_valid(simulated):
    first, second, _ = simulated()
    with pytest.warns(StatusWarning, match="unmatched"):
        result = flow.estimate(first, np.where(COLUMNS < 56, second, second[::-1]))
    assert result.valid[:, :44].mean() > 0.9
    assert result.valid[:, 68:].mean() < 0.05


@pytest.mark.parametrize("options", [{}, {"smoothing": 1, "divergence_free": False}])
@pytest.mark.parametrize(
    "tracer", [{}, {"density": 0.01}, {"tracer": "dye"}, {"tracer": "dye", "diameter": 12, "noise": 0}]
)
def test_unrelated_frames_are_flagged(simulated, tracer, options):
    with pytest.warns(StatusWarning, match="unrelated"):
        result = flow.estimate(simulated(seed=1, **tracer)[0], simulated(seed=2, **tracer)[0], **options)
    assert result.status == Status.UNMATCHED
    assert result.valid_fraction < 0.05


def test_motion_out_of_reach_is_flagged(simulated):
    with pytest.warns(StatusWarning, match="out of reach"):
        result = flow.estimate(*simulated(displacement=0, drift=(45, 0))[:2], uncertainty=True)
    assert not result.valid.any()
    assert result.u_sd.isnull().all()


def test_stripes_support_no_vector():
    profile = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(size=300), 1.5)
    with pytest.warns(StatusWarning, match="little_data"):
        assert not flow.estimate(profile[ROWS + COLUMNS + 2], profile[ROWS + COLUMNS]).valid.any()


def test_unfinished_fit_is_flagged(simulated, monkeypatch):
    monkeypatch.setattr(pair, "_FINAL_EFFORT", Effort(steps=1, tolerance=0, iterations=7))
    with pytest.warns(StatusWarning, match="fit_unfinished"):
        flow.estimate(*simulated()[:2], smoothing=1.2, divergence_free=True)


def test_identical_frames_do_not_move(simulated):
    first, *_ = simulated()
    result = flow.estimate(first, first, uncertainty=True)
    assert result.valid.all()
    assert result.rms_speed < 1e-4
    assert result.u_sd.max() < 1e-3


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (np.eye(32), np.eye(33), "differ in size: 32 × 32 and 33 × 33"),
        (np.eye(15, 200), np.eye(15, 200), "too small"),
        (np.eye(32), np.full((32, 32), 0.1), "blank"),
        (np.full((32, 32), np.nan), np.eye(32), "Fewer than 256 pixels"),
    ],
)
def test_unusable_pair_raises(first, second, message):
    with pytest.raises(InputError, match=message):
        flow.estimate(first, second)


def test_bad_pairs_do_not_stop_a_batch(simulated):
    first, second, _ = simulated()
    with pytest.warns(StatusWarning, match="2 of 3 pairs"):
        result = flow.estimate([0 * first, first, np.nan * first], [second] * 3, uncertainty=True)
    assert result.status.values.tolist() == [Status.FLAT, 0, Status.MISSING]
    assert result.u_sd.isnull().all(["y", "x"]).values.tolist() == [True, False, True]
    assert result.valid.any(["y", "x"]).values.tolist() == [False, True, False]
