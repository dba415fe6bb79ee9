import numpy as np
import pytest
import xarray as xr

import jaxtex
from benchmarks.flow.run_scenes import double_frame, film, pattern, uniform, vortices
from jaxtex import InputError, StatusWarning, flow
from jaxtex.data.status import Status
from jaxtex.flow.runs.timing import retimed, warn_if_alternating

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
    assert result.smoothing[1] < 4 < 15 < result.smoothing[[0, 2, 3, 4]].min()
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


@pytest.mark.filterwarnings("ignore::jaxtex.errors.StatusWarning")
@pytest.mark.parametrize(
    ("speeds", "odd"),
    [
        ([0, 0.02, 3, 3, 0.05, 3], [0, 1, 4]),
        ([2, 2, 0, 4, 2, 4], [2, 3]),
        ([2] + [0] * 12 + [2], list(range(1, 13))),
        ([0.01, 0.03, 0.02] * 4, []),
        ([0] * 3, []),
        (list(3 * 0.6 ** np.arange(14)), []),
        ([np.nan, 0.5, 15, 0.5], []),
    ],
)
def test_a_repeated_frame_is_told_from_a_slow_flow(speeds, odd):
    results = [
        xr.Dataset({"rms_speed": ("pair", [speed / 4]), "status": ("pair", [0])}, attrs={"dt": 4}) for speed in speeds
    ]
    assert np.flatnonzero([one.status.item() for one in retimed(results, np.ones(len(speeds)))]).tolist() == odd


def test_lost_and_repeated_frames_invent_no_turbulence(tmp_path):
    frames = film(np.random.default_rng(0), uniform(2, 1), SHAPE, 6)
    for number, shown in ((1, 0), (2, 1), (4, 3), (5, 3), (6, 4)):
        np.save(tmp_path / f"frame_{number}.npy", frames[shown])
    with pytest.warns(UserWarning, match=r"gap.*frame_2\.npy → .*frame_4\.npy"):
        pairs = jaxtex.read_pairs(tmp_path)
    with pytest.warns(StatusWarning, match="odd_step"), pytest.warns(StatusWarning, match="No motion shows in pair 3,"):
        result = flow.Run(pairs, background="none", **FIXED).estimate()
    assert (result.status == Status.ODD_STEP).values.tolist() == [False, True, True, False]
    mean = flow.statistics(result)
    assert (mean.pairs, mean.u.median(), mean.uu.median()) == pytest.approx((2, 2, 0), abs=0.02)
    assert len(pairs.evenly_timed()) == 3


def test_a_known_step_is_scaled(tmp_path):
    frames = film(np.random.default_rng(0), uniform(2, 1), SHAPE, 4)[[0, 1, 3]]
    xr.DataArray(frames, {"time": [0, 0.1, 0.3]}, ("time", "y", "x")).to_netcdf(tmp_path / "film.nc")
    with pytest.warns(UserWarning, match="step is 2 times the usual"):
        result = flow.Run(jaxtex.read_pairs(tmp_path / "film.nc"), dt=0.1, **FIXED).estimate()
    np.testing.assert_allclose(result.u.median(("y", "x")), 20, atol=0.2)
    np.testing.assert_allclose([result.rms_speed / np.sqrt(500), result.time_step], [[1, 1], [1, 2]], atol=0.01)
    assert not result.status.any()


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
