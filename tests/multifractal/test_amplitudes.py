import jax
import numpy as np
import pytest
from scipy.signal import correlate2d

from jaxtex.multifractal.amplitudes import CHANNELS_BY_LEVEL, WAVELENGTHS, WHITE_NOISE, moments_of, pairs

pytestmark = pytest.mark.usefixtures("float64")
moments = jax.jit(lambda images: moments_of(images)[0])


def test_the_moments_of_two_channels_against_scipy(patches):
    first = correlate2d(patches[0], np.outer([-0.5, 0.5], [-0.5, 0.5]), "valid")
    second = correlate2d(first, np.outer([1, 4, 6, 4, 1], [1, 4, 6, 4, 1]) / 64, "valid")[::2, ::2]
    logs = [
        np.log((values**2).reshape(15, side, 15, side).mean((1, 3))) / 2
        for values, side in ((first[1:61, 1:61], 4), (second, 2))
    ]
    steps = [np.append(np.diff(values, axis=0), np.diff(values, axis=1)) for values in logs]
    found = jax.tree.map(lambda values: values[0], moments(patches))
    # The floor under each energy moves them a little.
    np.testing.assert_allclose((found.logs / found.cells)[np.array([1, 4])], np.mean(logs, (1, 2)), atol=0.01)
    for pair, (one, other) in {(1, 1): (0, 0), (1, 4): (0, 1), (4, 4): (1, 1)}.items():
        product = found.products[0][pairs(CHANNELS_BY_LEVEL[0]).index(pair)]
        assert product == pytest.approx(steps[one] @ steps[other], rel=0.03)


@pytest.mark.parametrize("shape", [(61, 62), (43, 60)])
def test_padding_changes_no_moment(patches, shape):
    padded = np.full_like(patches, np.nan)
    padded[:, : shape[0], : shape[1]] = patches[:, : shape[0], : shape[1]]
    alone, found = moments(patches[:, : shape[0], : shape[1]]), moments(padded)
    jax.tree.map(lambda *both: np.testing.assert_allclose(*both, atol=1e-9), alone[:-1], found[:-1])


def test_each_channel_is_strongest_near_its_wavelength():
    lengths = 2 ** np.linspace(1.02, 5.5, 32)
    waves = np.sin(2 * np.pi * np.arange(128) / lengths[:, None] + 1)
    found = moments(waves[:, None] * waves[:, :, None] + np.random.default_rng(0).normal(0, 1e-4, (128, 128)))
    np.testing.assert_allclose(lengths[np.argmax(found.logs / found.cells, 0)], WAVELENGTHS, rtol=0.3)


def test_the_amplitudes_of_white_noise():
    found = moments(np.random.default_rng(0).normal(size=(32, 128, 128)))
    np.testing.assert_allclose(np.exp(found.logs.sum(0) / found.cells.sum(0)), WHITE_NOISE, rtol=0.08)
