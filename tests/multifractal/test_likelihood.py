import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.test_util import check_grads
from numpyro.infer.util import log_density
from scipy.stats import multivariate_normal

from jaxtex import InputError, multifractal
from jaxtex.multifractal.layout import choose_layout, kept_frequencies
from jaxtex.multifractal.likelihood import LeaderStatistics
from jaxtex.multifractal.paper.spectral_density import covariance_basis

statistics = jax.jit(multifractal.statistics, static_argnames=("method", "scales"))
SIDE = 28  # the finest leaders of a 64-pixel image
POSITIONS = np.indices((SIDE, SIDE)).reshape(2, -1).T
PHASES = 2 * np.pi * POSITIONS @ np.array(kept_frequencies((SIDE, SIDE))) / SIDE
# Orthonormal columns: the low frequencies that the Whittle likelihood looks at.
BAND = np.hstack([np.cos(PHASES), np.sin(PHASES)]) * np.sqrt(2) / SIDE
PARAMETERS = [(-0.04, 0.25), (-0.02, 0.2), (-0.06, 0.4), (-0.01, 0.12), (-0.04, 0.32)]


def dense_covariance(parameters, periodic):
    lags = np.abs(POSITIONS[:, None] - POSITIONS)
    lags = np.minimum(lags, SIDE - lags) if periodic else lags
    return np.tensordot(parameters, covariance_basis(np.linalg.norm(lags, axis=-1), 1, SIDE // 4), 1)


def whittle_and_dense(method, periodic, count):
    """Both log-likelihoods of Gaussian fields with the first of PARAMETERS, over (parameter, field)."""
    covariances = [BAND.T @ dense_covariance(parameters, periodic) @ BAND for parameters in PARAMETERS]
    coefficients = np.random.default_rng(0).multivariate_normal(np.zeros(BAND.shape[1]), covariances[0], count)
    periodogram = abs(coefficients @ BAND.T @ np.exp(-1j * PHASES)) ** 2 / SIDE**2
    layout = choose_layout((64, 64), method, (1, 1), "db2")
    stats = LeaderStatistics(jnp.asarray(periodogram), jnp.zeros(count), jnp.zeros(count, int), layout)
    whittle = np.array([multifractal.log_likelihood(*parameters, stats) for parameters in PARAMETERS])
    dense = np.array([multivariate_normal(cov=covariance).logpdf(coefficients) for covariance in covariances])
    return whittle - PHASES.shape[1] * np.log(2 * np.pi), dense


@pytest.mark.usefixtures("float64")
def test_whittle_is_the_dense_gaussian_likelihood_on_a_torus():
    np.testing.assert_allclose(*whittle_and_dense("dft", periodic=True, count=3), rtol=1e-10)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("method", ["hankel", "dft"])
def test_whittle_approximates_the_dense_gaussian_likelihood(method):
    whittle, dense = whittle_and_dense(method, periodic=False, count=200)
    # Borders leak power between frequencies. The error in a likelihood ratio stays well below its sampling noise.
    ours, exact = whittle[1:] - whittle[0], dense[1:] - dense[0]
    assert (np.sqrt(np.mean((ours - exact) ** 2, axis=1)) < 0.6 * exact.std(1)).all()
    assert whittle.mean(1).argmax() == dense.mean(1).argmax() == 0
    assert np.abs(whittle - dense).mean() < 0.02 * np.abs(dense).mean()


@pytest.mark.usefixtures("float64")
def test_periodogram_is_that_of_the_log_leaders(patches):
    logs = np.asarray(multifractal.log_leaders(patches[0], scales=(1, 1))[1])
    expected = abs(logs.ravel() @ np.exp(-1j * PHASES)) ** 2 / logs.size
    np.testing.assert_allclose(statistics(patches[0], scales=(1, 1)).periodogram, expected, rtol=1e-8)


@pytest.mark.usefixtures("float64")
def test_gradients_in_parameters_and_pixels_match_finite_differences(patches):
    @jax.jit
    def likelihood(c2, c20, pixels):
        return multifractal.log_likelihood(c2, c20, multifractal.statistics(pixels))

    check_grads(likelihood, (-0.04, 0.3, jnp.asarray(patches[0])), order=1, eps=1e-8, rtol=1e-4)


@pytest.mark.usefixtures("float64")
def test_a_masked_image_has_a_gradient_that_ignores_its_gap(patches):
    image = patches[0].copy()
    image[:20, :20] = np.nan

    def likelihood(pixels):
        return multifractal.log_likelihood(-0.04, 0.3, multifractal.statistics(pixels, method="auto"))

    value_and_gradient = jax.jit(jax.value_and_grad(likelihood))
    (value, gradient), step = value_and_gradient(image), 1e-6 * patches[1]
    assert np.isfinite(gradient).all()
    assert not gradient[:20, :20].any()
    assert value_and_gradient(image + step)[0] - value == pytest.approx(np.sum(np.array(gradient) * step), rel=1e-3)


def test_vmap_agrees_with_broadcasting(patches):
    c2 = jnp.array([-0.01, -0.02, -0.03, -0.04])
    batched = multifractal.log_likelihood(c2, 0.3, statistics(patches))
    over_stats = jax.vmap(multifractal.log_likelihood, (0, None, 0))(c2, 0.3, statistics(patches))
    over_pixels = jax.vmap(lambda value, image: multifractal.log_likelihood(value, 0.3, statistics(image)))(c2, patches)
    assert np.isfinite(batched).all()
    np.testing.assert_allclose([over_stats, over_pixels], [batched, batched], rtol=1e-4)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(("given", "used"), [("f4", "f4"), ("f8", "f8"), ("u1", "f4"), ("i4", "f8")])
def test_the_core_follows_its_input_dtype(patches, given, used):
    assert multifractal.log_likelihood(-0.04, 0.3, statistics((patches * 20 + 128).astype(given))).dtype == used


@pytest.mark.parametrize("parameters", [(-0.2, 0.3), (0.2, 0.3), (0.0, 0.0), (0.0, -1.0)])
def test_outside_the_cone_the_likelihood_is_zero_with_a_finite_gradient(patches, parameters):
    value, gradient = jax.value_and_grad(multifractal.log_likelihood, (0, 1))(*parameters, statistics(patches[0]))
    assert value == -np.inf
    assert np.isfinite(np.array(gradient)).all()


def test_an_unusable_image_has_a_status_and_no_likelihood(patches):
    patches[1, 10:30, 10:30] = 0.3
    stats = statistics(patches)
    assert list(stats.status != 0) == [False, True, False, False]
    assert list(np.isnan(multifractal.log_likelihood(-0.04, 0.3, stats))) == [False, True, False, False]


@pytest.mark.parametrize("method", ["hankel", "auto"])
def test_the_likelihood_joins_a_users_model(patches, method):
    stats, prior = statistics(patches, method=method), dist.Uniform(-0.1, 0)

    def model():
        multifractal.numpyro_model(stats, numpyro.sample("c2", prior), 0.4)

    expected = prior.log_prob(-0.03) + multifractal.log_likelihood(-0.03, 0.4, stats).sum()
    assert np.isfinite(expected)
    np.testing.assert_allclose(log_density(model, (), {}, {"c2": -0.03})[0], expected, rtol=1e-5)


def test_the_default_model_has_parameters_for_each_image(patches):
    stats = statistics(patches)
    _, trace = log_density(multifractal.numpyro_model, (stats,), {}, {"edge_weights": jnp.ones((4, 2))})
    assert np.isfinite(multifractal.log_likelihood(trace["c2"]["value"], trace["c20"]["value"], stats)).sum() == 4


def test_bad_arguments_to_the_core(patches):
    with pytest.raises(InputError, match="both c2 and c20"):
        multifractal.numpyro_model(statistics(patches), c2=-0.04)
    with pytest.raises(InputError, match="method"):
        multifractal.statistics(patches, method="regression")
    with pytest.raises(InputError, match="too small"):
        multifractal.statistics(patches[0, :39])
    with pytest.raises(InputError, match="scale 4"):
        multifractal.log_leaders(patches, scales=(1, 4))
    with pytest.raises(InputError, match="real"):
        multifractal.log_leaders(patches * 1j)


def test_the_core_works_in_either_precision_after_a_verb(patches):
    image = patches[0, :50, :52]
    mode = multifractal.estimate(image, method="hankel")
    values = []
    for double in (False, True, False):
        with jax.enable_x64(double):
            values.append(float(multifractal.log_likelihood(float(mode.c2), float(mode.c20), statistics(image))))
    np.testing.assert_allclose(values, values[1], rtol=1e-4)
