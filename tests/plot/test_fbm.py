import matplotlib.pyplot as plt
import numpy as np
import pytest

from jaxtex import StatusWarning, fbm, plot


@pytest.fixture
def noisy():
    yield fbm.simulate((4, 64, 64), 0.5, amplitude=1) + np.random.default_rng(0).normal(0, 2, (4, 64, 64))
    plt.close("all")


def test_a_restoration_shows_before_after_and_their_spectra(noisy):
    result = fbm.restore(noisy[0])
    before, after, _, spectra = plot.show(result).axes[:4]
    np.testing.assert_array_equal(before.images[0].get_array(), noisy[0])
    np.testing.assert_array_equal(after.images[0].get_array(), result.restored)
    finest = {line.get_label(): line.get_ydata()[-1] for line in spectra.lines}
    assert finest["before"] == pytest.approx(4, rel=0.3)
    assert finest["after"] < 0.01


def test_a_batch_shows_its_first_usable_images(noisy):
    noisy[0] = 1
    with pytest.warns(StatusWarning):
        figure = plot.show(fbm.restore(noisy, draws=0))
    assert figure.get_suptitle() == "(3 of 4 images)"
    assert [axes.get_title() for axes in figure.axes[::3]] == [f"before, image {index}" for index in (1, 2, 3)]


def test_estimates_and_draws_show_hurst():
    image = fbm.simulate(64, 0.5)
    result = fbm.estimate(image)
    assert f"H = {float(result.hurst):.3f} ±" in plot.show(result, image=image).axes[1].get_title()
    assert "R-hat" in plot.show(fbm.sample(image)).axes[1].get_title()
    plt.close("all")
