"""The two formulas of the closed form, and its derivatives, against a dense covariance matrix."""

import jax
import numpy as np
import pytest
from scipy import fft, stats

from jaxtex import carma
from jaxtex.carma import cosines, newton
from jaxtex.carma.cosines import recursions, sample_axis, whiten_columns
from jaxtex.carma.optimum import TESTED_LAGS, residual_checks, whiteness
from jaxtex.carma.parameters import Layout

pytestmark = pytest.mark.usefixtures("float64")

IMAGE = np.random.default_rng(0).normal(size=(17, 22)).cumsum(0)
PADDED = np.pad(IMAGE, ((0, 8), (0, 2)))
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
    precision = cosines.precision(both, cosines.frequencies(PADDED.shape, IMAGE.shape))
    forms = cosines.quadratic_forms(precision, cosines.transform(PADDED, IMAGE.shape), np.eye(len(AXES)))
    return forms, precision.log_determinant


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
        partly, along_y = whiten_columns(tables[0], PADDED, IMAGE.shape[0])
        residuals, along_x = whiten_columns(tables[1], partly, IMAGE.shape[1])
        assert np.sum(np.square(residuals)) == pytest.approx(forms[index, index - 1], rel=1e-6)
        assert (along_y, along_x) == pytest.approx((logs[0][index], logs[1][index - 1]), abs=1e-6)


@pytest.mark.parametrize("padded", [(21, 300), (24, 384)])
def test_products_and_convolutions_give_the_cosine_transform(padded):
    image, whole = np.random.default_rng(0).normal(size=(21, 300)), np.zeros((2, *padded))
    whole[:, :21, :300] = image, fft.dctn(image, norm="ortho")
    expected = np.pad(whole[1], ((0, padded[0] % 2), (0, 0)))[np.ix_(*(cosines.indices(n).ravel() for n in padded))]
    found = jax.jit(cosines.transform)(whole[0], np.array(image.shape)).by_rows
    np.testing.assert_allclose(found.reshape(expected.shape), expected, atol=1e-11)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-5), (np.float32, 1e-3)])
def test_both_stencils_give_the_derivatives_of_the_dense_likelihood(dense, dtype, tolerance):
    point, extent = np.array([[-1, -2, -1], [0.5, -3, -0.3]]), np.array(IMAGE.shape, np.int32)

    def profiled(flat):
        axes = [
            carma.Axis(np.roots([1, u, v * (u**2 / 4 + np.pi**2)]), [-np.pi * zero / np.sqrt(1 - zero**2)])
            for u, v, zero in np.exp(flat).reshape(2, 3)
        ]
        y, x = map(dense.matrix, axes, IMAGE.shape)
        quadratic = np.sum(np.linalg.solve(y, IMAGE) * np.linalg.solve(x, IMAGE.T).T)
        return (IMAGE.size * np.log(quadratic) + extent[::-1] @ [np.linalg.slogdet(each)[1] for each in (y, x)]) / 2

    def slopes(function):
        return lambda at: np.array([function(at + step) - function(at - step) for step in 1e-3 * np.eye(6)]) / 2e-3

    @jax.jit
    def examine(point, image):
        box = newton.box_of(Layout(((2, 1), (2, 1))))
        return newton.examine(point, cosines.transform(image, extent), jax.numpy.asarray(extent), box, False)

    with jax.enable_x64(dtype == np.float64):
        found = np.asarray(examine(point.astype(dtype), PADDED.astype(dtype)).derivatives[:7])
    expected = np.vstack([slopes(profiled)(point.ravel()), slopes(slopes(profiled))(point.ravel())])
    assert found.dtype == dtype
    np.testing.assert_allclose(found, expected, atol=tolerance * IMAGE.size / 2)


def test_residuals_are_correlated_round_the_image_and_not_round_its_padding():
    lags = [np.sum(IMAGE * np.roll(IMAGE, -lag, (0, 1))) / np.sum(IMAGE**2) for lag in TESTED_LAGS.T]
    plain, padded = (
        residual_checks(jax.numpy.asarray(each[None]), np.mean(IMAGE**2), IMAGE.shape) for each in (IMAGE, PADDED)
    )
    np.testing.assert_allclose(padded[0], lags, atol=1e-12)
    np.testing.assert_allclose(padded[1:], plain[1:])


def test_the_p_value_is_the_tail_of_chi_squared():
    correlations = np.geomspace(1e-3, 0.1, 9)[:, None] * np.ones(len(TESTED_LAGS.T))
    expected = stats.chi2.sf(4096 * (correlations**2).sum(1), len(TESTED_LAGS.T))
    np.testing.assert_allclose(whiteness(correlations, 4096), expected, rtol=1e-9)
