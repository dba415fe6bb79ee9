"""The two laboratory pairs that OpenPIV ships. They have no true flow, so this measures where the methods disagree."""

from importlib.resources import files

import numpy as np
from scipy import ndimage

import jaxtex
from benchmarks.flow.peers import INSIDE, openpiv, vectors
from benchmarks.reporting import print_header, print_row, run
from jaxtex import flow

PAIRS = {
    "exp1": ("test1/exp1_001_a.bmp", "test1/exp1_001_b.bmp"),
    "2image": ("test2/2image_00.tif", "test2/2image_01.tif"),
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
    inside = np.zeros_like(valid)
    inside[INSIDE] = True
    apart = inside & (np.hypot(*(ours - theirs)) > 1)
    shear = ndimage.uniform_filter(np.hypot(result.vorticity, result.divergence), 16)
    print_header("where", "share of the frame", "median gradient", "correlation, jaxtex", "correlation, OpenPIV")
    for name, where in {
        "within a pixel": inside & ~apart,
        "apart, not valid": apart & ~valid,
        "apart, valid": apart & valid,
    }.items():
        scores = (f"{correlation(first, second, field, where):.2f}" for field in (ours, theirs))
        print_row(name, f"{where.sum() / inside.sum():.1%}", f"{np.median(shear[where]):.2f}", *scores)


def laboratory():
    print_header("pair", "smoothing", "divergence-free", "valid", *(f"to {w}" for w in WINDOWS), "between those two")
    for name, paths in PAIRS.items():
        first, second = (jaxtex.read_image(files("openpiv") / "data" / path).values.astype("f4") for path in paths)
        result = flow.estimate(first, second)
        fine, coarse = (openpiv(first, second, windows, overlap=0.5) for windows in WINDOWS)
        gaps = vectors(result) - fine, vectors(result) - coarse, fine - coarse
        chosen = result.smoothing.item(), result.divergence_free.item(), f"{result.valid_fraction:.0%}"
        print_row(name, *chosen, *(f"{np.median(np.hypot(*gap)[INSIDE]):.3f}" for gap in gaps))
    disagreements(first, second, result, fine)


if __name__ == "__main__":
    run(laboratory)
