import os
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxtex
from jaxtex import InputError, flow

FRAMES = np.random.default_rng(0).integers(0, 4096, (4, 6, 8), np.uint16)


def sample(name):
    if not (path := Path(os.environ.get("JAXTEX_DATA", "none"), "flow/vendors", name)).exists():
        pytest.skip("needs JAXTEX_DATA")
    return path


def frames_of(pairs):
    pairs = pickle.loads(pickle.dumps(pairs))
    return [pairs[0][0], *(pair[1] for pair in pairs)]


def write_mraw(folder, bits=16):
    pytest.importorskip("pyMRAW")
    facts = {"Record Rate(fps)": 2000, "Save Step": 5, "Total Frame": 4, "Image Width": 8, "Image Height": 6}
    facts |= {"File Format": "MRaw", "Color Bit": bits, "Comment Text": "20 µm"}
    lines = ["#Camera Information Header", *(f"{name} : {value}" for name, value in facts.items())]
    (folder / "film.CIH").write_text("\n".join(lines) + "\n", "cp1252")
    packed = bytes.fromhex("".join(f"{value:03x}" for value in FRAMES.ravel()))
    (folder / "film.mraw").write_bytes(packed if bits == 12 else FRAMES.tobytes())
    return folder / "film.mraw"


def write_im7(path, times, cameras, shot=0):
    lvpyio = pytest.importorskip("lvpyio")
    from lvpyio.types import buffer, component, frame, scale

    plain = scale.Scale(1, 0, "counts", "")
    scales = scale.Scales(scale.Scale(0.25, 0, "mm", ""), scale.Scale(-0.25, 0, "mm", ""), plain, plain)
    frames = [
        frame.ImageFrame(
            component.Components(PIXEL=component.Component(plain, [image])),
            scales,
            {"CameraName": f"{camera}: Imager", "AcqTimeSeries": f"{shot} µs", "Acq.Time": np.array([[float(time)]])},
        )
        for image, time, camera in zip(FRAMES, times, cameras, strict=False)
    ]
    lvpyio.write_buffer(buffer.Buffer(frames, {}), str(path))
    return path


def test_phantom():
    pairs = jaxtex.read_pairs(path := sample("packed_12bpp.cine"))
    np.testing.assert_array_equal(frames_of(pairs), list(pytest.importorskip("pims").Cine(str(path))))
    assert (pairs.dt, pairs.pixel_size) == (pytest.approx(0.01), None)
    assert jaxtex.read_pairs(path, jump=2).dt == pytest.approx(0.02)


def test_photron():
    pairs = jaxtex.read_pairs([sample("beam.cihx"), sample("beam.mraw")])
    np.testing.assert_array_equal(frames_of(pairs), pytest.importorskip("pyMRAW").load_video(sample("beam.cihx"))[0])
    assert pairs.dt == 2500 / 50000


def test_davis(tmp_path):
    pairs = jaxtex.read_pairs(path := sample("1camera.im7"))
    expected = [frame.images[0] for frame in pytest.importorskip("lvpyio").read_buffer(str(path)).frames]
    np.testing.assert_array_equal(frames_of(pairs), expected)
    assert (pairs.dt, pairs.pixel_size) == (0.01, 0.250682e-3)
    for length in (5000, -3000):
        (tmp_path / "cut.im7").write_bytes(path.read_bytes()[:length])
        with pytest.raises(InputError, match="cut short"):
            jaxtex.read_pairs(tmp_path / "cut.im7")


@pytest.mark.parametrize("bits", [12, 16])
def test_raw_pixels_beside_their_header(tmp_path, bits):
    pairs = jaxtex.read_pairs(path := write_mraw(tmp_path, bits))
    np.testing.assert_array_equal(frames_of(pairs), FRAMES)
    assert pairs.dt == 0.0025
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.warns(UserWarning, match="should have 4 frames and has 3"):
        assert len(jaxtex.read_pairs(path)) == 2
    path.with_suffix(".CIH").unlink()
    with pytest.raises(InputError, match=r"header, film\.cihx or film\.cih, is missing"):
        jaxtex.read_pairs(path)


def test_one_of_two_cameras(tmp_path):
    path = write_im7(tmp_path / "B1.im7", [500, 700] * 2, ["1A", "1B", "2A", "2B"])
    with pytest.raises(InputError, match=r"2 cameras\. Pick one with --band"):
        jaxtex.read_pairs(path)
    np.testing.assert_array_equal(frames_of(jaxtex.read_pairs(path, band=2)), FRAMES[2:])


def test_a_folder_of_shots_gives_a_run_its_units(tmp_path):
    for shot, step in enumerate((200, 200, 300)):
        write_im7(tmp_path / f"B{shot}.im7", [500, 500 + step], ["1A", "1B"], 10**5 * shot)
    with pytest.warns(UserWarning, match="1.5 times the usual"):
        pairs = jaxtex.read_pairs(tmp_path)
    np.testing.assert_allclose(pairs.steps, [1, 1, 1.5])
    for given, expected in (({}, (2e-4, 2.5e-4)), ({"dt": 1}, (1, 2.5e-4))):
        options = flow.Run(pairs, background="none", **given)._options
        assert (options["dt"], options["pixel_size"]) == expected


@pytest.mark.parametrize(("name", "package", "extra"), [("a.cine", "pims", "cameras"), ("a.im7", "lvpyio", "davis")])
def test_the_extra_is_named(tmp_path, monkeypatch, name, package, extra):
    (tmp_path / name).write_bytes(b"CI\x2c\0" * (package == "pims") + bytes(300))
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(InputError, match=rf"jaxtex\[{extra}\]"):
        jaxtex.read_pairs(tmp_path / name)
