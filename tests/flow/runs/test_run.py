import numpy as np
import pytest
import xarray as xr

from benchmarks.flow.run_scenes import double_frame, pattern, uniform, vortices
from jaxtex import InputError, StatusWarning, flow
from jaxtex.flow.runs.timing import warn_if_alternating, warn_of_repeated_frames

SHAPE = (96, 112)
FIXED = {"smoothing": 3, "divergence_free": False}


def frames_of(motion, count, shape=SHAPE):
    random = np.random.default_rng(0)
    return np.stack([double_frame(random, motion, shape) for _ in range(count)], axis=1)


@pytest.fixture
def calls(monkeypatch):
    seen, estimate = [], flow.estimate

    def noting(*pair, **settings):
        seen.append((settings, result := estimate(*pair, **settings)))
        return result

    monkeypatch.setattr(flow, "estimate", noting)
    return seen


def test_each_frame_loses_its_own_background():
    first, second = frames_of(uniform(3.2, 0), 5)
    stills = [2 * first.std() * pattern(np.random.default_rng(seed), SHAPE) for seed in (1, 2, 3)]
    run = flow.Run(first + stills[0] + stills[1], second + stills[0] + stills[2], **FIXED)
    result = run.estimate()
    np.testing.assert_allclose(result.rms_speed, 3.2, atol=0.05)
    assert np.std(run.background[1] - stills[0] - stills[2]) < 0.3 * first.std()
    assert "removed over 100%" in result.attrs["background"]


def test_three_pairs_choose_the_filter_for_all(calls):
    first, second = frames_of(vortices(48, 1), 4)
    result = flow.Run(first, second, spacing=4).estimate()
    trials = [one.smoothing.item() for settings, one in calls if settings["smoothing"] == "auto"]
    assert (len(trials), len(calls)) == (3, 7)
    np.testing.assert_allclose(result.smoothing, np.median(trials), rtol=0.1)
    assert result.attrs["filter"] == "chosen from pairs 1, 3, 4, and held"
    assert result.u.shape == (4, 24, 28)
    calls.clear()
    assert next(iter(flow.Run(first, second, filter_each_pair=True))).attrs["smoothing_setting"] == "auto"


def test_a_gust_overrules_the_filter_that_calm_pairs_chose():
    frames = frames_of(uniform(2, 0), 5)
    frames[:, 1] = frames_of(vortices(48, 1.5), 1)[:, 0]
    result = flow.Run(*frames).estimate()
    assert result.attrs["filter"] == "chosen from pairs 1, 3, 5, and held"
    assert result.smoothing[1] < 4 < 15 < result.smoothing[0] == result.smoothing[3]
    mean = flow.statistics(result)
    assert mean.kinetic_energy.mean() == pytest.approx(1.5**2 / 4 / 5, rel=0.1)
    assert mean.resolved_wavelength == result.resolved_wavelength.max()


def test_crop_masks_and_labels_equal_single_estimates():
    first, second = frames_of(uniform(2, 1), 2, (110, 120))
    masks = np.zeros(first.shape, bool)
    masks[0, 20:40], masks[1, 50:70] = True, True
    labelled = xr.DataArray(first, {"time": [0.5, 0.75]}, ("time", "y", "x"))
    result = flow.Run(labelled, second, mask=masks, crop=(5, 10, 112, 96), pixel_size=0.5, **FIXED).estimate()
    window = np.s_[:, 10:106, 5:117]
    expected = flow.estimate(first[window], second[window], mask=masks[window], pixel_size=0.5, **FIXED)
    for name in ("u", "valid", "mask"):
        np.testing.assert_array_equal(result[name], expected[name])
    assert (result.x[0], result.y[0], result.time[1], result.u.units) == (2.5, 5, 0.75, "m frame-1")


def test_a_run_resumes_and_leaves_out_a_bad_pair(calls, tmp_path):
    pairs = list(zip(*frames_of(uniform(2, 1), 3), strict=True))
    pairs[1] = pairs[1][0], pairs[1][1][1:]
    stream = iter(flow.Run(pairs, checkpoints=tmp_path / "kept", **FIXED))
    next(stream)
    stream.close()
    with pytest.raises(InputError, match="frames has changed"):
        flow.Run(pairs[::-1], checkpoints=tmp_path / "kept", **FIXED).estimate()
    with pytest.warns(StatusWarning, match="pair 2: The frames differ in size"):
        assert flow.statistics(flow.Run(pairs, checkpoints=tmp_path / "kept", **FIXED)).pairs == 2
    assert len(calls) == 2
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("speeds", [[3.2, 15.8, 3.2], [np.inf, 3, np.inf, 3], [1, 1.3] * 3 + [np.nan, 1.3, 1]])
def test_alternating_speeds_warn(speeds):
    with pytest.warns(StatusWarning, match="alternate"):
        warn_if_alternating(np.array(speeds))


@pytest.mark.parametrize(
    "speeds", [[1, 1.2] * 4, [1, 2, 3, 4], [3, 16], [3, 3, 3, 16, 3, 3], [np.inf] * 4, [np.nan] * 3]
)
def test_other_speeds_do_not(speeds):
    assert not warn_if_alternating(np.array(speeds, float))
    warn_of_repeated_frames(np.array(speeds, float))  # a warning would fail the test


def test_a_repeated_frame_is_named():
    first, second = frames_of(uniform(3.2, 0), 5)
    second[1] = first[1]
    with pytest.warns(StatusWarning, match="No motion shows in pair 2, as when a video repeats"):
        flow.Run(first, second, **FIXED).estimate()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"crop": (0, 0, 200, 20)}, "112 wide"),
        ({"crop": (1, 2)}, "four numbers"),
        ({"background": "median"}, "auto, none"),
        ({"background": np.eye(20)}, "background is 20 × 20"),
        ({"mask": np.zeros((3, *SHAPE))}, "masks have the shape"),
        ({"dt": 0}, "dt must"),
    ],
)
def test_bad_options_fail_at_once(options, message):
    with pytest.raises(InputError, match=message):
        flow.Run(*np.ones((2, 2, *SHAPE)), **options)
