"""Pairs from real laboratories. They have no true flow, so this measures where the methods disagree."""

import os
from importlib.resources import files
from pathlib import Path

import numpy as np
from scipy import ndimage

import jaxtex
from benchmarks.flow.peers import openpiv, vectors
from benchmarks.reporting import cases, print_header, print_row, run
from jaxtex import flow

PAIRS = {
    "exp1": ("test1/exp1_001_a.bmp", "test1/exp1_001_b.bmp"),
    "2image": ("test2/2image_00.tif", "test2/2image_01.tif"),
}
SAMPLES = {  # in $JAXTEX_DATA/flow
    "karman": "lab/karman_16Hz_000_?.jpg",
    "milestone": "lab/milestone_?.png",
    "tipvortex": "lab/tipvortex_?.png",
    "smoke": "runs/smoke/c060?.png",
    "wake": "runs/wake/wake_[12].png",
}
WINDOWS = ((32, 16, 16), (64, 32, 32))


def correlation(first, second, field, where):
    """Of the frames' fine detail, once `field` has carried them together."""
    details = [frame - ndimage.gaussian_filter(frame, 3) for frame in (first, second)]
    met = [
        np.asarray(flow.warp(detail, share * field))[where] for detail, share in zip(details, (-0.5, 0.5), strict=True)
    ]
    return np.corrcoef(met)[0, 1]


def disagreements(first, second, result, theirs):
    ours, valid = vectors(result), result.valid.values
    apart = np.hypot(*(ours - theirs)) > 1
    shear = ndimage.uniform_filter(np.hypot(result.vorticity, result.divergence), 16)
    print_header("where", "share of the frame", "median gradient", "correlation, jaxtex", "correlation, OpenPIV")
    for name, where in {
        "within a pixel": ~apart,
        "apart, not valid": apart & ~valid,
        "apart, valid": apart & valid,
    }.items():
        scores = (f"{correlation(first, second, field, where):.2f}" for field in (ours, theirs))
        print_row(name, f"{where.mean():.1%}", f"{np.median(shear[where]):.2f}", *scores)


def read(paths):
    return [jaxtex.read_image(path).values.astype("f4") for path in paths]


def samples(patterns):
    for name, pattern in patterns.items() if "JAXTEX_DATA" in os.environ else ():
        yield name, read(sorted(Path(os.environ["JAXTEX_DATA"], "flow").glob(pattern)))


def chosen(result):
    return result.smoothing.item(), result.divergence_free.item(), f"{result.valid_fraction:.0%}"


def laboratory():
    print_header("pair", "smoothing", "divergence-free", "valid", *(f"to {w}" for w in WINDOWS), "between those two")
    shipped = [(name, read(files("openpiv") / "data" / path for path in paths)) for name, paths in PAIRS.items()]
    for name, (first, second) in cases([*shipped[:1], *samples(SAMPLES), *shipped[1:]]):
        result = flow.estimate(first, second)
        fine, coarse = (openpiv(first, second, windows, overlap=0.5) for windows in WINDOWS)
        gaps = vectors(result) - fine, vectors(result) - coarse, fine - coarse
        print_row(name, *chosen(result), *(f"{np.median(np.hypot(*gap)):.3f}" for gap in gaps))
    disagreements(first, second, result, fine)


def jet():
    print_header("pair", "smoothing", "divergence-free", "valid")
    for number, frames in cases(samples({n: f"runs/jet/Jet_000{n}?.jpg" for n in range(1, 7)})):
        print_row(number, *chosen(flow.estimate(*frames)))


if __name__ == "__main__":
    run(laboratory, jet)
