"""The two formulas of the batched fit, and its derivatives, against a dense covariance matrix."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxtex import carma
from jaxtex.carma.fitting.batched import cosines, newton
from jaxtex.carma.fitting.batched.closed_form import sample_axis
from jaxtex.carma.fitting.batched.innovations import recursions, whiten_columns
from jaxtex.carma.fitting.residuals import TESTED_LAGS, whiteness

pytestmark = pytest.mark.usefixtures("float64")

IMAGE = np.random.default_rng(0).normal(size=(17, 22)).cumsum(0)
AXES = [
    carma.Axis([-0.2 + 1j, -0.2 - 1j], [-1]),
    carma.Axis([-0.5, -0.5], [-1]),  # a repeated pole
    carma.Axis([-0.02, -0.05], [-3]),
    carma.Axis([-0.08 + 0.2j, -0.08 - 0.2j], [-0.001]),  # a zero that remembers the whole image
    carma.Axis([-1e-3 + 3.1j, -1e-3 - 3.1j], [-2]),
    carma.Axis([-0.3, -99], [-5]),
    carma.Axis([-0.4, -1.5]),
]


def sampled(axes, aperture):
    u, v = np.array([np.poly(axis.poles).real[1:] for axis in axes]).T
    level = np.array([np.prod(axis.zeros) ** 2 for axis in axes])
    return sample_axis(u, v, level, np.array([len(axis.zeros) for axis in axes]), aperture)


@jax.jit
def on_cosines(models):
    both = jax.tree.map(lambda values: jax.numpy.broadcast_to(values, (2, 1, len(AXES))), models)
    precision = cosines.precision(both, cosines.frequencies(IMAGE.shape))
    return cosines.quadratic_forms(precision, cosines.transform(IMAGE)), precision.log_determinant


@pytest.mark.parametrize("aperture", [False, True])
def test_both_formulas_are_the_dense_likelihood_for_every_pair_of_axes(dense, aperture):
    y, x = ([dense.matrix(axis, length, aperture=aperture) for axis in AXES] for length in IMAGE.shape)
    forms = np.array([[np.sum(np.linalg.solve(a, IMAGE) * np.linalg.solve(b, IMAGE.T).T) for b in x] for a in y])
    logs = np.linalg.slogdet(y)[1], np.linalg.slogdet(x)[1]
    quadratic, log_determinant = on_cosines(sampled(AXES, aperture))
    np.testing.assert_allclose(quadratic, forms, rtol=1e-6)
    np.testing.assert_allclose(log_determinant, logs, atol=1e-6)
    for index in range(len(AXES)):
        tables = recursions(sampled([AXES[index], AXES[index - 1]], aperture))
        partly, along_y = whiten_columns(tables[0], IMAGE)
        residuals, along_x = whiten_columns(tables[1], partly)
        assert np.sum(np.square(residuals)) == pytest.approx(forms[index, index - 1], rel=1e-6)
        assert (along_y, along_x) == pytest.approx((logs[0][index], logs[1][index - 1]), abs=1e-6)


def test_the_table_gives_the_derivatives_of_the_profiled_likelihood():
    random = np.random.default_rng(1)
    point, mixing = random.normal(size=(2, 3)), random.normal(size=(4, 6)) / 2

    def terms(flat):
        return jax.numpy.exp(flat @ mixing.T).sum(-1), jax.numpy.sin(flat @ mixing.T).sum(-1)

    def profiled(flat):
        return (10 * jax.numpy.log(terms(flat)[0]) + terms(flat)[1]) / 2

    y, x = np.broadcast_arrays((point[0] + newton.STENCIL)[:, None], point[1] + newton.STENCIL)
    local = jax.jit(lambda pairs: newton.expand(point, *terms(pairs), 10))(np.concatenate([y, x], -1))
    wanted = jax.grad(profiled), jax.hessian(profiled), jax.grad(lambda flat: jax.numpy.log(terms(flat)[0]))
    exact = jax.jit(lambda flat: jax.numpy.vstack([derivative(flat) for derivative in wanted]))(point.ravel())
    np.testing.assert_allclose(local.derivatives, exact, atol=1e-5)


def test_the_p_value_is_the_tail_of_chi_squared():
    correlations = np.geomspace(1e-3, 0.1, 9)[:, None] * np.ones(len(TESTED_LAGS.T))
    expected = stats.chi2.sf(4096 * (correlations**2).sum(1), len(TESTED_LAGS.T))
    np.testing.assert_allclose(whiteness(correlations, 4096), expected, rtol=1e-9)
