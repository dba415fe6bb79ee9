"""Warm speed against a bare wavelet transform, and memory on a million patches."""

import resource
from functools import partial

import numpy as np
import pywt

from benchmarks.reporting import QUICK, compare, print_header, print_row, run, timed
from jaxtex import multifractal


def million_patches():
    image = multifractal.simulate(1088, -0.04).astype(np.float32)
    multifractal.estimate_map(image)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    result, seconds = timed(lambda: multifractal.estimate_map(image, stride=4 if QUICK else 1))
    after = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"{result.c2.size} patches: {seconds:.0f} s; peak memory from {before // 1024} to {after // 1024} MB")


def against_pywavelets(name, pixels, level):
    reference = partial(pywt.wavedec2, pixels, "db2", level=level)
    for method in ("hankel", "auto"):
        ours = partial(multifractal.estimate, pixels, method=method)
        print_row(f'`"{method}"`, {name}', f"`pywt.wavedec2`, {level} levels", *compare(ours, reference, repeats=15))


def against_hankel(patches):
    coast = np.where(np.arange(64) < 16, np.nan, patches)
    reference = partial(multifractal.estimate, patches, method="hankel")
    for name, pixels, repeats in (("clean", patches, 15), ("each a quarter missing", coast, 3)):
        print_row(
            f'`"auto"`, the 4,096 patches, {name}',
            '`"hankel"`',
            *compare(partial(multifractal.estimate, pixels), reference, repeats),
        )


def ratios():
    print_header("work", "reference", "jaxtex", "reference", "ratio (range)")
    patches = multifractal.simulate((4096, 64, 64), -0.04).astype("f4")
    against_pywavelets("4,096 float32 patches of 64²", patches, 2)
    large = multifractal.simulate(2048, -0.04)
    against_pywavelets("one 2048² float32 image", large.astype("f4"), 7)
    against_hankel(patches)


if __name__ == "__main__":
    run(million_patches, ratios)
