import sys
from fractions import Fraction

import numpy as np
import pytest

import jaxtex
from jaxtex import InputError

av = pytest.importorskip("av")

FRAMES = np.uint8([np.add.outer(np.arange(32), np.arange(48) // 2) + 6 * number for number in range(30)])


def write(path, codec="mpeg4", pixels="yuv420p", frames=FRAMES, times=None, prepare=lambda stream: None):
    with av.open(path, "w") as container:
        stream = container.add_stream(codec, 25, {"bf": "2", "g": "12"} if pixels == "yuv420p" else {})
        stream.height, stream.width, stream.pix_fmt = *frames.shape[1:], pixels
        prepare(stream)
        for number, image in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(image, "gray" if image.dtype == np.uint8 else "gray16le")
            frame.pts = number if times is None else times[number]
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


@pytest.mark.parametrize(("name", "codec"), [("a.mp4", "libx264"), ("a.mov", "mpeg4"), ("a.avi", "mpeg4")])
def test_every_frame_is_the_right_one_in_any_order(tmp_path, name, codec):
    pairs = jaxtex.read_pairs(write(tmp_path / name, codec), frames=slice(1, None, 2), jump=3)
    assert (len(pairs), pairs.frame_rate) == (12, 25)
    for index in [*range(12), *np.random.default_rng(0).permutation(12)]:
        for image, number in zip(pairs[index], (1 + 2 * index, 7 + 2 * index), strict=True):
            assert abs(image.values - FRAMES.astype(int)).mean((1, 2)).argmin() == number


def test_deep_pixels_keep_their_values(tmp_path):
    frames = FRAMES[:3] * np.uint16(17)
    first, _ = jaxtex.read_pairs(write(tmp_path / "deep.avi", "ffv1", "gray16le", frames))[1]
    np.testing.assert_array_equal(first, frames[1])


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv"])
@pytest.mark.parametrize("steps", [[1] * 9 + [2] + [1] * 19, [4] * 20 + [1] * 9])
def test_uneven_steps_are_known(tmp_path, name, steps):
    with pytest.warns(UserWarning, match="not evenly spaced") as said:
        pairs = jaxtex.read_pairs(write(tmp_path / name, times=np.cumsum([0, *steps]).tolist()))
    np.testing.assert_allclose(pairs.steps, np.divide(steps, steps[0]))
    assert (len(said), pairs.dt) == (1, None)


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("mirrored", [False, True])
def test_frames_are_as_a_player_shows_them(tmp_path, turns, mirrored):
    path = write(tmp_path / "a.mp4", prepare=lambda stream: stream.set_display_rotation(90 * turns, hflip=mirrored))
    shown = np.rot90(FRAMES[0], turns)[:, :: -1 if mirrored else 1]
    np.testing.assert_allclose(jaxtex.read_pairs(path)[0][0], shown, atol=5)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("sample_aspect_ratio", Fraction(4, 3), "1.33 times as wide"),
        ("options", {"flags": "+ildct+ilme"}, "interlaced"),
    ],
)
def test_oblong_pixels_and_interlacing_are_reported(tmp_path, name, value, message):
    path = write(tmp_path / "a.mp4", "libx264", prepare=lambda stream: setattr(stream.codec_context, name, value))
    with pytest.warns(UserWarning, match=message):
        jaxtex.read_pairs(path)


def test_a_video_that_is_cut_short(tmp_path):
    for name in ("cut.mp4", "cut.avi"):
        data = write(tmp_path / name, "mjpeg", "yuvj420p").read_bytes()
        (tmp_path / name).write_bytes(data[: 2 * len(data) // 3])
    with pytest.raises(InputError, match=r"cut\.mp4: the file is damaged"):
        jaxtex.read_pairs(tmp_path / "cut.mp4")
    with pytest.warns(UserWarning, match="may be cut short"):
        assert jaxtex.read_pairs(tmp_path / "cut.avi")[0][1].shape == (32, 48)


def test_the_extra_is_named(tmp_path, monkeypatch):
    path = write(tmp_path / "a.mp4")
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(InputError, match=r"a\.mp4: .*jaxtex\[video\]"):
        jaxtex.read_pairs(path)
