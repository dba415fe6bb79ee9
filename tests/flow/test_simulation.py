import numpy as np
import pytest

from jaxtex import InputError, flow


@pytest.mark.parametrize(("tracer", "limit"), [("particles", 0.25), ("dye", 0.03)])
def test_frames_meet_at_the_midpoint(simulated, tracer, limit):
    first, second, truth = simulated(tracer=tracer, diameter=4, noise=0, drift=(2, -1))
    residual = flow.warp(second, truth / 2) - flow.warp(first, -truth / 2)
    assert residual[8:-8, 8:-8].std() < limit * first.std()
    assert (second - first).std() > 4 * residual[8:-8, 8:-8].std()


def test_flow_has_the_stated_size_and_no_divergence(simulated):
    *_, (u, v) = simulated(drift=(2, -1))
    np.testing.assert_allclose([u.mean(), v.mean(), np.sqrt(u.var() + v.var())], [2, -1, 1.5])
    (_, u_x), (v_y, _) = np.gradient(u), np.gradient(v)
    assert (u_x + v_y)[1:-1, 1:-1].std() < 0.03 * u_x.std()


def test_light_follows_density_and_diameter(simulated):
    first, *_ = simulated(density=0.2, diameter=6, noise=0)
    mean_brightness = np.exp(-2 * np.linspace(-1, 1, 999) ** 2).mean()
    assert first.mean() == pytest.approx(0.2 * mean_brightness * 2 * np.pi * 1.5**2, rel=0.1)


def test_lost_particles_lower_the_correlation(simulated):
    first, second, _ = simulated(displacement=0, lost=0.4, density=0.2)
    assert np.corrcoef(first.ravel(), second.ravel())[0, 1] == pytest.approx(0.6, abs=0.06)


def test_defects_have_their_stated_size_and_change_nothing_else(simulated):
    plain = np.stack(simulated(noise=0)[:2])
    still, other = (
        np.stack(simulated(noise=0, pattern=0.5, seed=n)[:2]) - simulated(noise=0, seed=n)[:2] for n in (0, 1)
    )
    np.testing.assert_allclose(still[0], still[1], atol=1e-12)
    assert still.std() == pytest.approx(0.5 * plain.std())
    assert np.corrcoef(still.ravel(), other.ravel())[0, 1] == pytest.approx(1)
    light = simulated(noise=0, shadow=0.7)[0] / (plain[0] + 0.5)
    np.testing.assert_allclose([light.min(), light.max()], [0.3, 1], atol=0.01)
    assert np.sum(simulated(noise=0, body=20)[0] != plain[0]) == pytest.approx(np.pi * 20**2, rel=0.05)
    added = np.stack(simulated(noise=0, unpaired=0.01)[:2]) - plain
    assert added.max() > 2
    assert abs(np.corrcoef(added.reshape(2, -1))[0, 1]) < 0.1


def test_jitter_lowers_the_correlation(simulated):
    first, second, _ = simulated(displacement=0, jitter=1, diameter=4, noise=0, density=0.2)
    spread = 2 * (1 + 1 / 12)  # the variance of the correlation peak without jitter
    assert np.corrcoef(first.ravel(), second.ravel())[0, 1] == pytest.approx(spread / (spread + 1), abs=0.05)


def test_seed_decides(simulated):
    np.testing.assert_array_equal(simulated(seed=3)[0], simulated(seed=3)[0])
    assert not np.allclose(simulated(seed=3)[2], simulated(seed=4)[2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tracer": "smoke"}, "tracer"),
        ({"density": -1}, "density"),
        ({"drift": 3}, "two numbers"),
        ({"hurst": np.nan}, "hurst"),
        ({"shadow": 2}, "shadow"),
        ({"tracer": "dye", "jitter": 1}, "single particle"),
        ({"shape": 1}, "each side"),
        ({"tracer": "dye", "smallest_eddy": 0, "hurst": 0}, "folds"),
    ],
)
def test_bad_options(simulated, options, message):
    with pytest.raises(InputError, match=message):
        simulated(**options)
