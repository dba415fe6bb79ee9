import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve

from benchmarks.fbm.fields import crop, gaussian_psf, holes, point_samples
from jaxtex import InputError, StatusWarning, fbm
from jaxtex.data.status import Status

SIDE = 64


@pytest.fixture
def image(rng):
    return crop(SIDE, 0.5, rng) + rng.normal(0, 0.3, (SIDE, SIDE))


@pytest.mark.parametrize(("hurst", "missing"), [(0.2, 0), (0.7, 0.2), (2, 0)])
def test_error_bars_match_the_errors(hurst, missing, rng):
    images = np.stack([crop(SIDE, hurst, rng) for _ in range(30)]) + rng.normal(0, 0.4, (30, SIDE, SIDE))
    images = np.where(holes((SIDE, SIDE), missing, (2, 6), rng), np.nan, images)
    # An unknown instrument widens the error bars, though there is none here.
    for result, least in ((fbm.estimate(images, blur=0), 0.5), (fbm.estimate(images), 0.15)):
        for name, truth in (("hurst", hurst), ("amplitude", 1), ("noise", 0.4)):
            errors = (result[name] - truth) / result[f"{name}_sd"]
            assert least < np.sqrt((errors**2).mean()) < 1.4  # 3 standard errors above 1


@pytest.mark.parametrize(("scale", "offset"), [(1, 1e9), (1e-200, 0), (-1e200, 0)])
def test_a_plane_and_the_units_change_nothing(image, scale, offset):
    plane = np.tensordot([30, -7], np.indices(image.shape), 1)
    plain, changed = fbm.estimate(image), fbm.estimate(scale * (image + plane) + offset)
    assert float(changed.hurst) == pytest.approx(float(plain.hurst), abs=1e-4)
    for name in ("amplitude", "noise", "noise_sd"):
        assert float(changed[name]) / abs(scale) == pytest.approx(float(plain[name]), rel=1e-3)


def test_point_samples_are_told_from_a_noisy_band_limited_field(rng):
    exact = fbm.estimate(point_samples(600, 0.3, rng), blur=0)
    smooth = fbm.estimate(crop(600, 0.3, rng) + rng.normal(0, 0.2, (600, 600)), blur=0)
    assert (exact.aliased, smooth.aliased) == (1, 0)
    assert abs(exact.hurst - 0.3) < 3 * exact.hurst_sd < 0.03
    assert abs(smooth.hurst - 0.3) < 3 * smooth.hurst_sd < 0.03


def test_scattered_holes_do_not_hide_a_smooth_field_in_its_noise(rng):
    image = crop(SIDE, 1.2, rng) + rng.normal(0, 0.7, (SIDE, SIDE))
    result = fbm.estimate(np.where(rng.random(image.shape) < 0.25, np.nan, image))
    assert abs(result.hurst - 1.2) < 3 * result.hurst_sd < 1


def test_a_known_blur_and_noise_are_used(rng):
    psf = gaussian_psf(1)
    image = fftconvolve(crop(SIDE + 6, 0.5, rng), psf, "valid") + rng.normal(0, 0.01, (SIDE, SIDE))
    result = fbm.estimate(image, psf=7 * psf, noise=0.01)
    assert abs(result.hurst - 0.5) < 3 * result.hurst_sd < 0.2
    assert abs(result.amplitude - 1) < 3 * result.amplitude_sd
    assert (result.noise, result.noise_sd, result.attrs["given"]) == (0.01, 0, "noise")


@pytest.mark.parametrize(
    ("make", "flag"),
    [
        (lambda image, white: white, "no_power_law"),
        (lambda image, white: gaussian_filter(white, 2), "no_power_law"),
        (lambda image, white: np.indices(image.shape).sum(0) % 2, "no_power_law"),
        (lambda image, white: np.where(white > 3.2, -9999, image), "poor_fit"),
    ],
    ids=["white noise", "blobs", "chequerboard", "undeclared nodata"],
)
def test_other_images_contradict_a_stated_instrument(image, rng, make, flag):
    with pytest.warns(StatusWarning, match=flag):
        result = fbm.estimate(make(image, rng.normal(size=image.shape)), blur=0, wavelengths=(2, 32))
    assert np.isfinite(result.to_dataarray()).all()


def test_a_noise_level_that_the_image_contradicts_is_flagged(image):
    with pytest.warns(StatusWarning, match="contradicts a parameter"):
        assert fbm.estimate(image, noise=1).status & Status.POOR_FIT


@pytest.mark.parametrize("verb", [fbm.estimate, fbm.restore, fbm.sample])
@pytest.mark.parametrize(
    ("pixels", "cause"),
    [
        (np.full((SIDE, SIDE), 7, np.uint8), "constant"),
        (np.zeros((SIDE, SIDE)), "constant"),
        (np.linspace(0, 1, SIDE**2, dtype=np.float32).reshape(SIDE, SIDE), "exactly smooth"),
        (np.full((SIDE, SIDE), np.nan), "missing"),
        (np.eye(15, 40), "needs 16"),
    ],
)
def test_a_single_unusable_image_is_an_error(verb, pixels, cause):
    with pytest.raises(InputError, match=cause):
        verb(pixels)


def test_a_bad_item_spares_the_batch_and_nothing_compiles_twice(image, compilations):
    alone = fbm.estimate(image)
    compilations.clear()
    batch = xr.DataArray(
        [0 * image, image, image + np.inf], {"time": [3, 5, 9]}, ("time", "y", "x"), attrs={"units": "m"}
    )
    with pytest.warns(StatusWarning, match="2 of 3"):
        result = fbm.estimate(batch)
    assert not compilations
    assert result.status.values.tolist() == [Status.FLAT, 0, Status.MISSING]
    assert result.hurst.sel(time=5) == alone.hurst
    assert result.noise.isnull().values.tolist() == [True, False, True]
    assert result.noise.units == "m"


@pytest.mark.parametrize("level", [0, 0.3])
def test_nuts_agrees_with_the_quadrature(level, rng):
    image = 1e6 * (crop(SIDE, 0.5, rng) + rng.normal(0, level, (SIDE, SIDE)))
    with pytest.warns(StatusWarning, match=r"1 of 2 images are flagged in `status`: 1 flat\."):
        draws = fbm.sample([image, 0 * image])
    result = fbm.estimate(image)
    assert draws.hurst[..., 1].isnull().all()
    for name in ("hurst", "amplitude", "noise"):
        assert abs(draws[name][..., 0].mean() - result[name]) < 0.2 * result[f"{name}_sd"]  # 4 standard errors
        assert float(draws[name][..., 0].std() / result[f"{name}_sd"]) == pytest.approx(1, abs=0.2)
