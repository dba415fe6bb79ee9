import numpy as np
import pytest
import pywt
from jax import numpy as jnp

from jaxtex.wavelets import filter_bank
from jaxtex.wavelets.periodic import exponential_sum, inverse_periodic_transform, laplacian_power, periodic_transform

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("name", ["haar", "db4", "coif5"])
def test_the_transform_matches_pywavelets_and_its_inverse_is_its_adjoint(name):
    image, other = jnp.asarray(np.random.default_rng(0).normal(size=(2, 32, 20)))
    bank = filter_bank(name)
    coefficients = periodic_transform(image, bank)
    expected = pywt.fswavedecn(np.array(image), name, "periodization", levels=(5, 2)).coeffs
    np.testing.assert_allclose(coefficients, expected, atol=1e-12)
    np.testing.assert_allclose(inverse_periodic_transform(coefficients, bank), image, atol=1e-12)
    assert np.vdot(coefficients, other) == pytest.approx(np.vdot(image, inverse_periodic_transform(other, bank)))


@pytest.mark.parametrize("exponent", [1e-6, 0.05, 1 / 3, 2 / 3, 0.999])
@pytest.mark.parametrize("side", [8, 256, 2048])
def test_the_exponential_sum_holds_at_every_frequency(exponent, side):
    points = np.geomspace((2 * np.pi / side) ** 2, 2 * np.pi**2, 1001)
    weights, times = exponential_sum(exponent, points[0], points[-1])
    np.testing.assert_allclose(np.exp(-np.outer(points, times)) @ weights, points**-exponent, rtol=2e-5)


@pytest.mark.parametrize(("power", "tolerance"), [(2.0, 1e-12), (7 / 3, 1e-5), (0.5, 1e-5)])
def test_connection_matrices_match_the_fft(power, tolerance):
    image, bank = np.random.default_rng(1).normal(size=(16, 30)), filter_bank("db4")
    squared = (2 * np.pi) ** 2 * (np.fft.fftfreq(16)[:, None] ** 2 + np.fft.fftfreq(30) ** 2)
    expected = np.fft.ifft2(squared**power * np.fft.fft2(image)).real
    found = inverse_periodic_transform(laplacian_power(periodic_transform(jnp.asarray(image), bank), power, bank), bank)
    assert np.linalg.norm(found - expected) < tolerance * np.linalg.norm(expected)
