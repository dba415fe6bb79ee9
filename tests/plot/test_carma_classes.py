from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import ndimage

import jaxtex
from jaxtex import carma, plot

pytestmark = pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")


@pytest.fixture
def spots():
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(96, 96)), 1.75)
    yield -np.exp(field / field.std())
    plt.close("all")


@pytest.fixture(scope="module")
def classifier():
    return carma.Classifier.load(Path(__file__).parents[1] / "carma" / "classes" / "classifier_format_2.json")


def test_the_evidence_for_a_label(classifier, spots, tmp_path):
    result = classifier.classify(spots, 1)
    _, best, second, bars = plot.show(result, image=spots).axes
    ranked = result.probability.sortby(-result.probability)
    assert [best.get_title(), second.get_title()] == [f"example of {name}" for name in ranked.texture.values[:2]]
    assert best.get_title() == "example of dark spots"
    np.testing.assert_allclose([bar.get_width() for bar in bars.patches], ranked)
    jaxtex.save(result, tmp_path / "label.nc")
    [bars] = plot.show(jaxtex.load(tmp_path / "label.nc")).axes
    assert bars.get_yticklabels()[0].get_text() == "dark spots"


def test_images_without_a_sound_label(classifier, spots):
    images = [np.sin(np.indices(spots.shape).sum(0)) + 0.01 * spots, spots * np.nan]
    titles = [axes.get_title() for axes in plot.show(classifier.classify(images, 1), image=images).axes]
    assert (titles[0], titles[4]) == ("like none of the classes", "no label: missing")


def test_the_legend_lies_beside_the_labels(classifier, spots):
    figure = plot.show(carma.segment(spots, classifier, step=1), image=spots)
    figure.draw_without_rendering()
    legend = figure.axes[1].get_legend().get_window_extent()
    assert not any(legend.overlaps(axes.get_window_extent()) for axes in figure.axes)


def test_results_of_the_first_release(classifier, spots):
    label = classifier.classify(spots, 1).drop_vars(["probability", "texture", "unfamiliarity"]).drop_encoding()
    assert plot.show(label).axes[0].get_title() == "dark spots"
    segments = carma.segment(spots, classifier, step=1).drop_vars("unfamiliarity")
    assert [axes.get_title() for axes in plot.show(segments).axes[:2]] == ["label", "share of the votes"]
