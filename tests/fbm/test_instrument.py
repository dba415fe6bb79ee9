"""H through an instrument that is not stated."""

import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy.ndimage import gaussian_filter

from benchmarks.fbm.fields import crop, two_exponents, with_spectrum
from benchmarks.instruments import INSTRUMENTS
from jaxtex import fbm
from jaxtex.data.status import Status
from jaxtex.fbm import instrument
from jaxtex.inference.networks import load

SIDE, COUNT = 128, 16
pytestmark = pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")


def through(name, hurst, rng):
    scene = crop(SIDE + 32, hurst, rng)
    return INSTRUMENTS[name]((scene - scene.mean()) / scene.std(), rng)[16:-16, 16:-16]


@pytest.mark.parametrize("name", ["noise, then blur", "zero-filled MRI", "a sine wave", "median of 3", "WebP 80"])
def test_an_instrument_widens_the_error_bar_and_does_not_mislead(name, rng):
    truth = np.resize([0.3, 0.7], COUNT)
    result = fbm.estimate([through(name, hurst, rng) for hurst in truth])
    assert np.sqrt(((result.hurst - truth) ** 2).mean()) < 0.2
    assert (abs(result.hurst - truth) < 2 * result.hurst_sd).mean() > 0.8
    assert (result.status == 0).mean() > 0.8


@pytest.mark.parametrize("hurst", [-0.3, 0.5, 2.5])
def test_a_clean_field_is_trusted_and_no_hurst_is_shrunk(hurst, rng):
    result = fbm.estimate([crop(SIDE, hurst, rng) for _ in range(COUNT)])
    assert float(result.hurst.mean()) == pytest.approx(hurst, abs=0.025)
    assert result.hurst_sd.median() < 0.04


def test_flips_and_quarter_turns_hardly_matter(rng):
    image = gaussian_filter(crop(SIDE, 0.5, rng), (0.3, 0.9)) + rng.normal(0, 0.05, (SIDE, SIDE))
    result = fbm.estimate([np.rot90(each, turns) for each in (image, image.T) for turns in range(4)])
    assert np.ptp(result.hurst.values) < 0.05 * result.hurst_sd.min()


@pytest.mark.parametrize(
    ("draw", "flag"),
    [
        (lambda rng: two_exponents(SIDE, 0.8, 0.4, rng), Status.DIRECTIONAL),
        (lambda rng: rng.normal(size=(SIDE, SIDE)), Status.NO_POWER_LAW),
        (
            lambda rng: with_spectrum(SIDE, lambda k: np.exp(-10 * np.log(k / 0.6) ** 2) + 1e-4, rng),
            Status.NO_POWER_LAW,
        ),
    ],
    ids=["two exponents", "white noise", "one wavelength"],
)
def test_what_is_unlike_the_simulated_surfaces_is_flagged(draw, flag, rng):
    assert np.mean(fbm.estimate([draw(rng) for _ in range(COUNT)]).status & flag > 0) > 0.8


@pytest.mark.usefixtures("float64")
def test_the_model_carries_the_instrument_under_a_prior_of_the_user(rng):
    image = through("sharpened", 0.7, rng)
    found, stats = fbm.fit(image), fbm.statistics(image)
    steps = np.linspace(-6, 6, 61)
    hurst, amplitude = np.meshgrid(
        found.hurst + steps * found.hurst_sd, found.amplitude * np.exp(steps * found.amplitude_sd / found.amplitude)
    )
    at = jax.vmap(lambda *law: log_density(fbm.numpyro_model, (stats, *law, found.noise), {}, {})[0])
    weights = np.exp(logs := at(hurst.ravel(), amplitude.ravel())) / np.exp(logs).sum()
    mean = weights @ hurst.ravel()
    assert abs(mean - found.hurst) < 0.25 * found.hurst_sd
    assert float(np.sqrt(weights @ (hurst.ravel() - mean) ** 2) / found.hurst_sd) == pytest.approx(1, abs=0.15)
    assert found.hurst_sd > 0.08


def test_the_arrays_are_small_and_fit_the_code():
    network = load("jaxtex.fbm", instrument.ARRAYS)
    assert 2 * sum(layer.size for layer in network.values()) < 110_000
    cells = np.ones((instrument.RINGS, 4), np.float32)
    assert jax.eval_shape(instrument.read, cells[:, 0], cells, cells).law.shape == (2,)
