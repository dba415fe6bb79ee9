"""The two fixtures were written by the releases of their formats, from simulated images. Never regenerate them."""

import json
from pathlib import Path

import numpy as np
import pytest

from jaxtex import InputError, carma

SAVED = {version: Path(__file__).with_name(f"classifier_format_{version}.json") for version in (1, 2)}


def test_saving_keeps_every_score_and_flag(material, materials, tmp_path):
    materials.save(tmp_path / "saved.json")
    loaded, image = carma.Classifier.load(tmp_path / "saved.json"), material("veins", 1.5)
    assert loaded.get_params() == materials.get_params()
    assert loaded.classify(image, 1.5).identical(materials.classify(image, 1.5))


def test_format_1_predicts_and_loses_nothing_when_saved_again(first, tmp_path):
    slower = carma.Model(*(carma.Axis(axis.poles / 3, axis.zeros / 3) for axis in (first.y, first.x)))
    images = [carma.simulate(model, (40, 48), step=2, seed=5) for model in (first, slower)]
    old = carma.Classifier.load(SAVED[1])
    old.save(tmp_path / "again.json")
    result = old.classify(images, 2)
    assert result.label.values.tolist() == ["fast", "slow"]
    assert result.unfamiliarity.isnull().all()
    assert carma.Classifier.load(tmp_path / "again.json").classify(images, 2).identical(result)
    before, after = (json.loads(path.read_text()) for path in (SAVED[1], tmp_path / "again.json"))
    assert all(after[name] == before[name] for name in ("order", "aperture", "step_units"))
    for one, other in zip(before["classes"], after["classes"], strict=True):
        assert [{**model, "misfit": None} for model in one["models"]] == other["models"]


def test_format_2_keeps_its_meaning(material, first, tmp_path):
    """If this fails, the measures of a profile have changed, and that needs a new format."""
    classifier = carma.Classifier.load(SAVED[2])
    images = [material(name, 1.5, 48, 20) for name in ("dark spots", "veins")]
    expected = [[0, -15.55, -12.23], [-19.66, 0, -15.28]]
    np.testing.assert_allclose(np.log(classifier.predict_proba(images, 1.5)), expected, atol=0.05)
    assert classifier.predict(carma.simulate(first, (40, 48), step=1.5, aperture=True, seed=1), 1.5) == ["waves"]
    classifier.save(tmp_path / "again.json")
    before, after = (json.loads(path.read_text()) for path in (SAVED[2], tmp_path / "again.json"))
    assert after["classes"] == before["classes"]


@pytest.mark.parametrize(
    ("version", "change", "cause"),
    [
        (1, lambda text: text.replace('format": 1', 'format": 3'), "Upgrade"),
        (1, lambda text: text[:200], "damaged"),
        (1, lambda text: text.replace("[[-", "[[", 1), "unstable"),
        (1, lambda text: json.dumps({**json.loads(text), "classes": []}), "two classes"),
        (1, lambda text: "[1]", "no saved jaxtex classifier"),
        (2, lambda text: text.replace('"values": [[[', '"values": [[[1, ', 1), "damaged"),
        (2, lambda text: text.replace('"values": ', '"values": [[[1]]], "other": ', 1), "damaged"),
        (2, lambda text: text.replace('"profiles": ', '"profiles": [], "other": ', 1), "each with a profile"),
        (2, lambda text: text.replace('"shape": [72', '"shape": [71', 1), "damaged"),
        (2, lambda text: text.replace('"area": ', '"area": -', 1), "area must be positive"),
    ],
)
def test_bad_files(tmp_path, version, change, cause):
    (tmp_path / "bad.json").write_text(change(SAVED[version].read_text()))
    with pytest.raises(InputError, match=f"bad.json: .*{cause}"):
        carma.Classifier.load(tmp_path / "bad.json")
