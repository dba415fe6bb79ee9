import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray as xr

import jaxtex
from jaxtex import flow

FIXED = "--smoothing 3 --divergence-free yes"
NAMES = "f8.png f9.png f10.png f11.png"


@pytest.fixture
def frames(run):
    """12-bit frames in which the particles move right by 1, then 2, then 3 pixels."""
    image = np.round(2000 * flow.simulate((96, 112), displacement=1.5)["first"].values + 100).astype(np.uint16)
    stack = np.stack([np.roll(image, shift, 1) for shift in (0, 1, 3, 6)])
    tifffile.imwrite("stack.tif", stack, photometric="minisblack")
    for name, frame in zip(NAMES.split(), stack, strict=True):
        jaxtex.save(frame, name)
    return stack


def speeds(output):
    return [round(json.loads(line)["rms_speed"], 1) for line in output.splitlines()]


def test_two_files_keep_their_order_and_equal_the_library(run, frames):
    mask = np.eye(96, 112, dtype=np.uint8)
    jaxtex.save(mask, "mask.png")
    code, out, _ = run("flow f10.png f9.png --dt 0.5 --pixel-size 0.01 --mask mask.png -o out.nc --plot out.png")
    expected = flow.estimate(frames[2], frames[1], dt=0.5, pixel_size=0.01, mask=mask)
    assert code == 0
    assert "m s-1" in out
    assert jaxtex.load("out.nc").identical(expected)
    assert expected.u.median() == pytest.approx(-0.04, rel=0.01)
    assert Path("out.png").stat().st_size > 10_000


def test_realisations_are_saved_for_one_pair(run, frames):
    assert run("flow f8.png f9.png --realisations 2 --seed 3 --spacing 4 -o out.nc --plot out.png")[0] == 0
    saved = jaxtex.load("out.nc")
    assert (saved.u_realisations.shape, saved.seed) == ((2, 24, 28), 3)
    assert "NetCDF" in run("flow f8.png f9.png --realisations 2 -o out.txt")[2]
    assert "one pair" in run("flow stack.tif --realisations 2 -o more.nc")[2]


@pytest.mark.parametrize("files", ["stack.tif", "f10.png f11.png f8.png f9.png"])
@pytest.mark.parametrize(("pairing", "expected"), [("consecutive", [1, 2, 3]), ("separate", [1, 3])])
def test_sequences(run, frames, files, pairing, expected):
    code, out, err = run(f"flow {files} --pairing {pairing} {FIXED} --json -o all.nc --spacing 8")
    assert (code, speeds(out)) == (0, expected)
    assert f"{len(expected)}/{len(expected)} pairs" in err
    result = jaxtex.load("all.nc")
    assert result.u.shape == (len(expected), 12, 14)
    np.testing.assert_allclose(result.u.median(["y", "x"]), expected, atol=0.01)
    assert result.second_frame[-1] in ("f11.png", "stack.tif[4]")


def test_a_sequence_compiles_once_and_numbers_its_files(run, frames, compilations):
    run(f"flow f8.png f9.png {FIXED}")
    compilations.clear()
    assert run(f"flow stack.tif {FIXED} -o out.txt --spacing 16")[0] == 0
    assert run(f"flow {NAMES} {FIXED} -o '{{name}}.flo'")[0] == 0
    assert not compilations
    assert np.median(np.loadtxt("out-0003.txt")[:, 2]) == pytest.approx(3, abs=0.01)
    assert sorted(path.name for path in Path().glob("*.flo")) == ["f10.flo", "f8.flo", "f9.flo"]


@pytest.mark.filterwarnings("ignore::jaxtex.errors.StatusWarning")
def test_bad_frames_do_not_stop_a_sequence(run, frames):
    Path("f7.png").write_bytes(b"\x89PNG, cut short")
    jaxtex.save(0 * frames[0], "f12.png")
    code, out, err = run(f"flow f7.png {NAMES} f12.png {FIXED} -o all.nc")
    assert code == 2
    assert "error: f7.png" in err
    assert "1 of 5 pairs failed" in err
    assert "flat" in out
    assert jaxtex.load("all.nc").status.to_series().to_dict() == {2: 0, 3: 0, 4: 0, 5: 4}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("f8.png", "a flow needs two"),
        ("f8.png scene.tif", "differ in size"),
        ("f8.png f9.png f10.png --pairing separate", "even number"),
        ("stack.tif --pairing odd", "consecutive, separate"),
        ("stack.tif --smoothing much", "--smoothing"),
        ("stack.tif --dt 0", "dt must"),
        ("stack.tif --mask scene.tif", "mask is 130 × 200"),
        ("stack.tif --spacing 8", "needs -o"),
        ("stack.tif -o out.xyz", ".flo"),
        ("f8.png f9.png --plot f9.png", "never overwritten"),
        ("f8.png none.png f10.png", "cannot read"),
    ],
)
def test_bad_input_is_one_line(run, frames, line, message):
    code, out, err = run(f"flow {line}")
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_simulated_pair_gives_back_its_flow(run):
    assert run("simulate flow --size 32 --displacement 0.5 --drift 2 -1 --truth true.flo --plot pair.png")[0] == 0
    assert run("flow flow.tif -o found.flo")[0] == 0
    true, found = (np.fromfile(f"{name}.flo", "<f4")[3:].reshape(-1, 2) for name in ("true", "found"))
    np.testing.assert_allclose(true.mean(0), [2, -1], atol=1e-4)
    assert np.median(abs(found - true)) < 0.1


@pytest.mark.parametrize("output", ["all.nc", "out.flo"])
def test_a_sequence_resumes(run, frames, monkeypatch, output):
    command, calls, estimate = (
        f"flow {NAMES} {FIXED} --json --plot first.png --spacing 4 -o {output}",
        [],
        flow.estimate,
    )

    def interrupted(*pair, **settings):
        calls.append(pair)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return estimate(*pair, **settings)

    monkeypatch.setattr(flow, "estimate", interrupted)
    assert run(command)[0] == 130
    assert not list(Path().glob("all.nc")) + list(Path().glob("out-0003.flo"))
    assert "the setting hurst has changed" in run(f"{command} --hurst 1")[2]
    code, out, _ = run(command)
    assert (code, speeds(out), len(calls)) == (0, [1, 2, 3], 4)
    assert not list(Path().glob("*.unfinished"))


def test_a_cluster_gives_the_same_sequence(run, frames):
    assert run(f"flow stack.tif {FIXED} -o here.nc")[:2] == run(f"flow stack.tif {FIXED} -o there.nc --workers 2")[:2]
    xr.testing.assert_allclose(jaxtex.load("here.nc"), jaxtex.load("there.nc"), atol=1e-4)
