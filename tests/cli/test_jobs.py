import errno
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxtex
from jaxtex import multifractal
from jaxtex.engine import blocks, chunks, windows
from jaxtex.engine.cluster import connect

MAP = "multifractal scene.tif --patch 64 --stride 4 --method hankel -o map.nc"
FOLDER = Path("map.nc.unfinished")


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "_WINDOW_PIXELS", 2**19)


@pytest.fixture
def computed(monkeypatch):
    """The blocks that are computed. An exception in the list is raised in place of the third."""
    done, run = [], chunks.Chunks.run

    def counting(self, pixels, positions, advance=None):
        if len(done) == 3 and isinstance(done[0], BaseException):
            raise done.pop(0)
        done.append(int(positions.min()))
        return run(self, pixels, positions, advance)

    monkeypatch.setattr(chunks.Chunks, "run", counting)
    return done


@pytest.mark.parametrize(("fault", "status"), [(KeyboardInterrupt(), 130), (OSError(errno.ENOSPC, "No space"), 1)])
def test_the_same_command_resumes(run, computed, scene, fault, status):
    computed.append(fault)
    code, _, err = run(MAP)
    assert code == status
    assert "same command resumes" in err
    assert not Path("map.nc").exists()
    code, _, err = run(MAP)
    assert (code, FOLDER.exists()) == (0, False)
    assert "resuming" in err
    assert len(computed) == len(set(computed)) > 3
    xr.testing.assert_identical(jaxtex.load("map.nc"), multifractal.estimate_map(scene, stride=4, method="hankel"))


def test_a_map_with_one_camera_resumes_by_windows(run, monkeypatch):
    scene = multifractal.simulate((64, 2000), -0.04).astype("f4")
    jaxtex.save(scene, "wide.tif")
    monkeypatch.setattr(windows, "_FEWEST_WINDOWS", 1)
    calls, inner = [], windows._Windows.run

    def counting(*given):
        calls.append(given)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return inner(*given)

    monkeypatch.setattr(windows._Windows, "run", counting)
    assert [run("multifractal wide.tif --patch 64 -o map.nc")[0] for _ in range(2)] == [130, 0]
    assert len(calls) == 3
    xr.testing.assert_equal(jaxtex.load("map.nc"), multifractal.estimate_map(scene))


def test_it_refuses_to_resume_from_other_settings_or_input(run, computed, scene):
    computed.append(KeyboardInterrupt())
    run(MAP)
    kept = sorted(FOLDER.iterdir())
    code, _, err = run(f"{MAP} --wavelet db3")
    assert code == 2
    assert "the setting wavelet has changed" in err
    before = Path("scene.tif").stat()
    jaxtex.save(-scene, "scene.tif")
    os.utime("scene.tif", ns=(before.st_atime_ns, before.st_mtime_ns))
    code, _, err = run(MAP)
    assert code == 2
    assert "the input scene.tif has changed" in err
    assert sorted(FOLDER.iterdir()) == kept


def test_a_folder_of_that_name_that_is_not_ours_is_left_alone(run):
    FOLDER.mkdir()
    (FOLDER / "notes.txt").touch()
    assert run(MAP)[0] == 2
    assert (FOLDER / "notes.txt").exists()


def test_it_resumes_after_a_kill_and_recomputes_a_damaged_part(run, computed, scene):
    script = """
import os, numpy as np, jaxtex.cli
from jaxtex.engine import blocks
blocks._WINDOW_PIXELS, save, calls = 2**19, np.savez, []
def die_while_writing(path, **arrays):
    save(path, **arrays)
    calls.append(path)
    if len(calls) == 4:
        os.kill(os.getpid(), 9)
np.savez = die_while_writing
jaxtex.cli.main()
"""
    assert subprocess.run([sys.executable, "-c", script, *MAP.split()], env=dict(os.environ)).returncode == -9
    first, *others = sorted(FOLDER.glob("[!.]*.npz"))
    assert len(others) == 2
    os.truncate(first, 999)
    assert run(MAP)[0] == 0
    resumed = len(computed)
    xr.testing.assert_identical(jaxtex.load("map.nc"), multifractal.estimate_map(scene, stride=4, method="hankel"))
    assert len(computed) == 2 * resumed + 2


def tiles(patches):
    for number, patch in enumerate([*patches, *patches[:, ::-1]]):
        np.save(f"{number}.npy", patch)
    return "multifractal " + " ".join(f"{number}.npy" for number in range(9))  # the last does not exist


def test_many_files_resume_with_the_same_table(run, computed, patches):
    command = tiles(patches)
    _, printed, _ = run(f"{command} -o whole.csv")
    computed[:] = [KeyboardInterrupt()]
    run(f"{command} -o table.csv")
    assert not Path("table.csv").exists()
    assert run(f"{command} -o table.csv")[:2] == (2, printed)
    assert len(computed) == 8
    assert Path("table.csv").read_text() == Path("whole.csv").read_text()


@pytest.mark.usefixtures("same_rounding")
def test_a_cluster_takes_blocks_or_whole_files(run, computed, patches, scene):
    command = tiles(patches)
    with connect(2, None) as client:
        assert run(f"{MAP} --scheduler {client.scheduler.address}")[0] == 0
        code, printed, err = run(f"{command} -o table.csv --scheduler {client.scheduler.address}")
    assert not computed
    assert (code, printed) == run(f"{command} -o here.csv")[:2]
    assert "8.npy: cannot read it" in err
    assert Path("table.csv").read_text() == Path("here.csv").read_text()
    xr.testing.assert_identical(jaxtex.load("map.nc"), multifractal.estimate_map(scene, stride=4, method="hankel"))


@pytest.mark.parametrize(
    ("flags", "message"), [("--workers 0", "at least 1"), ("--workers 1 --scheduler x", "only one")]
)
def test_bad_cluster_options(run, flags, message):
    code, _, err = run(f"{MAP} {flags}")
    assert code == 2
    assert message in err


def test_a_cluster_names_its_extra(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "jaxtex[dask]" in run(f"{MAP} --workers 2")[2]
