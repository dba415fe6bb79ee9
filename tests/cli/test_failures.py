import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxtex
from jaxtex import multifractal
from jaxtex.cli import running as files
from jaxtex.engine.checkpoints import Checkpoints
from jaxtex.io.paths import exclusive

MOSAIC = """<VRTDataset rasterXSize="64" rasterYSize="64"><VRTRasterBand dataType="Float32" band="1"><SimpleSource>
<SourceFilename relativeToVRT="1">{}</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"""


@pytest.mark.parametrize(
    "line",
    [
        "multifractal a.vrt --patch 64 -o scene.tif",
        "multifractal b.vrt --plot picture.png",
        "multifractal scene.npy a.vrt --patch 64 -o {name}.tif",
        "restore scene.npy --psf a.vrt -o scene.tif",
        "resample b.vrt -o picture.png",
        "flow scene.npy a.vrt -o scene.tif",
        "flow scene.npy scene.npy --mask b.vrt --plot picture.png",
    ],
)
def test_no_output_replaces_the_source_of_an_input(run, scene, line):
    for name in ("picture.png", "scene.npy"):
        jaxtex.save(scene[:64, :64], name)
    Path("a.vrt").write_text(MOSAIC.format("scene.tif"))
    Path("b.vrt").write_text(MOSAIC.format("picture.png"))
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    code, _, err = run(line)
    assert (code, "never overwritten" in err) == (2, True)
    assert {path: path.read_bytes() for path in Path().glob("*.*")} == before


@pytest.mark.parametrize(
    ("line", "held"),
    [
        ("multifractal scene.tif --patch 64 -o map.nc", "map.nc"),
        ("multifractal scene.tif -o other.nc --plot map.png", "map.png"),
        ("flow scene.tif scene.tif scene.tif -o map.nc", "map.nc"),
        ("simulate fbm -o map.tif", "map.tif"),
    ],
)
def test_a_second_run_with_the_same_output_is_refused(run, line, held):
    with exclusive(Path(held)):
        code, _, err = run(line)
    assert (code, f"{held}: another run" in err) == (2, True)
    assert not Path(held).exists()


def test_the_steps_of_other_settings_are_not_used_even_without_a_lock(tmp_path):
    first, second = (Checkpoints(tmp_path / "kept", {"band": band}) for band in (1, 2))
    first.keep_arrays("step", {"c1": np.ones(1)})
    assert (first.arrays("step"), second.arrays("step")) == ({"c1": 1}, None)


def test_a_run_that_finished_no_step_binds_no_later_one(run):
    earlier = Checkpoints(Path("map.nc.unfinished"), {"patch": 3})
    earlier.keep_arrays("step", {})
    (earlier.folder / "step.npz").unlink()
    assert run("multifractal scene.tif --patch 64 -o map.nc")[0] == 0


def test_the_settings_of_another_program_are_not_taken_for_ours(tmp_path):
    (tmp_path / "settings.json").write_text("{}")
    with pytest.raises(jaxtex.InputError, match="needs this name"):
        Checkpoints(tmp_path, {})
    assert (tmp_path / "settings.json").exists()


@pytest.fixture
def failing(monkeypatch, patches):
    """The file bad.npy raises what is put in this list, once."""
    errors, estimate = [], multifractal.estimate
    for name, patch in zip(("a", "bad", "b"), patches, strict=False):
        np.save(name, patch)

    def measure(image, **settings):
        if errors and "bad" in Path(image.encoding["source"]).name:
            raise errors.pop()
        return estimate(image, **settings)

    monkeypatch.setattr(multifractal, "estimate", measure)
    return errors


def test_running_out_of_memory_is_one_line_and_stops_no_other_file(run, failing):
    with pytest.raises(jax.errors.JaxRuntimeError) as caught:
        jax.numpy.ones(2**56).block_until_ready()
    failing += [caught.value, caught.value]
    code, _, err = run("multifractal bad.npy")
    assert (code, len(err.splitlines())) == (1, 1)
    assert err.startswith("error: bad.npy: out of memory. Use a smaller")
    code, _, err = run("multifractal a.npy bad.npy b.npy -o table.csv")
    assert (code, "bad.npy: out of memory" in err) == (2, True)
    assert len(Path("table.csv").read_text().splitlines()) == 3


def test_other_errors_of_xla_are_not_called_a_lack_of_memory(run, failing):
    failing.append(jax.errors.JaxRuntimeError("INTERNAL: a bug"))
    with pytest.raises(jax.errors.JaxRuntimeError):
        run("multifractal a.npy bad.npy")


def test_a_resumed_run_writes_again_what_another_has_replaced(run, failing):
    failing.append(KeyboardInterrupt())
    assert run("multifractal b.npy a.npy bad.npy -o {name}.nc")[0] == 130
    own = jaxtex.load("a.nc")
    assert run("multifractal a.npy --method regression -o a.nc")[0] == 0
    _, _, err = run("multifractal b.npy a.npy bad.npy -o {name}.nc")
    assert [line for line in err.splitlines() if "wrote" in line] == ["wrote a.nc", "wrote bad.nc"]
    assert jaxtex.load("a.nc").identical(own)


def test_whatever_a_table_prints_is_text(run, failing, monkeypatch):
    monkeypatch.setattr(files, "deliver", lambda *_: print("step 1 \x1b]0;title\x07"))
    assert run("multifractal a.npy")[1] == "step 1 \\x1b]0;title\\x07\n"


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_under_standard_output_is_one_line():
    with Path("/dev/full").open("w") as full:
        ended = subprocess.run([sys.executable, "-m", "jaxtex", "--version"], stdout=full, stderr=subprocess.PIPE)
    assert (ended.returncode, len(ended.stderr.splitlines())) == (1, 1)
    assert b"Free some space" in ended.stderr


def test_a_cut_entry_of_the_compilation_cache_is_mended_in_silence(tmp_path):
    script = """
import os, pathlib, jax, numpy as np
from jaxtex.cli.cache import route_warnings
route_warnings(print)
folder = pathlib.Path(os.environ["JAX_COMPILATION_CACHE_DIR"])
def entries():
    jax.clear_caches()
    for size in (2, 3):
        jax.jit(jax.numpy.sin)(np.ones(size))
    return {path: path.stat() for path in sorted(folder.glob("jit_sin-*-cache"))}
(cut, _), (whole, before) = entries().items()
os.truncate(cut, 50)
after = entries()
print(after[cut].st_size > 50, after[whole].st_mtime_ns == before.st_mtime_ns)
"""
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    ended = subprocess.run([sys.executable, "-c", script], env=os.environ | settings, capture_output=True)
    assert ended.stdout == b"True True\n", ended.stderr
