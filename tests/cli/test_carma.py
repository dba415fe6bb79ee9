import json
from pathlib import Path

import numpy as np
import pytest

import jaxtex

SIMULATE = "simulate carma --size 128 --poles -0.02,-0.05 --zeros -3 --x-poles -0.2+1i --x-zeros -1"


def test_a_simulated_texture_is_recovered_with_its_alias(run):
    assert run(f"{SIMULATE} --step 2.5")[0] == 0
    code, table, _ = run("carma carma.tif --step 2.5 -o fit.nc --plot fit.png")
    assert code == 0
    assert "fits equally well along x: poles -0.2" in table.replace("-0.19", "-0.2")
    assert "status ok" in table
    record = json.loads(run("carma carma.tif --step 2.5,2.5 --order 2,1,2,1 --json")[1])
    assert record["pole_imag"][1] == pytest.approx([1, -1], abs=0.03)
    assert record["alias_imag"][1][0] == pytest.approx(1.513, abs=0.03)
    assert record["pole_real"] == jaxtex.load("fit.nc").pole_real.values.tolist()


def test_a_map_goes_to_a_geotiff(run):
    run("simulate carma --size 256 --poles -0.3")
    code, table, _ = run("carma carma.tif --order 1,0 --patch 128 -o map.tif")
    assert code == 0
    assert "4 patches of 128 × 128" in table
    assert "x pole 0" in table
    np.testing.assert_allclose(jaxtex.read_image("map.tif", band=1), np.full((2, 2), -0.3), atol=0.03)


def test_resampling_to_png_keeps_the_grey_levels(run):
    run("simulate carma --size 128 -o texture.npy")
    levels = np.round(100 + 5 * np.load("texture.npy")).astype(np.uint8)
    jaxtex.save(levels, "levels.png")
    code, table, _ = run("resample levels.png --factor 2,3 -o large.png")
    assert code == 0
    assert "to 256 × 384" in table
    np.testing.assert_array_equal(jaxtex.read_image("large.png")[::2, ::3], levels)


def test_a_folder_for_each_class_then_the_saved_classifier(run):
    textures = {"wavy": "-0.2+1j", "calm": "-0.1+0.3j"}
    for name, poles in textures.items():
        Path("examples", name).mkdir(parents=True)
        run(f"simulate carma --size 128 --poles {poles} --zeros -1 --step 0.5 -o examples/{name}/one.tif")
        run(f"simulate carma --size 128 --poles {poles} --zeros -1 --step 2 --seed 1 -o {name}.npy")
    code, table, _ = run("classify wavy.npy --step 2 --examples examples --example-step 0.5 --points --save saved.json")
    assert code == 0
    assert table.startswith("wavy.npy: wavy")
    lines = run("classify calm.npy wavy.npy --step 2 --examples saved.json --json")[1].splitlines()
    assert [json.loads(line)["label"] for line in lines] == ["calm", "wavy"]
    right = np.indices((128, 128))[1] >= 64
    np.save("mosaic.npy", np.where(right, np.load("wavy.npy"), np.load("calm.npy")))
    code, table, _ = run("segment mosaic.npy --step 2 --examples saved.json -o labels.npy")
    assert code == 0
    assert "wavy" in table
    assert np.mean(np.load("labels.npy") == right) > 0.95
    for line, cause in (("-o saved.json", "never overwritten"), ("--order 2,0", "needs a folder")):
        code, _, error = run(f"classify calm.npy --examples saved.json {line}")
        assert (code, cause in error) == (2, True)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("carma scene.tif --order 2", "P,Q"),
        ("carma scene.tif --order 2,2", "q < p"),
        ("carma scene.tif --step fine", "--step takes numbers"),
        ("carma scene.tif --draws 5", "needs --nuts"),
        ("carma scene.tif -o fit.tif", "must end in"),
        ("resample scene.tif --factor 0", "--factor must be positive"),
        ("classify --examples .", "Name the images"),
        ("classify scene.tif --examples nowhere", "nowhere: cannot read"),
        ("segment scene.tif --examples .", "for each class|no examples"),
        ("simulate carma --poles 0.1", "unstable"),
        ("simulate carma --x-zeros -1", "needs --x-poles"),
    ],
)
def test_mistakes_are_named(run, line, cause):
    code, printed, error = run(line)
    assert (code, printed) == (2, "")
    assert any(words in error for words in cause.split("|"))
