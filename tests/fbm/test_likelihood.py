from functools import partial

import jax
import numpy as np
import pytest
from jax.test_util import check_grads

from benchmarks.fbm.fields import crop, holes
from jaxtex import fbm
from jaxtex.fbm.likelihood import PARAMETERS, PRIOR_MEAN, PRIOR_SD, density, expected_power
from jaxtex.fbm.rings import WAVENUMBERS

pytestmark = pytest.mark.usefixtures("float64")
statistics = jax.jit(partial(fbm.statistics, blur=0))


@pytest.fixture
def image():
    rng = np.random.default_rng(0)
    return 3 * crop(64, 0.6, rng) + rng.normal(0, 0.3, (64, 64))


@pytest.fixture
def stats(float64, image):
    return statistics(image)


def test_the_model_is_the_mean_of_the_periodogram_despite_holes():
    rng = np.random.default_rng(1)
    mask = holes((64, 64), 0.3, (1, 6), rng)
    ratios = []
    for _ in range(60):
        stats = statistics(np.where(mask, np.nan, crop(64, 0.4, rng) + rng.normal(0, 0.2, (64, 64))))
        ratios.append(stats.power / expected_power(0.4, 1 / stats.scale, 0.2 / stats.scale, stats, False))
    ratios, counts = np.array(ratios)[:, stats.counts > 0], stats.counts[stats.counts > 0]
    assert len(counts) > 12
    errors = (np.mean(ratios, 0) - 1) / np.sqrt(np.var(ratios, 0) / 60)
    assert abs(errors).max() < 4
    assert 0.4 < np.mean(np.var(ratios, 0) * counts) < 1.1  # the counts promise no more than the bins hold


def test_tiles_count_each_pixel_about_once():
    image = np.random.default_rng(2).normal(size=(20, 700))
    assert 0.6 * image.size < 2 * statistics(image).counts.sum() < image.size


@pytest.mark.parametrize("hurst", [0.7, 1.5])
def test_aliases_match_a_long_sum(hurst):
    shifts, k = 2 * np.pi * np.arange(-300, 301), WAVENUMBERS[5]
    waves = k * np.exp(1j * (np.arange(4) + 0.5) * np.pi / 16)
    sums = [(abs(wave + shifts[:, None] + 1j * shifts) ** (-2 * hurst - 2)).sum() for wave in waves]
    law, with_aliases = (density(np.array(hurst), 0, aliased=aliased)[5] for aliased in (False, True))
    assert float(with_aliases - law) == pytest.approx(np.mean(sums) - float(law), rel=0.02)


def test_the_quadrature_matches_a_plain_grid(image):
    found, stats = fbm.fit(image, blur=0), statistics(image)
    means, sds = (np.array([getattr(found, name + end) for name in PARAMETERS]) for end in ("", "_sd"))
    axes = [np.linspace(max(mean - 5 * sd, 0), mean + 5 * sd, 30) for mean, sd in zip(means, sds, strict=True)]
    points = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3) + 1e-9
    log_density = jax.jit(jax.vmap(lambda point: fbm.log_likelihood(*point, stats)))(points) - np.log(points[:, 1])
    log_density -= ((points[:, 0] - PRIOR_MEAN[0]) / PRIOR_SD[0]) ** 2 / 2
    weights = np.exp(log_density - log_density.max())
    mean = np.average(points, 0, weights)
    assert (abs(means - mean) < 0.1 * sds).all()
    np.testing.assert_allclose(sds, np.sqrt(np.average((points - mean) ** 2, 0, weights)), rtol=0.06)


def test_gradients_match_finite_differences(stats):
    def of_parameters(*parameters):
        return fbm.log_likelihood(*parameters, stats, aliased=True)

    check_grads(jax.jit(of_parameters), (0.6, 3.0, 0.3), order=1, modes=["rev"], eps=1e-6)


def test_failure_is_a_value(stats):
    assert fbm.log_likelihood(4.5, 3.0, 0.3, stats) == -np.inf
    assert fbm.log_likelihood(0.0, 3.0, 0.3, stats, aliased=True) == -np.inf
    assert np.isnan(fbm.log_likelihood(0.5, 3.0, 0.3, statistics(np.ones((64, 64)))))


def test_float32_agrees_and_is_differentiable_in_the_pixels():
    image = crop(64, 0.6, np.random.default_rng(3))
    image[3, 4] = np.nan
    expected = float(fbm.log_likelihood(0.6, 1.0, 0.1, statistics(image)))
    function = jax.jit(jax.value_and_grad(lambda pixels: fbm.log_likelihood(0.6, 1.0, 0.1, statistics(pixels))))
    value, gradient = function(image.astype(np.float32))
    assert value.dtype == np.float32
    assert float(value) == pytest.approx(expected, rel=1e-3)
    assert np.isfinite(gradient).all()
    assert gradient[3, 4] == 0 != gradient[20, 20]
