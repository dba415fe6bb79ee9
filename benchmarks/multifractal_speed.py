"""Warm speed against a bare wavelet transform, start-up against bare imports, and memory on a million patches."""

import os
import resource
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pywt

import jaxtex
from benchmarks.reporting import compare, print_header, print_row, timed
from jaxtex import multifractal


def million_patches():
    image = multifractal.simulate(1088, -0.04).astype(np.float32)
    multifractal.estimate_map(image)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    result, seconds = timed(lambda: multifractal.estimate_map(image, stride=1))
    after = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"{result.c2.size} patches: {seconds:.0f} s; peak memory from {before // 1024} to {after // 1024} MB")


def against_pywavelets(name, pixels, level):
    ours = partial(multifractal.estimate, pixels, method="hankel")
    reference = partial(pywt.wavedec2, pixels, "db2", level=level)
    print_row(name, f"`pywt.wavedec2`, {level} levels", *compare(ours, reference, repeats=15))


def against_hankel(patches):
    coast = np.where(np.arange(64) < 16, np.nan, patches)
    reference = partial(multifractal.estimate, patches, method="hankel")
    for name, pixels, repeats in (("clean", patches, 15), ("each a quarter missing", coast, 3)):
        print_row(
            f'`"auto"`, the 4,096 patches, {name}',
            '`"hankel"`',
            *compare(partial(multifractal.estimate, pixels), reference, repeats),
        )


def command_line():
    with tempfile.TemporaryDirectory() as folder:
        photograph = Path(folder) / "photo.png"
        jaxtex.save(pywt.data.aero(), photograph)
        run = partial(subprocess.run, check=True, capture_output=True, env={**os.environ, "XDG_CACHE_HOME": folder})
        ours = partial(run, [sys.executable, "-m", "jaxtex", "multifractal", photograph])
        reference = partial(run, [sys.executable, "-c", "import jax, xarray"])
        print_row("command line, 512² PNG, second run", "`import jax, xarray`", *compare(ours, reference, repeats=5))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxtex.StatusWarning)
    million_patches()  # first, while the peak is still its own
    print_header("work", "reference", "jaxtex", "reference", "ratio (range)")
    patches = multifractal.simulate((4096, 64, 64), -0.04).astype("f4")
    against_pywavelets("4,096 float32 patches of 64²", patches, 2)
    large = multifractal.simulate(2048, -0.04)
    against_pywavelets("one 2048² float32 image", large.astype("f4"), 7)
    against_pywavelets("one 2048² float64 image", large, 7)
    against_hankel(patches)
    command_line()
