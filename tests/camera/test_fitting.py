import jax
import numpy as np
import pytest
from scipy.optimize import minimize

from jaxtex import camera

pytestmark = pytest.mark.usefixtures("float64")
K = np.geomspace(0.1, 4, 20)[:, None]
TRUTH = np.array([[0.0], [3.2], [0.5], [0.02]])
WEIGHTS = np.broadcast_to(400 * K, (20, 400))
POWERS = np.random.default_rng(0).gamma(WEIGHTS, (K**-3.2 * np.exp(-0.5 * K**2) + 0.02) / WEIGHTS)


@jax.jit
def fit(lower, upper):
    start = np.broadcast_to([[0.3], [3.0], [0.1], [0.01]], (4, 400))
    return camera.fit_spectrum(lambda p: camera.spectrum(*p, K), POWERS, WEIGHTS, start, lower=lower, upper=upper)


@pytest.mark.parametrize("most_blur", [9.0, 0.4])
def test_the_mode_is_scipys(most_blur):
    def cost(p):
        model = np.exp(p[0] - p[1] * np.log(K[:, 0]) - p[2] * K[:, 0] ** 2) + p[3]
        return (WEIGHTS[:, 0] * (np.log(model) + POWERS[:, 0] / model)).sum()

    bounds = np.array([[-9, 9], [0, 9], [0, most_blur], [1e-4, 9]])
    best = minimize(cost, [0, 3, 0.3, 0.02], method="Nelder-Mead", bounds=bounds, options={"xatol": 1e-8})
    np.testing.assert_allclose(fit(bounds[:, :1], bounds[:, 1:]).parameters[:, 0], best.x, atol=1e-4)


def test_the_covariance_is_the_scatter_and_a_fixed_parameter_has_none():
    found = fit(np.array([[-9], [3.2], [0], [0]]), np.array([[9], [3.2], [9], [9]]))
    sd = np.sqrt(np.diagonal(found.covariance)).mean(0)
    np.testing.assert_allclose(sd, np.sqrt(np.mean((found.parameters - TRUTH) ** 2, 1)), rtol=0.15, atol=1e-12)
    assert found.deviance.mean() == pytest.approx(17, abs=1)
