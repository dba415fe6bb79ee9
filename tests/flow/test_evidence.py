"""The smoothing that the evidence chooses, on frames that jaxtex did not draw."""

import itertools

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.flow.run_scenes import double_frame, on_pixels
from jaxtex import flow
from jaxtex.flow import evidence

SHAPE = (96, 112)
ROWS, COLUMNS = np.indices(SHAPE)


def measured(field, **options):
    result = flow.estimate(*double_frame(np.random.default_rng(0), field, SHAPE, **options))
    assert result.status == 0
    return result, on_pixels(field, SHAPE)


def texture(seed, width):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=SHAPE), width, mode="wrap")
    return values / values.std()


def test_the_cascade_equals_a_sum_over_all_lengths():
    scores = np.random.default_rng(0).normal(0, 2, (4, 1, 1, 2)).astype(np.float32)
    changes = evidence._DRIFT * (abs(np.subtract.outer(range(4), range(4))) == 1) + evidence._JUMP / 4
    changes += np.diag(1 - changes.sum(1))
    joint = np.zeros((4, 4))
    for whole, left, right in itertools.product(range(4), repeat=3):
        likelihood = np.exp(scores[left, 0, 0, 0] + scores[right, 0, 0, 1])
        joint[left, right] += changes[whole, left] * changes[whole, right] * likelihood
    expected = np.stack([joint.sum(1), joint.sum(0)], 1) / joint.sum()
    np.testing.assert_allclose(evidence._cascade(scores)[:, 0, 0], expected, rtol=1e-4)


def test_a_lone_vortex_is_kept_and_its_surroundings_stay_calm():
    def vortex(x, y):
        square = (x - 30) ** 2 + (y - 48) ** 2 + 1e-9
        spin = -6.3 * np.expm1(-square / 64) / square
        return np.stack([2 - spin * (y - 48), spin * (x - 30)])

    result, _ = measured(vortex, lost=0.1)
    assert result.vorticity[48, 30] > 0.6 * 2 * 6.3 / 64
    assert result.local_smoothing[48, 95] > 1.5 * result.local_smoothing[48, 30]


@pytest.mark.parametrize(("component", "wavelength"), [(0, 12), (1, 16)])
def test_short_waves_of_shear_and_of_sound_are_kept(component, wavelength):
    def wave(x, y):
        return np.roll([0.6 * np.sin(2 * np.pi * y / wavelength), 0 * x], component, 0) + 1

    result, truth = measured(wave)
    assert np.sum((np.stack([result.u, result.v]) - 1) * (truth - 1)) > 0.55 * np.sum((truth - 1) ** 2)
    assert result.divergence_free == (component == 0)
    assert result.resolved_wavelength < 1.3 * wavelength


def test_clean_particles_in_a_slow_wave_are_no_still_pattern():
    result, _ = measured(lambda x, y: np.stack([0 * x, np.sin(x / 25)]), density=0.1, noise=0)
    assert result.valid_fraction > 0.95


@pytest.mark.parametrize("kind", ["changing", "under grain"])
def test_coarse_textures_show_no_false_eddies(error_of, kind):
    first = texture(0, 3)
    frames = np.stack([first, np.roll(first, 3, 1)])
    frames += [0.5 * texture(seed, 3 if kind == "changing" else 0.8) for seed in (1, 2)]
    result = flow.estimate(*frames + np.random.default_rng(3).normal(0, 0.03, frames.shape))
    assert result.status == 0
    assert result.valid_fraction > 0.8
    assert result.smoothing > 12
    assert error_of(result, np.stack([3 + 0 * ROWS, 0 * ROWS])) < 0.5


def test_a_checkerboard_takes_its_nearest_match(error_of):
    bump = 1.5 * np.exp(-((COLUMNS - 56) ** 2 + (ROWS - 48) ** 2) / 800)
    frames = [np.sin(np.pi * (COLUMNS + half * bump) / 5) * np.sin(np.pi * ROWS / 5) for half in (0.5, -0.5)]
    result = flow.estimate(*np.tanh(2 * np.array(frames)) + np.random.default_rng(0).normal(0, 0.02, (2, *SHAPE)))
    assert error_of(result, np.stack([bump, 0 * bump])) < 0.05
