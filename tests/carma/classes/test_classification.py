from dataclasses import replace

import jax
import numpy as np
import pytest
import xarray as xr
from scipy import optimize, special

from jaxtex import InputError, StatusWarning, carma
from jaxtex.carma.kriging import coarsen
from jaxtex.data.status import Status

HURSTS = [0.2, 0.5, 0.8]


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
    assert [len(own.references) for own in classifier._textures] == [
        1,
        1,
    ]  # a true CARMA texture needs no coarser model


def test_photographs_at_a_third_of_the_resolution():
    data = pytest.importorskip("skimage.data")
    photographs = [data.brick(), data.grass(), data.gravel()]
    classifier = carma.Classifier(aperture=False).fit([image[:, :90] for image in photographs], [0, 1, 2])
    tests = [coarsen(image[:, 256:], 3, False)[row : row + 40] for image in photographs for row in (0, 40, 80, 120)]
    assert classifier.score(tests, np.repeat([0, 1, 2], 4), step=3) > 0.85


def test_a_gaussian_class_is_scored_by_its_likelihood(models, classifier):
    image = carma.simulate(models["fast"], (40, 48), step=2, seed=3)
    image = (image - image.mean()) / image.std()
    with jax.enable_x64(True):
        expected = [
            -optimize.minimize_scalar(
                lambda log, model=own.references[0].model: (
                    -float(carma.log_likelihood(replace(model, intensity=np.exp(log)), image, step=2))
                ),
                bounds=(-15, 5),
            ).fun
            for own in classifier._textures
        ]
    np.testing.assert_allclose(classifier.decision_function(image, 2)[0] * image.size, expected, atol=0.1)
    np.testing.assert_allclose(classifier.predict_proba(image, 2)[0], special.softmax(expected), rtol=0.2)


def test_an_image_like_no_gaussian_class_is_flagged(models, classifier, second):
    known = carma.simulate(models["fast"], (40, 48), step=2, seed=3)
    uneven = known * np.exp(np.linspace(-2, 2, 48))
    images = [known, carma.simulate(second, (40, 48), step=2), uneven]
    with pytest.warns(StatusWarning, match="2 of 3 images, at index 1, 2"):
        classifier.predict(images, 2)
    with pytest.warns(StatusWarning, match="2 unfamiliar"):
        assert classifier.classify(images, 2).status.values.tolist() == [0, Status.UNFAMILIAR, Status.UNFAMILIAR]
    scene = np.hstack([carma.simulate(model, 128, step=2)[:, :64] for model in (models["fast"], second)])
    with pytest.warns(StatusWarning, match="unfamiliar"):
        unfamiliar = carma.segment(scene, classifier, step=2).unfamiliarity > 1
    assert unfamiliar[:, :50].mean() < 0.05 < 0.95 < unfamiliar[:, 78:].mean()


@pytest.fixture(scope="module")
def power_laws():
    """Exact area means of fields that no separable model fits: over 5 × 5 cells for the examples."""
    rng, frequencies = np.random.default_rng(0), np.hypot(np.fft.fftfreq(720)[:, None], np.fft.rfftfreq(720))
    frequencies[0, 0] = np.inf

    def image(hurst, cell, side):
        field = np.fft.irfft2(np.fft.rfft2(rng.normal(size=(720, 720))) * frequencies ** -(hurst + 1))
        return field[: cell * side, : cell * side].reshape(side, cell, side, cell).mean((1, 3))

    return image, carma.Classifier(aperture=True).fit([image(hurst, 5, 144) for hurst in HURSTS], HURSTS)


@pytest.mark.parametrize("cell", [6, 8, 11, 15])
def test_fractional_steps(power_laws, cell):
    image, classifier = power_laws
    assert classifier.predict([image(hurst, cell, 48) for hurst in HURSTS], cell / 5).tolist() == HURSTS


def test_likelihoods_vary_smoothly_with_the_step(power_laws):
    image, classifier = power_laws
    steps = list(np.geomspace(0.95, 1.8, 130))
    scores = classifier.decision_function([image(0.5, 6, 48)] * len(steps), steps)
    gaps = scores[:, [0, 2]] - scores[:, [1]]
    assert np.abs(np.diff(gaps, axis=0)).max() < 0.1 * np.abs(gaps).mean()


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
