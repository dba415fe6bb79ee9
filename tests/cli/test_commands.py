import json
import os
import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from PIL import Image

import jaxtex
from jaxtex import multifractal


def test_one_image(run, scene):
    expected = multifractal.estimate(scene, method="dft", scales=(2, 3))
    code, out, err = run("multifractal scene.tif --method dft --scales 2 3")
    assert (code, err) == (0, "")
    for text in (f"{expected.c1:.4f}", f"{expected.c2:.4f}", f"[{expected.c2_low:.4f}, {expected.c2_high:.4f}]"):
        assert text in out
    record = json.loads(run("multifractal scene.tif --method dft --scales 2 3 --json")[1])
    assert record == {"file": "scene.tif", **{name: expected[name].item() for name in expected}}


def test_a_map(run, scene):
    code, out, err = run("multifractal scene.tif --patch 64 --stride 32 -o map.nc --plot map.png")
    assert code == 0
    assert "15 ok" in out
    assert "15/15 patches" in err
    xr.testing.assert_identical(jaxtex.load("map.nc"), multifractal.estimate_map(scene, stride=32))
    assert np.asarray(Image.open("map.png")).std() > 10


@pytest.mark.filterwarnings("default::jaxtex.StatusWarning")
def test_json_has_a_line_for_each_patch_and_null_for_nan(run, scene):
    scene[:64, 64:128] = np.nan
    np.save("holed.npy", scene)
    code, out, err = run("multifractal holed.npy --patch 64 --json")
    records = [json.loads(line) for line in out.splitlines()]
    assert (code, len(records)) == (0, 6)
    assert records[1].items() >= {"y": 31.5, "x": 95.5, "c2": None, "status": 1}.items()
    assert "warning: 1 of 6 patches" in err


def test_a_pooled_map(run, scene):
    code, out, _ = run("multifractal scene.tif --patch 64 --pool -o map.nc")
    assert (code, "pooled" in out) == (0, True)
    xr.testing.assert_identical(jaxtex.load("map.nc"), multifractal.estimate_map(scene, pool=True))


def test_a_spectrum(run, scene):
    expected = multifractal.spectrum(scene, seed=3)
    code, out, _ = run("multifractal scene.tif --spectrum --seed 3 -o spectrum.nc")
    assert code == 0
    for text in (f"{expected.c3:.4f} [{expected.c3_low:.4f}", f"{expected.zeta.sel(q=2):.3f}"):
        assert text in out
    xr.testing.assert_identical(jaxtex.load("spectrum.nc"), expected)
    record = json.loads(run("multifractal scene.tif --spectrum --json")[1])
    assert (record["q"], record["D"]) == (expected.q.values.tolist(), expected.D.values.tolist())


def test_nuts(run, patches):
    np.save("patch.npy", patches[0])
    code, out, _ = run("multifractal patch.npy --nuts -o draws.nc")
    draws = jaxtex.load("draws.nc")
    assert code == 0
    for text in ("R-hat", f"{draws.r_hat:.3f}", f"{draws.ess_bulk:.0f}", "divergences", f"{draws.c2.mean():.4f}"):
        assert text in out
    assert (draws.sampler, f"{draws.evaluations:,}" in out) == ("nuts", True)
    out = run("multifractal scene.tif --nuts --patch 64 --stride 100")[1]
    assert "worst R-hat" in out
    assert "evaluations by lockstep" in out
    assert json.loads(run("multifractal patch.npy --sampler lockstep --json")[1])["r_hat"] != draws.r_hat
    for command in ("multifractal", "roughness", "carma"):
        assert "sampler must be one of" in run(f"{command} patch.npy --sampler gibbs")[2]
    assert json.loads(run("multifractal patch.npy --nuts --json")[1])["r_hat"] == draws.r_hat


@pytest.mark.parametrize("process", ["mrw", "cascade", "log-poisson"])
def test_simulate(run, process):
    assert run(f"simulate {process} --size 64 --c2 -0.08 --seed 3 --plot picture.png")[0] == 0
    expected = multifractal.simulate(64, -0.08, process=process, seed=3)
    np.testing.assert_array_equal(jaxtex.read_image(f"{process}.tif"), expected)
    assert run(f"simulate {process}")[0] == 2  # a file that the user did not name is not replaced


@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("multifractal absent.png", "absent.png: cannot read"),
        ("multifractal flat.png -o out.nc", "flat.png: The image has a flat"),
        ("multifractal flat.png --patch 64 -o out.nc", "nothing in it could be measured (flat)"),
        ("multifractal scene.tif --patch 16", "Use a larger --patch"),
        ("multifractal flat.png --plot flat.png", "never overwritten"),
        ("multifractal scene.tif --patch 16 -o out.nc", "too_small"),
        ("multifractal scene.tif --patch 999", "does not fit"),
        ("multifractal scene.tif --stride 8", "needs --patch"),
        ("multifractal scene.tif --draws 99", "needs --nuts"),
        ("multifractal scene.tif --pool", "needs --patch"),
        ("multifractal scene.tif --spectrum --patch 64", "takes no --patch"),
        ("multifractal scene.tif --integrate -1", "integrate must"),
        ("multifractal scene.tif --nuts --method regression", "To sample"),
        ("multifractal scene.tif -o out.nc --plot nowhere/map.png", "cannot write"),
        ("multifractal scene.tif -o out.xlsx", "must end in"),
        ("multifractal scene.tif -o out.tif", "must end in"),
        ("multifractal scene.tif --unknown", "--unknown"),
        ("simulate mrw --c2 0.1", "c2 must"),
        ("simulate mrw -o same.png --plot same.png", "same file"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(run, tmp_path, line, message):
    jaxtex.save(np.zeros((64, 64), "u1"), "flat.png")
    code, out, err = run(line)
    assert (code, out) == (2, "")
    assert message in err
    assert {path.name for path in tmp_path.iterdir()} <= {"scene.tif", "flat.png", "cache"}


@pytest.mark.parametrize("line", ["--help", "--version", "multifractal --help", "simulate mrw --help"])
def test_help_does_not_import_jax(tmp_path, line):
    command = [sys.executable, "-X", "importtime", "-m", "jaxtex", *line.split()]
    done = subprocess.run(
        command, capture_output=True, text=True, check=True, env={**os.environ, "XDG_CACHE_HOME": str(tmp_path)}
    )
    imported = {row.rsplit("|")[-1].strip() for row in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"jax", "xarray", "numpy"}


def test_the_demo_in_a_new_process_draws_and_keeps_its_compiled_code(tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    done = subprocess.run([sys.executable, "-m", "jaxtex", "demo"], capture_output=True, cwd=tmp_path, env=environment)
    assert done.returncode == 0, done.stderr
    assert b"1548 patches" in done.stdout
    assert int(re.search(rb"status: (\d+) ok", done.stdout)[1]) > 1500
    assert Image.open(tmp_path / "jaxtex-demo.png").width > 1000
    assert any((tmp_path / "jaxtex").iterdir())


def test_patterns_are_expanded_for_inputs_alone_and_a_plane_is_one_word_or_two(run, monkeypatch):
    cube = np.random.default_rng(0).normal(size=(20, 30, 7))
    for name in ("a1", "a2", "b[1]"):
        np.save(name, cube)
    seen = []

    def read(path, **options):
        seen.append((str(path), options["plane"]))
        raise jaxtex.InputError("read")

    monkeypatch.setattr("jaxtex.cli.running.read_image", read)
    monkeypatch.setattr("typer.core.os", SimpleNamespace(**{**vars(os), "name": "nt"}))
    run("roughness --plane 0 1 a*.npy b[1].npy")
    run("carma --plane axial a1.npy")
    assert seen == [("a1.npy", "0,1"), ("a2.npy", "0,1"), ("b[1].npy", "0,1"), ("a1.npy", "axial")]
    assert "a*.npy: cannot read it" in run("roughness scene.tif --mask a*.npy")[2]
