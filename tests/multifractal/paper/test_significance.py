import jax
import numpy as np
import pytest
from scipy.fft import dct, dctn

from jaxtex.multifractal.paper.significance import band_powers, bands_for, expected_spectrum

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("shape", [(17, 24), (20, 900)])  # the second is too long for a matrix product
def test_band_powers_match_scipy(shape):
    field, bands = np.random.default_rng(0).normal(size=shape), bands_for(shape, 2.0)
    frequency = np.pi * np.hypot(*(index / side for index, side in zip(np.indices(shape), shape, strict=True)))
    squares = dctn(field, norm="ortho") ** 2
    expected = [squares[np.abs(np.log2(frequency.clip(1e-9) / centre)) < 0.25].mean() for centre in bands.frequencies]
    np.testing.assert_allclose(jax.jit(lambda x: band_powers(x, bands))(field), expected, rtol=1e-9)
    assert bands.counts.sum() == np.count_nonzero(frequency <= 2) - 1


def test_the_expected_spectrum_is_exact():
    shape = 17, 24
    covariance = -np.log(np.maximum(np.hypot(*np.indices(shape)), 0.33))
    places = np.indices(shape).reshape(2, -1)
    cosines = np.kron(*(dct(np.eye(side), norm="ortho", axis=0) for side in shape))
    exact = np.diag(cosines @ covariance[tuple(np.abs(places[:, :, None] - places[:, None]))] @ cosines.T)
    np.testing.assert_allclose(expected_spectrum(covariance, shape, shape).ravel(), exact, rtol=1e-8)
