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
        ({"shape": 1}, "each side"),
        ({"tracer": "dye", "smallest_eddy": 0, "hurst": 0}, "folds"),
    ],
)
def test_bad_options(simulated, options, message):
    with pytest.raises(InputError, match=message):
        simulated(**options)
