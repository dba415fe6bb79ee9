import jax
import numpy as np
import pytest
import pywt
from scipy.fft import dct, dctn
from scipy.ndimage import gaussian_filter1d
from scipy.signal import correlate2d
from scipy.special import softmax

from jaxtex import multifractal
from jaxtex.multifractal.amplitude.filtering.boxes import filtered
from jaxtex.multifractal.amplitude.filtering.fields import amplitude_field
from jaxtex.multifractal.amplitude.filtering.passbands import LAGS, NODES, Passband, filters_for, ladder, power_response
from jaxtex.multifractal.amplitude.filtering.patches import Patches
from jaxtex.multifractal.amplitude.inferring import model
from jaxtex.multifractal.fields.bands import band_powers, bands_for, expected_spectrum
from jaxtex.wavelets import filter_bank

pytestmark = pytest.mark.usefixtures("float64")
BANK = filter_bank("db2")
SHAPE = (17, 24)
WHITE = np.eye(1, LAGS**2).reshape(LAGS, LAGS)
COVARIANCES = (
    -np.log(np.maximum(np.hypot(*np.indices(SHAPE)), 0.33)),
    np.pad(np.outer([1, 0.5], [1, 0.5]), ((0, 15), (0, 22))),  # of cells of white filtered pixels
)


def ring_powers(logs, kept, starts=(0,)):
    patches = Patches(np.array(starts), np.array(starts), SHAPE)

    def powers(logs, kept):
        return model.ring_powers(
            logs * kept, kept, patches.sums(logs * kept) / patches.sums(kept), patches.sums(kept), patches
        )

    return jax.jit(powers)(logs, kept * 1.0)


def test_patches_that_share_their_transforms_have_their_own_powers():
    rng = np.random.default_rng(0)
    logs, kept = rng.normal(size=(2, 30, 40)), rng.random((2, 30, 40)) < 0.9
    shared = ring_powers(logs, kept, starts=(0, 5, 13))
    alone = ring_powers(*(values[:, 13:30, 5:29] for values in (logs, kept)))
    for many, one in zip(shared, alone, strict=True):
        np.testing.assert_allclose(many[:, 2, 1], one[:, 0, 0], atol=1e-12)


def dense_powers(covariance, valid):
    """The expected band powers of a masked field, from its whole covariance matrix."""
    rows, columns = (np.abs(index.ravel()[:, None] - index.ravel()) for index in np.indices(SHAPE))
    kept = valid.ravel() * 1.0
    cosines = np.kron(*(dct(np.eye(side), axis=0, norm="ortho") for side in SHAPE))
    transform = cosines @ (np.diag(kept) - np.outer(kept, kept) / kept.sum())
    return (transform @ covariance[rows, columns] * transform).sum(1).reshape(SHAPE) / kept.mean()


def test_the_amplitude_is_the_root_mean_square_of_the_filtered_pixels(scene):
    taps, nothing = filters_for(ladder(1), BANK).taps[1], np.zeros(1)
    details = correlate2d(scene, np.outer(taps, taps), "valid")
    expected = np.log(correlate2d(details**2, np.full((4, 4), 1 / 16), "valid")[::2, ::2]) / 2
    field = jax.jit(amplitude_field)(scene[None], taps[None], nothing, nothing, nothing + 0.2)
    kept = np.asarray(field.kept[0] > 0)
    assert kept.mean() > 0.97
    np.testing.assert_allclose(field.logs[0][kept], expected[kept], rtol=1e-8)


@pytest.mark.parametrize("scale", [1, 2, 3])
def test_the_predicted_covariance_is_that_of_a_filtered_gaussian_texture(scale):
    k = 2 * np.pi * np.hypot(np.fft.fftfreq(256)[:, None], np.fft.rfftfreq(256)).clip(1e-3)
    source = np.fft.irfft2(np.fft.rfft2(np.random.default_rng(0).normal(size=(16, 256, 256))) * k**-1.7)
    for _ in range(scale - 1):
        source = pywt.dwt2(source, "db2")[0][:, 1:-1, 1:-1]
    filters = filters_for(ladder(scale), BANK)
    for taps, response in zip(filters.taps, filters.covariance, strict=True):
        details = np.asarray(filtered(jax.numpy.asarray(source), taps))
        measured = [(details[:, lag:] * details[:, : details.shape[1] - lag]).mean() for lag in range(4)]
        np.testing.assert_allclose(measured, response[:4, 0] @ NODES**-3.4, atol=0.04 * measured[0])


@pytest.mark.parametrize("band", [(2, 4), (3, 6), (3, 12), (3.9, 8)])
def test_a_filter_passes_its_band(band):
    wavelengths = np.geomspace(2, 100, 400)
    gains = power_response(filters_for((Passband(*band),), BANK).taps[0], 2 * np.pi / wavelengths)
    inside = (wavelengths > band[0] / 1.25) & (wavelengths < band[1] * 1.25)
    assert band[0] <= wavelengths[gains.argmax()] <= band[1]
    assert (gains / wavelengths)[inside].sum() > 0.8 * (gains / wavelengths).sum()


@pytest.mark.parametrize("shape", [SHAPE, (20, 900)])  # the second is too long for a matrix product
def test_band_powers_match_scipy(shape):
    field, bands = np.random.default_rng(0).normal(size=shape), bands_for(shape, 2.0)
    frequency = np.pi * np.hypot(*(index / side for index, side in zip(np.indices(shape), shape, strict=True)))
    squares = dctn(field, norm="ortho") ** 2
    expected = [squares[np.abs(np.log2(frequency.clip(1e-9) / centre)) < 0.25].mean() for centre in bands.frequencies]
    np.testing.assert_allclose(jax.jit(lambda x: band_powers(x, bands))(field), expected, rtol=1e-9)
    assert bands.counts.sum() == np.count_nonzero(frequency <= 2) - 1


def test_the_expected_spectrum_is_exact():
    for covariance in COVARIANCES:
        exact = dense_powers(covariance, np.ones(SHAPE, bool))
        np.testing.assert_allclose(
            expected_spectrum(covariance, SHAPE, SHAPE).ravel()[1:], exact.ravel()[1:], rtol=1e-8
        )


def test_the_model_follows_a_mask():
    rows, columns = np.indices(SHAPE)
    masks = np.stack(
        [rows >= 0, rows + columns > 14, np.hypot(rows - 8, columns - 12) < 8, (rows // 3 + columns // 4) % 3 > 0]
    )
    shares, rings = masks.mean((1, 2)), model.rings_for(SHAPE)
    mask_powers = ring_powers(0.0 * masks, masks)[1][:, 0, 0]
    signal, noise = jax.jit(model.expected_powers, static_argnums=0)(SHAPE, WHITE, shares, mask_powers)
    exact = [np.array([rings.bands.average(dense_powers(one, valid))[::-1] for valid in masks]) for one in COVARIANCES]
    np.testing.assert_allclose(noise[0], exact[1][0], rtol=1e-8)
    # The error is a fraction of the sampling error of one image, √(2 / coefficients), in rings that have several.
    sampling, used = np.sqrt(2 / rings.bands.counts[::-1]), rings.bands.counts[::-1] >= 4
    for ours, truth in zip((signal, noise), exact, strict=True):
        assert (np.abs(np.log(ours / ours[0] * truth[0] / truth)) < 0.9 * sampling)[:, used].all()
    assert (np.abs(np.log(exact[0] / exact[0][0])) > 0.9 * sampling)[:, used].any()


def test_a_slope_in_contrast_leaves_no_power():
    ramp = np.add.outer(0.3 * np.arange(17), -0.2 * np.arange(24))
    np.testing.assert_allclose(ring_powers(ramp[None], np.ones((1, *SHAPE)))[0], 0, atol=1e-20)


@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
def test_the_posterior_against_a_plain_grid():
    """The density that NUTS samples, summed over its two parameters."""
    images = np.stack([multifractal.simulate(64, c2, seed=3) for c2 in (0, -0.04, -0.2)])
    result, stats = multifractal.estimate(images), multifractal.statistics(images, method="auto")
    for index in range(3):
        one, found = jax.tree.map(lambda values, index=index: values[index], stats), result.isel(image=index)
        sd = float(found.c2_sd)
        c2, noise = np.meshgrid(
            float(found.c2) + np.linspace(-14, 7, 700) * sd, np.geomspace(1e-3, 1, 500), indexing="ij"
        )
        c20 = noise - c2 * float(one.band_model.log_range)
        log_density = multifractal.log_likelihood(c2, c20, one)
        log_density = np.where(
            np.isfinite(log_density), log_density + one.log_widening(np.stack([c2, c20], -1)), -np.inf
        )
        marginal = softmax(log_density + np.log(noise)).sum(1)
        marginal = gaussian_filter1d(marginal, float(one.shift_sd()) / (c2[1, 0] - c2[0, 0]))
        mean = marginal @ c2[:, 0]
        ends = np.interp([0.025, 0.975], marginal.cumsum() - marginal / 2, c2[:, 0])
        expected = mean, np.sqrt(marginal @ (c2[:, 0] - mean) ** 2)
        np.testing.assert_allclose([found.c2, found.c2_sd], expected, atol=0.02 * sd)
        np.testing.assert_allclose([found.c2_low, found.c2_high], ends, atol=0.1 * sd)
