import csv
import json
import os
from pathlib import Path

import numpy as np
import pytest
import tifffile

import jaxtex
from jaxtex import multifractal


def test_many_files_give_a_row_for_each_band_and_failures_stop_nothing(run, patches):
    tifffile.imwrite("bands.tif", patches[:2], ome=True, metadata={"axes": "CYX"})
    jaxtex.save(patches[2], "=SUM(A1) [red]$.tif")
    Path("broken.tif").write_bytes(Path("bands.tif").read_bytes()[:999])
    code, out, err = run("multifractal '=SUM(A1) [red]$.tif' broken.tif bands.tif absent.tif -o table.csv")
    rows = list(csv.DictReader(Path("table.csv").read_text().splitlines()))
    assert code == 2
    assert [(row["file"], row["band"]) for row in rows] == [
        ("'=SUM(A1) [red]$.tif", ""),
        ("bands.tif", "1"),
        ("bands.tif", "2"),
    ]
    np.testing.assert_allclose([float(row["c2"]) for row in rows], multifractal.estimate(patches).c2[[2, 0, 1]])
    assert "=SUM(A1) [red]$.tif" in out
    assert [line.split(": ")[1] for line in err.splitlines() if line.startswith("error")] == [
        "broken.tif",
        "absent.tif",
    ]
    assert "2 of 4 files failed" in err


def test_each_file_can_have_its_own_outputs(run, scene):
    np.save(r"$\other$.npy", scene[::-1])
    assert run(r"multifractal scene.tif '$\other$.npy' --patch 64 -o {name}-map.tif --plot {name}.png")[0] == 0
    expected = multifractal.estimate_map(scene[::-1]).c2
    np.testing.assert_array_equal(jaxtex.read_image(r"$\other$-map.tif", variable="c2"), expected)
    assert Path("scene.png").exists()
    assert run(r"multifractal scene.tif '$\other$.npy' -o all.json")[0] == 0
    assert [row["file"] for row in json.loads(Path("all.json").read_text())["rows"]] == ["scene.tif", r"$\other$.npy"]


def test_a_name_with_control_characters_or_stray_bytes_stays_one_line(run):
    name = os.fsdecode(b"a\n\x1b[31m\xff.tif")
    assert run(f"multifractal '{name}'")[2].splitlines() == [
        r"error: a\n\x1b[31m\udcff.tif: cannot read it: No such file or directory. Check the name and the folder."
    ]
    Path("scene.tif").rename(name)
    code, out, _ = run(f"multifractal '{name}' -o table.csv --plot picture.png")
    assert (code, out.split(":")[0]) == (0, r"a\n\x1b[31m\udcff.tif")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("void.npy --patch 64 -o out.csv", "void.npy: it has no valid pixel"),
        ("void.npy -o out.csv", "void.npy: it has no valid pixel"),
        ("two.npz -o out.csv", "two.npz: it holds several images"),
        ("two.npz --variable b", "two.npz: The pixels are complex"),
        ("scene.tif void.npy -o out.nc", "'{name}-out.nc'"),
        ("scene.tif void.npy --plot out.png", "'{name}-out.png'"),
        ("scene.tif sub/scene.npy -o {name}.nc", "same file"),
        ("scene.tif void.npy --patch 64 -o {name}.tif", "never overwritten"),
        ("scene.tif void.npy -o nowhere/out.csv", "cannot write"),
    ],
)
def test_bad_input_gets_one_line(run, tmp_path, scene, line, message):
    np.save("void.npy", np.stack([scene * np.nan] * 2))
    np.savez("two.npz", a=scene, b=scene * 1j)
    code, out, err = run(f"multifractal {line}")
    assert (code, out, len(err.splitlines())) == (2, "", 1)
    assert message in err
    assert {path.name for path in tmp_path.iterdir()} <= {"scene.tif", "void.npy", "two.npz", "cache"}
