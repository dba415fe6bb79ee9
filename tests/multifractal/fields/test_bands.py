import jax
import numpy as np
import pytest
import pywt
from scipy.fft import dct, dctn
from scipy.signal import correlate2d

from jaxtex import multifractal
from jaxtex.multifractal.amplitude.amplitudes import gaussian_covariance, mean_square
from jaxtex.multifractal.amplitude.model import _covariances, amplitude_bands, band_model
from jaxtex.multifractal.fields.bands import band_powers, bands_for, expected_spectrum
from jaxtex.wavelets import filter_bank

pytestmark = pytest.mark.usefixtures("float64")
BANK = filter_bank("db2")
SHAPE = (17, 24)


def dense_powers(covariance, valid):
    """The expected band powers of a masked field, from its whole covariance matrix."""
    rows, columns = (np.abs(index.ravel()[:, None] - index.ravel()) for index in np.indices(SHAPE))
    kept = valid.ravel() * 1.0
    cosines = np.kron(*(dct(np.eye(side), axis=0, norm="ortho") for side in SHAPE))
    transform = cosines @ (np.diag(kept) - np.outer(kept, kept) / kept.sum())
    return (transform @ covariance[rows, columns] * transform).sum(1).reshape(SHAPE) / kept.mean()


def test_the_amplitude_is_the_mean_square_of_the_diagonal_details_at_every_shift(scene):
    details = correlate2d(scene, np.outer(*[pywt.Wavelet("db2").rec_hi] * 2), "valid")
    expected = correlate2d(details**2, np.full((4, 4), 1 / 16), "valid")[::2, ::2]
    np.testing.assert_allclose(jax.jit(mean_square, static_argnums=1)(scene, BANK), expected, rtol=1e-8)


def test_the_noise_has_the_correlation_of_a_gaussian_texture():
    squares = np.asarray(jax.jit(mean_square, static_argnums=1)(multifractal.simulate((16, 256, 256), 0), BANK))
    squares = squares - squares.mean((1, 2), keepdims=True)
    measured = [(squares[:, lag:] * squares[:, : squares.shape[1] - lag]).mean() for lag in range(4)]
    np.testing.assert_allclose(measured / measured[0], gaussian_covariance(BANK)[:, 0], atol=0.02)


@pytest.mark.parametrize("shape", [SHAPE, (20, 900)])  # the second is too long for a matrix product
def test_band_powers_match_scipy(shape):
    field, bands = np.random.default_rng(0).normal(size=shape), bands_for(shape, 2.0)
    frequency = np.pi * np.hypot(*(index / side for index, side in zip(np.indices(shape), shape, strict=True)))
    squares = dctn(field, norm="ortho") ** 2
    expected = [squares[np.abs(np.log2(frequency.clip(1e-9) / centre)) < 0.25].mean() for centre in bands.frequencies]
    np.testing.assert_allclose(jax.jit(lambda x: band_powers(x, bands))(field), expected, rtol=1e-9)
    assert bands.counts.sum() == np.count_nonzero(frequency <= 2) - 1


def test_the_expected_spectrum_is_exact():
    for covariance in _covariances(*map(np.arange, SHAPE), BANK):
        exact = dense_powers(covariance, np.ones(SHAPE, bool))
        np.testing.assert_allclose(
            expected_spectrum(covariance, SHAPE, SHAPE).ravel()[1:], exact.ravel()[1:], rtol=1e-8
        )


def test_the_model_follows_a_mask():
    rows, columns = np.indices(SHAPE)
    masks = np.stack(
        [rows >= 0, rows + columns > 14, np.hypot(rows - 8, columns - 12) < 8, (rows // 3 + columns // 4) % 3 > 0]
    )
    model = jax.jit(lambda logs: band_model(logs, BANK, 1, masked=True))(np.where(masks, 0, np.nan))
    bands = amplitude_bands(SHAPE)
    for ours, covariance in zip(model[:2], _covariances(*map(np.arange, SHAPE), BANK), strict=True):
        exact = np.array([bands.average(dense_powers(covariance, valid)) for valid in masks])
        np.testing.assert_allclose(ours[0], exact[0], rtol=1e-8)
        # The probes' error is a fraction of the sampling error of one image, √(2 / coefficients).
        assert (np.abs(np.log(ours / exact)) < 0.6 * np.sqrt(2 / bands.counts)).all()
        assert (np.abs(np.log(exact[0] / exact)) > 0.6 * np.sqrt(2 / bands.counts)).any() or ours is model.noise
