import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from jaxtex import InputError, StatusWarning, carma
from jaxtex.carma.resampling.kriging import coarsen

SAVED = Path(__file__).with_name("classifier_format_1.json")


@pytest.fixture(scope="module")
def models(first):
    """Three times slower is what the first looks like at a third of the step."""
    slower = carma.Model(*(carma.Axis(axis.poles / 3, axis.zeros / 3) for axis in (first.y, first.x)))
    return {"fast": first, "slow": slower}


@pytest.fixture(scope="module")
def classifier(models):
    images = [carma.simulate(models["fast"], 128), carma.simulate(models["slow"], (40, 48), step=1.5)]
    return carma.Classifier(aperture=False).fit(images, list(models), step=[1, 1.5])


def test_the_step_decides_between_textures_that_look_alike(models, classifier):
    images = 1000 + 7 * carma.simulate(models["slow"], (3, 40, 48), step=3, seed=1)
    assert classifier.predict(images, step=[3, 1, (3, 3)]).tolist() == ["slow", "fast", "slow"]
    assert classifier.score(images, ["slow", "slow", "fast"], step=3) == pytest.approx(2 / 3)
    assert [len(own) for own in classifier._references] == [1, 1]  # a true CARMA texture needs no coarser model


def test_photographs_at_a_third_of_the_resolution():
    data = pytest.importorskip("skimage.data")
    photographs = [data.brick(), data.grass(), data.gravel()]
    classifier = carma.Classifier(aperture=False).fit([image[:, :90] for image in photographs], [0, 1, 2])
    tests = [coarsen(image[:, 256:], 3, False)[row : row + 40] for image in photographs for row in (0, 40, 80, 120)]
    assert classifier.score(tests, np.repeat([0, 1, 2], 4), step=3) > 0.85


def test_saving_keeps_every_score_and_format_1_still_loads(models, classifier, tmp_path):
    images = [carma.simulate(model, (40, 48), step=2, seed=5) for model in models.values()]
    classifier.save(tmp_path / "saved.json")
    loaded = carma.Classifier.load(tmp_path / "saved.json")
    assert loaded.get_params() == classifier.get_params()
    np.testing.assert_array_equal(loaded.decision_function(images, 2), classifier.decision_function(images, 2))
    assert carma.Classifier.load(SAVED).predict(images, step=2).tolist() == ["fast", "slow"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text.replace('format": 1', 'format": 2'), "Upgrade"),
        (lambda text: text[:200], "damaged"),
        (lambda text: text.replace("[[-", "[[", 1), "unstable"),
        (lambda text: json.dumps({**json.loads(text), "classes": []}), "two classes"),
        (lambda text: "[1]", "no saved jaxtex classifier"),
    ],
)
def test_bad_files(tmp_path, change, cause):
    (tmp_path / "bad.json").write_text(change(SAVED.read_text()))
    with pytest.raises(InputError, match=f"bad.json: .*{cause}"):
        carma.Classifier.load(tmp_path / "bad.json")


def test_scikit_learn_can_cross_validate_it(models):
    selection = pytest.importorskip("sklearn.model_selection")
    images = np.concatenate([carma.simulate(model, (2, 40, 48))[:, :30] for model in models.values()])
    estimator = carma.Classifier().set_params(order=(2, 1), aperture=False)
    assert selection.cross_val_score(estimator, images, [0, 0, 1, 1], cv=2, error_score="raise").tolist() == [1, 1]


def test_bad_input(classifier):
    image = np.random.default_rng(0).normal(size=(20, 20))
    metres = xr.DataArray(image, {dim: (dim, np.arange(20.0), {"units": "m"}) for dim in "yx"})
    for call, cause in [
        (lambda: carma.Classifier().predict(image), "not been fitted"),
        (lambda: carma.Classifier().fit([image, image], ["a"]), "2 images and 1 labels"),
        (lambda: carma.Classifier().fit([image, image], ["a", "a"]), "two classes"),
        (lambda: carma.Classifier().fit([image, metres], ["a", "b"]), r"different units \(m, pixel\)"),
        (lambda: carma.Classifier().set_params(window=3), "no parameter"),
        (lambda: classifier.predict([image, image * np.nan]), "Image 1 has missing"),
        (lambda: classifier.predict([image, image], step=(1, 2)), "ambiguous"),
        (lambda: classifier.predict([image], step=[1, 2, 3]), "3 entries for 1 images"),
        (lambda: classifier.predict([]), "no images"),
        (lambda: carma.segment(image, [image, image]), "must map each label"),
        (lambda: carma.segment(image, {"a": image, "b": []}), "no example of 'b'"),
        (lambda: carma.segment(image, classifier, example_step=2), "no use"),
        (lambda: carma.segment(image * np.nan, classifier), "missing"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()


def test_a_mosaic_at_step_2_from_examples_at_step_1(first, second):
    examples = {"one": carma.simulate(first, 128), "two": carma.simulate(second, 128, seed=1)}
    inside = np.hypot(*(np.indices((128, 128)) - 64)) < 40
    mosaic = np.where(inside, *(carma.simulate(model, 128, step=2, seed=2) for model in (second, first)))
    result = carma.segment(mosaic, examples, step=2, example_step={"one": 1, "two": 1}, aperture=False)
    assert np.mean(result.label == inside) > 0.95
    assert result.share.sel(texture="two") == pytest.approx(result.label.mean())


def test_missing_and_constant_areas_get_no_label(models, classifier):
    image = carma.simulate(models["slow"], 128, step=2)
    image[:30, :30], image[-30:, -30:] = np.nan, 0
    with pytest.warns(StatusWarning, match="1 flat"):
        result = carma.segment([image, np.ones_like(image)], classifier, step=2)
    labels = result.label.values
    assert (labels[0, :30, :30] == -1).all()
    assert (labels[0, -25:, -25:] == -1).all()
    assert (labels[1] == -1).all()
    assert result.share[0, 1] > 0.99
    np.testing.assert_array_equal(result.agreement.isnull(), labels == -1)
