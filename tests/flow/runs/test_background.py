import numpy as np
import pytest
from scipy import ndimage

from benchmarks.flow.run_scenes import double_frame, film, pattern, seeded, spots, uniform
from jaxtex.flow.runs.background import at_brightness_of, what_stands_still

SHAPE = (96, 112)
PATTERN = 0.3 * pattern(np.random.default_rng(1), SHAPE)


def particles(count):
    random = np.random.default_rng(0)
    return np.stack([double_frame(random, uniform(0, 0), SHAPE)[0] for _ in range(count)])


@pytest.mark.parametrize("count", [3, 10])
@pytest.mark.parametrize("sign", [1, -1], ids=["bright", "dark"])
def test_a_flickering_pattern_is_found(count, sign):
    tracer = sign * particles(count)
    frames = 100 + tracer + PATTERN * np.linspace(0.8, 1.2, count, dtype=np.float32)[:, None, None]
    frames[1, :30] = np.nan
    still = what_stands_still(frames)
    assert still.share == 1
    assert np.std(frames[0] - at_brightness_of(frames[0], still.image) - tracer[0]) < 0.35 * tracer.std()


@pytest.mark.parametrize("count", [3, 16])
def test_nothing_is_removed_from_clean_frames(count):
    assert what_stands_still(particles(count)).share == 0


@pytest.mark.parametrize(("speed", "count"), [(0, 10), (0.02, 16), (0.1, 10), (0.3, 5), (1, 3)])
def test_slow_particles_are_no_background(speed, count):
    assert what_stands_still(film(np.random.default_rng(0), uniform(speed, 0), SHAPE, count)).share == 0


@pytest.mark.parametrize("speed", [1.5, 8])
def test_coarse_dye_that_has_not_gone_far_is_no_background(speed):
    dye = pattern(np.random.default_rng(0), (96, 200), grain=3)
    changing = [pattern(np.random.default_rng(seed), SHAPE, grain=2) / 2 for seed in (1, 2, 3)]
    frames = [ndimage.shift(dye, (0, -speed * step))[:, :112] + new for step, new in enumerate(changing)]
    assert what_stands_still(frames).share < 0.25


def test_slow_particles_that_twinkle_are_no_background():
    random = np.random.default_rng(0)
    positions, brightness = seeded(random, SHAPE, 0.02)
    frames = [spots(positions, brightness * random.uniform(0.3, 1.7, brightness.shape), SHAPE) for _ in range(4)]
    assert what_stands_still(frames).share == 0


def test_a_straight_reflection_is_found():
    line = np.exp(-((np.arange(96, dtype=np.float32)[:, None] - 40) ** 2) / 4)
    assert (
        np.std((what_stands_still(particles(6) + line * np.float32([0.8, 1.2] * 3)[:, None, None]).image - line)[32:48])
        < 0.08
    )


def test_slow_particles_stay_beside_a_pattern_that_goes():
    slow = film(np.random.default_rng(0), uniform(0.05, 0), SHAPE, 10)
    frames = np.concatenate([particles(10) + PATTERN, slow], axis=2)
    image = what_stands_still(frames).image
    assert np.std((image - np.tile(PATTERN, 2))[:, :96]) < 0.1 * PATTERN.std()
    assert image[:, 144:].std() < 0.2 * slow.std()
