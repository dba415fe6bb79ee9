"""Textures that vary and are not Gaussian."""

import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from PIL import Image

from jaxtex import InputError, StatusWarning, carma
from jaxtex.carma.classes.classification import judge_of
from jaxtex.carma.classes.examples import examples
from jaxtex.carma.classes.gaussian import is_gaussian
from jaxtex.data.status import Status


@pytest.mark.parametrize("step", [0.5, 1.25, 2])
def test_textures_of_one_spectrum_at_another_step(material, materials, step):
    images = np.array([material(name, step, seed=20) for name in materials.classes_])
    probabilities = materials.predict_proba(images, step)
    assert np.diag(probabilities).min() > 0.9
    np.testing.assert_allclose(probabilities.sum(1), 1)
    np.testing.assert_allclose(materials.predict_proba(1e9 + 1e3 * images, step), probabilities, atol=1e-4)


def test_scores_vary_smoothly_with_the_step(material, materials):
    """Across the examples' own step, and where the widest blurs fade out."""
    steps = list(np.geomspace(0.4, 5, 200))
    scores = materials.decision_function([material("veins", side=32, seed=20)] * len(steps), steps)
    gaps = scores[:, :2] - scores[:, 2:]
    assert np.abs(np.diff(gaps, axis=0)).max() < 0.06 * np.ptp(gaps)


def test_a_batch_keeps_its_coordinates_and_flags_each_image(material, materials):
    veins = material("veins", 1.5, seed=20)
    pixels = [[veins, material("patches", 1.5)], [veins * np.nan, veins * 0]]
    images = xr.DataArray(pixels, {"site": ["a", "b"]}, ("site", "day", "y", "x"))
    with pytest.warns(StatusWarning, match="1 missing, 1 flat, 1 unfamiliar"):
        result = materials.classify(images, 1.5)
    assert result.status.values.tolist() == [[0, Status.UNFAMILIAR], [Status.MISSING, Status.FLAT]]
    assert result.label.sel(site="b").values.tolist() == ["", ""]
    assert result.unfamiliarity[0, 0] < 1 < result.unfamiliarity[0, 1]
    assert result.probability.sel(site="a", texture="veins")[0] == materials.predict_proba(veins, 1.5)[0, 2]
    assert materials.classify([veins, veins[:70]], [1.5, 1.4]).label.values.tolist() == ["veins"] * 2
    with pytest.raises(InputError, match="too small"):
        materials.classify(veins[:10])


@pytest.mark.parametrize(
    ("own", "others", "expected"),
    [(0.86, 2, 1), (2.15, 10, 1), (0.43, 2, 0.5)],
)
def test_the_limit_of_the_familiar(materials, own, others, expected):
    comparison = judge_of(materials).comparison(1.0, 96.0**2, 16.0)
    assert comparison.unfamiliarity(np.array([[own], [others], [others]]))[0] == pytest.approx(expected, rel=1e-3)


def test_near_classes_do_not_make_each_other_unfamiliar(material):
    classifier = carma.Classifier().fit([material("veins", seed=seed) for seed in range(6)], [0, 1] * 3)
    unfamiliarity = classifier.classify([material("veins", seed=seed) for seed in range(10, 16)]).unfamiliarity
    assert 0.4 < unfamiliarity.mean() < 1


@pytest.mark.parametrize("step", [1e-3, 1e3])
def test_steps_that_share_no_width_are_flagged(material, materials, step):
    with pytest.warns(StatusWarning, match="Check the step"):
        materials.predict(material("veins"), step)


def test_what_counts_as_gaussian(material, first, second):
    def gaussian(*images):
        return is_gaussian(examples(list(images), 1))

    one, other, smooth = (carma.simulate(model, 128, seed=seed) for seed, model in enumerate((first, first, second)))
    assert gaussian(one, other)
    assert gaussian(np.round(255 * smooth / np.ptp(smooth)))
    assert gaussian(one * np.linspace(0.95, 1.05, 128))
    assert not gaussian(one * np.linspace(0.5, 1.5, 128))
    assert gaussian(one, carma.simulate(first, 128, step=1.05, seed=3))
    assert not gaussian(one, carma.simulate(first, 128, step=1.6, seed=3))
    assert not gaussian(material("veins"))


def test_gaussian_classes_among_materials_are_still_parted_by_likelihood(material, first):
    similar = carma.Model(carma.Axis(first.y.poles * 0.85, [-1]), first.x)
    images = [carma.simulate(first, 128), carma.simulate(similar, 128, seed=1), material("veins")]
    mixed, alone = (carma.Classifier(aperture=False).fit(images[:count], range(count)) for count in (3, 2))
    tests = [*(carma.simulate(model, 128, step=1.5, seed=2) for model in (first, similar)), material("veins", 1.5, 128)]
    assert mixed.predict(tests, 1.5).tolist() == [0, 1, 2]
    found, expected = (np.diff(each.decision_function(tests, 1.5)[:, :2]) for each in (mixed, alone))
    np.testing.assert_allclose(found, expected)
    halves = np.where(np.arange(128) < 64, *tests[:2])
    assert np.mean(carma.segment(halves, mixed, step=1.5, window=48).label == (np.arange(128) >= 64)) > 0.85


def test_a_scene_with_holes_and_an_unknown_texture(material, materials):
    tiles = [material(name, 1.5, seed=20) for name in ("dark spots", "light spots", "patches", "patches")]
    scene = np.block([[tile - tile.mean() for tile in row] for row in (tiles[:2], tiles[2:])])
    known = carma.segment(scene[:96], materials, step=1.5)
    assert np.mean(known.label == (np.arange(192) >= 96)) > 0.95
    scene[20:40, 20:40], scene[150:, :20] = np.nan, 0
    with pytest.warns(StatusWarning, match="unfamiliar"):
        result = carma.segment(scene, materials, step=1.5)
    labels, unfamiliar = result.label.values, result.unfamiliarity.values > 1
    assert (labels[20:40, 20:40] == -1).all()
    assert (labels[155:, :15] == -1).all()
    assert np.mean(labels[:96, 96:] == 1) > 0.9
    assert unfamiliar[:96].mean() < 0.15 < 0.7 < unfamiliar[96:, 20:].mean()
    np.testing.assert_array_equal(result.unfamiliarity.isnull(), labels == -1)


def test_photographs_that_pillow_rescaled():
    data = pytest.importorskip("skimage.data")
    photographs = [data.brick(), data.grass(), data.gravel()]
    classifier = carma.Classifier().fit([image[:256] for image in photographs], [0, 1, 2])
    for width in (800, 380, 190):
        small = [
            np.array(Image.fromarray(each[256:]).resize((width, width // 2), Image.LANCZOS)) for each in photographs
        ]
        tests = [image[:64, start : start + 64] for image in small for start in (0, 60, 120)]
        assert classifier.score(tests, np.repeat([0, 1, 2], 3), 512 / width) > 0.85


@pytest.mark.skipif("JAXTEX_DATA" not in os.environ, reason="needs the crops of KTH-TIPS")
@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
def test_materials_photographed_at_other_distances():
    with np.load(Path(os.environ["JAXTEX_DATA"]) / "real" / "kth_tips.npz") as file:
        images, labels, scales = file["images"], file["labels"], file["scales"]
    known = (scales == 5) & (labels != "cracker")
    classifier = carma.Classifier().fit(images[known], labels[known], 2 ** (5 / 4))
    tested = np.flatnonzero(scales != 5)[::2]
    result, truth = classifier.classify(images[tested], list(2 ** (scales[tested] / 4))), labels[tested]
    assert np.mean((result.label == truth)[truth != "cracker"]) > 0.9
    assert np.mean(result.status[truth != "cracker"] != 0) < 0.1 < 0.7 < np.mean(result.status[truth == "cracker"] != 0)
