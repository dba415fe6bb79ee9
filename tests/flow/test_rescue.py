import numpy as np
import pytest
from scipy import signal

from jaxtex.flow import cleaning, filters, rescue


def test_correlations_equal_scipy():
    first, second = frames = np.random.default_rng(0).normal(size=(2, 24, 24)).astype(np.float32)
    expected = signal.correlate2d(second[4:20, 4:20], first[8:16, 8:16], "valid")
    energies = np.sqrt(filters.pooled(frames**2, 8).prod(0))
    scale = energies[1, 1] + rescue.FAINT * energies.mean()
    np.testing.assert_allclose(rescue.correlations(frames, 8)[1, 1], expected / scale, atol=1e-5)


@pytest.mark.parametrize(("drift", "still"), [((5.3, -2.6), 0), ((5.3, -2.6), 1.2), ((0.4, 0), 0)])
def test_peaks_find_the_moving_particles(simulated, drift, still):
    frames = np.float32(simulated(displacement=0, drift=drift)[:2] + still * simulated(seed=1)[0])
    shift, height = rescue.peaks(rescue.correlations(rescue.features(frames, np.ones((96, 112), "f4"))))
    assert np.mean(height > 0) > 0.6
    np.testing.assert_allclose(np.median(shift, (1, 2)), drift, atol=0.2)


def test_interpolated_cells_keep_a_slope():
    ramp = np.add.outer(np.arange(16.0), 3 * np.arange(24.0))
    np.testing.assert_allclose(filters.interpolated(filters.pooled(ramp) / 16)[2:-2, 2:-2], ramp[2:-2, 2:-2])


@pytest.mark.parametrize("options", [{}, {"density": 0.003, "noise": 0}, {"density": 0.01}, {"tracer": "dye"}])
def test_gaps_between_particles_are_no_holes(simulated, options):
    assert cleaning.holes(np.stack(simulated(**options)[:2])).mean() < 0.02
