from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

from jaxtex import InputError, StatusWarning, carma, plot

AXIS = carma.Axis([-0.2 + 1j, -0.2 - 1j], [-1])
MODEL = carma.Model(AXIS, carma.Axis([-0.3 + 0.5j, -0.3 - 0.5j], [-2]), 5.0)


@pytest.fixture
def image():
    yield carma.simulate(MODEL, 128, step=(0.5, 1.5))
    plt.close("all")


def test_a_fit_shows_a_spectrum_that_lies_on_that_of_the_image(image):
    figure = plot.show(carma.estimate(image, step=(0.5, 1.5)), image=image)
    original, synthesis, roots, spectra = figure.axes
    assert synthesis.images[0].get_array().std() == pytest.approx(original.images[0].get_array().std(), rel=0.2)
    assert roots.containers[0][0].get_ydata() == pytest.approx([1, -1], abs=0.05)
    lines = {line.get_label(): line.get_ydata() for line in spectra.lines}
    for axis in "yx":
        assert np.abs(np.log(lines[f"{axis}, image"] / lines[f"{axis}, model"])).mean() < 0.25


def test_batches_and_maps_with_a_bad_image(image):
    with pytest.warns(StatusWarning):
        batch = carma.estimate([image, image * np.nan])
    assert "no estimate: missing" in [axes.get_title() for axes in plot.show(batch).axes]
    with pytest.raises(InputError, match="leading shape"):
        plot.show(batch, image=image)
    wide = np.hstack([image, image])
    figure = plot.show(carma.estimate(wide, patch=128), image=wide)
    assert figure.axes[2].images[0].get_array().shape == (1, 2)


def test_the_applications(image):
    classifier = carma.Classifier.load(Path(__file__).parents[1] / "carma" / "classes" / "classifier_format_1.json")
    assert plot.show(carma.resample(image, 2), image=image).axes[1].get_title() == "resampled to 256 × 256"
    assert plot.show(classifier.classify(image), image=image).axes[0].get_title() == classifier.predict(image)[0]
    legend = plot.show(carma.segment(image, classifier)).axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["fast", "slow"]
