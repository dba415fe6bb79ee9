"""Blur, the choice of band, and the flags that follow from them."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, uniform_filter

from benchmarks.fbm.fields import crop, on_grid, with_noise, with_spectrum
from jaxtex import InputError, StatusWarning, fbm
from jaxtex.data.status import Status

SIDE, COUNT = 64, 40
quietly = pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")


def through(blur, rng):
    return np.stack([with_noise(blur(crop(SIDE + 16, 0.4, rng))[8:-8, 8:-8], 0.01, rng) for _ in range(COUNT)])


@quietly
@pytest.mark.parametrize(
    ("blur", "width"),
    [(lambda image: gaussian_filter(image, 0.8), 0.8), (lambda image: uniform_filter(image, 3), 0.82)],
    ids=["Gaussian", "box"],
)
def test_an_unknown_blur_is_found_and_leaves_hurst_alone(rng, blur, width):
    images = through(blur, rng)
    result, ignored = fbm.estimate(images), fbm.estimate(images, blur=0, wavelengths=(2, 32))
    assert float(result.hurst.mean()) == pytest.approx(0.4, abs=0.15)  # the error of one patch
    assert (abs(result.hurst - 0.4) < 2 * result.hurst_sd).mean() > 0.85
    assert float(result.blur.median()) == pytest.approx(width, abs=0.15)
    assert (result.status == 0).mean() > 0.9
    assert ignored.hurst.mean() > 0.75


def test_a_known_blur_narrows_the_error_bar(rng):
    images = through(lambda image: gaussian_filter(image, 0.9), rng)
    result = fbm.estimate(images, blur=0.9)
    assert float(result.hurst.mean()) == pytest.approx(0.4, abs=0.04)
    assert result.hurst_sd.mean() < 0.6 * fbm.estimate(images).hurst_sd.mean()
    assert (result.blur[0], result.blur_sd[0], result.attrs["given"]) == (0.9, 0, "blur")


def test_clean_fields_have_no_blur_and_keep_every_wavelength(rng):
    result = fbm.estimate(through(lambda image: image, rng))
    assert (result.blur == 0).all()
    assert ((result.blur_sd > 0.02) & (result.blur_sd < 0.35)).all()
    assert (result.wavelength_short == 2).all()
    np.testing.assert_allclose(result.wavelength_long, SIDE / 2)
    assert np.sqrt(((result.hurst - 0.4) ** 2).mean()) < 0.05
    np.testing.assert_allclose(result.fractal_dimension, 3 - result.hurst)


@quietly
def test_the_band_ends_where_the_power_law_does(rng):
    """Waves longer than 12 pixels are all but absent."""
    images = np.stack([with_spectrum(SIDE, lambda k: k**-3.2 * np.where(k > 0.52, 1, 0.01), rng) for _ in range(COUNT)])
    result = fbm.estimate(on_grid(images, 0.5, 0.5, "µm"), blur=0)
    assert 10 < result.wavelength_long_pixels.median() < 19
    np.testing.assert_allclose(result.wavelength_long, result.wavelength_long_pixels / 2)
    assert (result.wavelength_long.units, result.wavelength_long_pixels.units) == ("µm", "pixel")
    assert float(result.hurst.median()) == pytest.approx(0.6, abs=0.08)


@quietly
def test_a_given_band_is_all_that_counts(rng):
    def density(k):  # the slopes meet at 5 pixels
        return np.where(k > 1.25, (k / 1.25) ** -4.4, (k / 1.25) ** -2.6)

    images = np.stack([with_spectrum(SIDE, density, rng) for _ in range(COUNT)])
    for band, hurst in (((2, 5), 1.2), ((5.5, 30), 0.3)):
        result = fbm.estimate(images, wavelengths=band, blur=0, noise=0)
        assert float(result.hurst.mean()) == pytest.approx(hurst, abs=0.06)
        assert (result.wavelength_short[0], result.wavelength_long[0]) == band
        assert (result.status == 0).mean() > 0.9
    across = fbm.estimate(images, wavelengths=(2, 300), blur=0, noise=0)
    assert (across.status == Status.NO_POWER_LAW).mean() > 0.9
    np.testing.assert_allclose(across.wavelength_long, SIDE / 2)


@pytest.mark.parametrize(("period", "flagged"), [(3, False), (7, True)])
def test_a_peak_is_flagged_only_if_it_leaves_no_two_octaves(rng, recwarn, period, flagged):
    wave = np.sin(2 * np.pi * np.tensordot([0.6, 0.8], np.indices((SIDE, SIDE)), 1) / period)
    result = fbm.estimate(crop(SIDE, 0.5, rng) + period**1.5 / 6 * wave + flagged * np.roll(wave, 1, 0) ** 3, blur=0)
    assert bool(result.status & Status.NO_POWER_LAW) == flagged == bool(recwarn.list)
    assert flagged or (period < result.wavelength_short < 6 and abs(result.hurst - 0.5) < 3 * result.hurst_sd)


def test_a_block_of_undeclared_nodata_is_flagged_but_a_speck_of_dust_is_not(rng):
    image = crop(SIDE, 0.5, rng)
    image[30, 30] += 10
    assert fbm.estimate(image).status == 0
    image[20:, :30] = -9999
    with pytest.warns(StatusWarning, match="undeclared nodata"):
        assert fbm.estimate(image).status & Status.POOR_FIT


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"wavelengths": (4, 6)}, "factor of 2"),
        ({"wavelengths": (20, 200)}, "start at 16 or less"),
        ({"wavelengths": (1, 8)}, "from 2 or more"),
        ({"blur": -1}, "blur must lie between"),
        ({"stride": 8}, "stride needs patch"),
        ({"patch": 32, "regions": np.ones((SIDE, SIDE), int)}, "two ways to cut"),
        ({"mask": np.ones((SIDE, 60))}, "64 × 60 pixels"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        fbm.estimate(np.eye(SIDE), **options)
