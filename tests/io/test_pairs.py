import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import tifffile

import jaxtex
from jaxtex import InputError


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, *values):
    """A file whose pages each hold one value."""
    Path(name).parent.mkdir(exist_ok=True)
    pages = np.ones((len(values), 6, 8), np.uint8) * np.uint8(values)[:, None, None]
    if name.endswith(".npy"):
        np.save(name, pages.squeeze())
    else:
        tifffile.imwrite(name, pages.squeeze(), photometric="minisblack")
    return name


def numbered(names):
    return [write(f"{name}.tif", value) for value, name in enumerate(names.split())]


def values(pairs):
    return [tuple(int(image.max()) for image in pair) for pair in pickle.loads(pickle.dumps(pairs))]


@pytest.mark.parametrize(
    "names",
    [
        "run_000a run_000b run_001a run_001b run_002a run_002b",
        "camA_8 camB_8 camA_9 camB_9 camA_10 camB_10",
        "Jet_0001A Jet_0001B Jet_0002A Jet_0002B",
        "a/1 b/1 a/2 b/2",
        "A/camA_5 B/camB_5 A/camA_6 B/camB_6",
        "pulse1_001 pulse2_001 pulse1_002 pulse2_002 pulse1_003 pulse2_003",
        "t_-2a t_-2b t_-1a t_-1b t_0a t_0b",
        "img_1_1 img_1_2 img_2_1 img_2_2",
        "SQG_07_img1 SQG_07_img2 SQG_08_img1 SQG_08_img2",
        "shot4_0 shot4_1 shot5_0 shot5_1",
        "2image_00 2image_01 2image_10 2image_11 2image_20 2image_21",
        "f11_a f12_b f13_a f14_b",
        "before3 after3 before4 after4",
        "jet_1a jet_1b wake_1a wake_1b",
    ],
)
@pytest.mark.filterwarnings("ignore:.*two cameras")
def test_marked_names_are_paired_in_any_order(names):
    files = numbered(names)
    expected = [(value, value + 1) for value in range(0, len(files), 2)]
    for order in (files, sorted(files), files[::-1]):
        assert values(jaxtex.read_pairs(order)) == expected


@pytest.mark.parametrize(
    "names",
    [
        "f0 f1 f2 f3",
        "wake_1 wake_2 wake_3 wake_4",
        "data_009 data_010 data_011 data_012",
        "cam1_a_7 cam1_a_8 cam1_a_9",
        "run1_4 run1_5 run1_6 run2_4 run2_5 run2_6",
        "x1a x1b x1c x2a x2b x2c",
        "a b c d",
        "start middle end",
    ],
)
@pytest.mark.filterwarnings("ignore:.*another series")
def test_other_names_are_consecutive(names):
    files = numbered(names)
    assert values(jaxtex.read_pairs(files)) == [(value, value + 1) for value in range(len(files) - 1)]


def test_two_series_typed_in_turns_are_pairs():
    assert values(jaxtex.read_pairs(numbered("pulse7 echo7 pulse8 echo8"))) == [(0, 1), (2, 3)]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5)]),
        ({"pairing": "separate"}, [(0, 1), (2, 3), (4, 5)]),
        ({"pairing": "separate", "keep_order": True}, [(5, 4), (3, 2), (1, 0)]),
        ({"jump": 4}, [(0, 4), (1, 5)]),
        ({"frames": slice(1, None, 2)}, [(1, 3), (3, 5)]),
    ],
)
def test_order_jump_and_frames(options, expected):
    assert values(jaxtex.read_pairs(numbered("f7 f8 f9 f10 f11 f12")[::-1], **options)) == expected


def test_explicit_values_ignore_the_marks_and_frames_picks_whole_pairs():
    files = numbered("1a 1b 2a 2b 3a 3b")
    assert len(jaxtex.read_pairs(files, pairing="consecutive")) == 5
    assert values(jaxtex.read_pairs(files, frames=slice(None, None, 2))) == [(0, 1), (4, 5)]
    assert values(jaxtex.read_pairs(files[1::-1])) == [(1, 0)]
    with pytest.raises(InputError, match="jump is for consecutive"):
        jaxtex.read_pairs(files, jump=2)


@pytest.mark.parametrize("suffix", ["tif", "npy"])
@pytest.mark.parametrize("count", [2, 3])
def test_files_of_two_frames(suffix, count):
    files = [write(f"shot{shot}.{suffix}", 2 * shot, 2 * shot + 1) for shot in range(count)]
    assert values(jaxtex.read_pairs(files)) == [(0, 1), (2, 3), (4, 5)][:count]


def test_a_stack_from_each_camera():
    with pytest.warns(UserWarning, match="two cameras.*unless they share one view"):
        pairs = jaxtex.read_pairs([write("camA.tif", 0, 2, 4), write("camB.tif", 1, 3, 5)])
    assert values(pairs) == [(0, 1), (2, 3), (4, 5)]


@pytest.mark.parametrize(
    "names",
    [
        "cam1_007 cam2_007 cam1_008 cam2_008",
        "Camera_1/f7 Camera_2/f7 Camera_1/f8 Camera_2/f8",
        "left7 right7 left8 right8",
        "a_C001H001S0001_7 a_C002H001S0001_7 a_C001H001S0001_8 a_C002H001S0001_8",
    ],
)
def test_two_cameras_are_no_pair(names):
    with pytest.raises(InputError, match="two cameras are no pair"):
        jaxtex.read_pairs(files := numbered(names))
    with pytest.warns(UserWarning, match="two cameras"):
        assert values(jaxtex.read_pairs(files, pairing="separate", keep_order=True)) == [(0, 1), (2, 3)]


def test_the_double_frames_of_two_cameras_are_paired_within_each():
    with pytest.warns(UserWarning, match="would mix"):
        assert values(jaxtex.read_pairs(numbered("cam1_7a cam1_7b cam2_7a cam2_7b"))) == [(0, 1), (2, 3)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "names",
    [
        "Img-00002 Img-00001 Img000000 Img000001",
        "f_-10 f_-9 f_-8",
        "f--1 f-0 f-1",
        "f-2 f-1 f+0 f+1",
        "shot-8 shot-9 shot-10",
        "cam_8 cam_9 cam_10",
        "t_0.0 t_0.05 t_0.1 t_0.15",
        "t_0.0 t_0.5 t_1.0 t_1.5",
        "t=-0.5s t=-0.25s t=0s t=0.25s",
        "t0,95 t1 t1,05",
        "t0p05 t0p1 t0p15",
        "t_0_05 t_0_1 t_0_15",
        "t5e-05 t0.0001 t0.00015",
        "t0.00 t0.03 t0.07 t0.10 t0.13",
        "v1.8 v1.9 v1.10 v1.11",
        "IMG_20241231_235950 IMG_20250101_000000 IMG_20250101_000010",
        "2024-02-28 2024-02-29 2024-03-01",
        "2024-05-01T12-59-59.8 2024-05-01T13-00-00.0 2024-05-01T13-00-00.2",
        "20240501_000098 20240501_000099 20240501_000100",
        "at_125958 at_125959 at_130000",
        "f1_exposure77 f2_exposure12 f3_exposure45",
    ],
)
def test_names_give_the_time(names):
    files = numbered(names)
    assert values(jaxtex.read_pairs(files[::-1])) == [(value, value + 1) for value in range(len(files) - 1)]


@pytest.mark.parametrize(
    ("names", "options", "steps"),
    [
        ("f1 f2 f3 f5 f6", {}, [1, 1, np.nan, 1]),
        ("f-2 f-1 f1 f2 f3", {}, [1, np.nan, 1, 1]),
        ("t0.1 t0.2 t0.25 t0.3 t0.35", {}, [np.nan, 1, 1, 1]),
        ("f1 f2 f3 f4 f5 f6 f7 f9", {"jump": 4}, [1, 1, 1, np.nan]),
        ("f1 f2 f3 f5 f6 f7", {"pairing": "separate"}, [1, np.nan, 1]),
        ("run1_4 run1_5 run1_6 run2_4 run2_5", {}, [1, 1, np.nan, 1]),
        ("background f1 f2 f3", {}, [np.nan, 1, 1]),
        ("20240501_120000_1 20240501_120000_2 20240501_120001_3 20240501_120001_5", {}, [1, 1, np.nan]),
        ("20240226 20240228 20240301 20240306", {}, [1, 1, 2.5]),
    ],
)
def test_an_odd_step_is_known(names, options, steps):
    files = numbered(names)
    with pytest.warns(UserWarning, match="not evenly spaced"):
        np.testing.assert_array_equal(jaxtex.read_pairs(files, **options).steps, steps)
    assert (jaxtex.read_pairs(files, keep_order=True, **options).steps == 1).all()


def test_times_show_double_frames():
    assert values(jaxtex.read_pairs(numbered("t0.002 t0.1 t0.102 t0.2 t0.202"))) == [(1, 2), (3, 4)]


def test_numbers_that_may_all_lie_below_zero():
    files = numbered("Img-003 Img-002 Img-001")
    for second, file in enumerate(files):
        os.utime(file, (second, second))
    with pytest.warns(UserWarning, match="below zero"):
        jaxtex.read_pairs(files)


def test_stacked_frames():
    jaxtex.save(np.repeat(np.uint8([[3], [4]]), 6, 0).repeat(8, 1), "both.png")
    pairs = jaxtex.read_pairs("both.png", pairing="stacked")
    assert (values(pairs), pairs[0][1].shape, pairs[0][1].min()) == ([(3, 4)], (6, 8), 4)


def test_a_folder_and_a_pattern():
    numbered("run/1a run/1b run/2a run/2b")
    Path("run/notes.txt").write_text("1 mm")
    jaxtex.save(np.eye(6, 8), "run/mean.png")
    assert values(jaxtex.read_pairs("run")) == values(jaxtex.read_pairs("run/*.tif")) == [(0, 1), (2, 3)]
    assert jaxtex.read_pairs("run").pairing.endswith(", leaving out the folder's .png files")
    assert (
        "leaving" not in jaxtex.read_pairs("run/*.tif").pairing + jaxtex.read_pairs("run", mask="run/mean.png").pairing
    )


def test_a_lost_or_damaged_file_fails_only_its_own_pair():
    files = numbered("1a 1b 2a 3a 3b 4a 4b")
    Path("4b.tif").write_bytes(b"II*\0 cut short")
    pairs = jaxtex.read_pairs(files)
    assert values(pairs[::2]) == [(0, 1), (3, 4)]
    for index, message in ((1, r"2a\.tif: no other file"), (3, r"4b\.tif: the file is damaged")):
        with pytest.raises(InputError, match=message):
            pairs[index]


def test_nodata_reaches_files_and_pages():
    for files in (numbered("f0 f1"), write("stack.tif", 0, 1, 2)):
        first, second = jaxtex.read_pairs(files, nodata=1)[0]
        assert (first.isnull().any(), second.isnull().all()) == (False, True)


def test_a_mask_for_each_pair_or_frame():
    files = numbered("f0 f1 f2")
    masks = np.eye(3, 8, dtype=np.uint8)[:, None].repeat(6, 1)
    Path("masks").mkdir()
    for name, mask in zip(files, masks, strict=True):
        jaxtex.save(mask, f"masks/{Path(name).stem}.png")
    jaxtex.save(masks, "frames.tif")
    jaxtex.save(masks[:2], "pairs.npy")

    def columns(mask, **options):
        return [np.flatnonzero(pair[2][0]).tolist() for pair in jaxtex.read_pairs(files, mask=mask, **options)]

    assert columns("masks/f2.png") == [[2], [2]]
    assert columns("pairs.npy") == [[0], [1]]
    for each_frame in ("masks/{name}.png", "masks/*.png", "masks", "frames.tif"):
        assert columns(each_frame) == [[0, 1], [1, 2]]
    assert columns("frames.tif", frames=slice(1, 3)) == [[1, 2]]
    assert Path("masks/f2.png") in jaxtex.read_pairs(files, mask="masks").files
    with pytest.raises(InputError, match="2 masks"):
        columns("pairs.npy", jump=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"jump": 3}, "more than 3 frames"),
        ({"frames": slice(5, 9)}, "no frame"),
        ({"frames": slice(None, None, 0)}, "step"),
        ({"frames": (1, 2)}, "slice"),
        ({"mask": "none*.png"}, "no file matches"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        jaxtex.read_pairs(numbered("f0 f1 f2"), **options)
