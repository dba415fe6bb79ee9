import numpy as np
import pytest

from benchmarks.flow.paper import best_of, draw_pair, errors, ring_energies
from benchmarks.flow.wavelet_solvers import Solver
from jaxtex import fbm
from jaxtex.inference.lbfgs import Outcome

pytestmark = pytest.mark.usefixtures("float64")
HURST, SIDE = 4 / 3, 32


def test_both_solvers_find_the_same_flow_and_it_is_the_true_one():
    frames, truth = draw_pair(HURST, SIDE, 0)
    solvers = [Solver(form, HURST) for form in ("spectral", "spatial")]
    minima = [solver.solve(frames, 0.1, 300) for solver in solvers]
    spectral, spatial = (np.asarray(solver.flow(found.position)) for solver, found in zip(solvers, minima, strict=True))
    assert [found.outcome for found in minima] == [Outcome.CONVERGED] * 2
    assert float(minima[0].value) == pytest.approx(float(minima[1].value), rel=1e-3)
    assert errors(spectral, spatial)[0] < 0.01
    assert errors(spatial, truth)[0] < 0.1


def test_a_truncated_series_has_no_small_eddies():
    solver = Solver("spatial", HURST)
    found = solver.solve(draw_pair(HURST, SIDE, 0)[0], 0.0, 50, shortest=8).position
    assert np.count_nonzero(found[:8, :8]) >= 63
    assert np.count_nonzero(found) <= 64


def test_errors_and_energies_have_their_known_values():
    still, moving = np.zeros((2, 4, 4)), np.stack([np.full((4, 4), 0.6), np.full((4, 4), 0.8)])
    assert errors(moving, still) == pytest.approx((1, 45))
    wave = np.stack([np.zeros((24, 24)), np.tile(2 * np.sin(2 * np.pi * np.arange(24) / 6), (24, 1))])
    np.testing.assert_allclose(ring_energies(wave, (16, 8, 4, 2)), [0, 1, 0], atol=1e-12)


def test_tuning_stops_at_the_best_setting_and_refuses_an_open_end():
    truth = fbm.simulate(8, 1, vector=True)
    assert best_of(((gain, gain * truth) for gain in (3, 2, 1.1, 0.5, 1)), truth)[0] == 1.1
    with pytest.raises(RuntimeError, match="still falls"):
        best_of(((gain, gain * truth) for gain in (3, 2)), truth)
