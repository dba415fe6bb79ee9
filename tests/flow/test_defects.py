"""The defects of a laboratory, on frames that share the compilation of the other tests."""

import numpy as np
import pytest
from scipy import ndimage

from jaxtex import StatusWarning, flow
from jaxtex.data.status import Status

ROWS, COLUMNS = np.indices((96, 112))
UNIFORM = {"displacement": 0, "drift": (3.6, -1.3)}


def moved(frame, field):
    """Two frames that `field` carries together."""
    positions = (np.stack([ROWS, COLUMNS]) + share * field[::-1] for share in (0.5, -0.5))
    return [ndimage.map_coordinates(frame, one, mode="mirror") for one in positions]


@pytest.mark.parametrize("options", [{}, {"smoothing": 9, "divergence_free": False}])
@pytest.mark.parametrize(
    ("defect", "limit"),
    [
        ({"pattern": 0.8, "density": 0.02}, 0.1),
        ({"shadow": 0.7}, 0.1),
        ({"jitter": 0.4}, 0.25),
        ({"lost": 0.6, "density": 0.15}, 0.3),
        ({"unpaired": 0.01, "lost": 0.3, "density": 0.15}, 0.3),
    ],
)
def test_defects_do_not_mislead(simulated, error_of, defect, limit, options):
    first, second, truth = simulated(**UNIFORM, **defect)
    result = flow.estimate(first, second, **options)
    assert result.status == 0
    assert result.valid_fraction > 0.8
    assert result.smoothing > 4
    assert error_of(result, truth) < limit


def test_very_sparse_seeding(simulated, error_of):
    first, second, truth = simulated(**UNIFORM, density=0.003, diameter=3, noise=0.04)
    assert error_of(flow.estimate(first, second), truth) < 0.3


@pytest.mark.parametrize("brightness", [0, 3])
def test_an_unmasked_body_is_not_valid_and_does_not_hold_the_flow(simulated, error_of, brightness):
    *frames, truth = simulated(**UNIFORM, body=22)
    distance = np.hypot(ROWS - 47.5, COLUMNS - 55.5)
    result = flow.estimate(*np.where(distance < 22, brightness, frames))
    assert not result.valid.values[distance < 22].any()
    assert result.valid.values[distance > 32].mean() > 0.9
    assert error_of(result, truth) < 0.05


def test_a_pattern_that_hides_the_motion_is_flagged(simulated):
    first, second, _ = simulated(**UNIFORM, pattern=15)
    with pytest.warns(StatusWarning, match="background"):
        result = flow.estimate(first, second)
    assert result.status == Status.STILL_PATTERN
    assert not result.valid.any()


@pytest.mark.parametrize("drift", [(0, 0), (0.3, 0.1)])
def test_fluid_at_rest_is_no_still_pattern(simulated, drift):
    result = flow.estimate(*simulated(displacement=0, drift=drift, lost=0.2, noise=0.05)[:2])
    assert result.status == 0
    assert result.valid_fraction > 0.95


@pytest.mark.parametrize("smoothing", ["auto", 5, 17, 300])
def test_a_linear_flow_keeps_its_vorticity_up_to_the_edges(simulated, smoothing):
    field = np.stack([0.04 * (ROWS - 48), -0.01 * (COLUMNS - 56)])
    result = flow.estimate(*moved(simulated(density=0.1, diameter=3.5)[0], field), smoothing=smoothing)
    for side in np.s_[:8], np.s_[-8:], np.s_[:, :8], np.s_[:, -8:]:
        assert result.vorticity.values[side].mean() == pytest.approx(-0.05, rel=0.15)


def test_calm_fluid_is_smoothed_more_than_a_jet_beside_it(simulated, error_of):
    field = np.stack([2 * np.exp(-(((ROWS - 16) / 6) ** 2)), 0 * ROWS])
    frames = moved(simulated(density=0.1, diameter=3.5, noise=0)[0], field)
    frames += np.random.default_rng(0).normal(0, 0.04, (2, 96, 112))
    local = flow.estimate(*frames)
    even = flow.estimate(*frames, smoothing=float(local.smoothing), divergence_free=bool(local.divergence_free))
    np.testing.assert_allclose(even.local_smoothing, even.smoothing, rtol=1e-6)
    assert local.local_smoothing[60:].mean() > 1.3 * local.local_smoothing[16].mean()
    assert error_of(local, field) < error_of(even, field)


def test_a_weak_and_long_divergence_is_kept(simulated):
    field = np.stack([0.15 * np.sin(COLUMNS / 12), 0.3 * np.sin(COLUMNS / 4)])
    frames = moved(simulated(density=0.1, diameter=3.5, noise=0)[0], field)
    result = flow.estimate(*frames + np.random.default_rng(0).normal(0, 0.06, (2, 96, 112)))
    assert not result.divergence_free
    assert np.sum(result.u * field[0]) / np.sum(field[0] ** 2) == pytest.approx(1, abs=0.15)
