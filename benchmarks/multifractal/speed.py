"""Warm speed against a bare wavelet transform, and memory on a million patches."""

import resource
import time
from functools import partial

import jax
import numpy as np
import pywt
from scipy import ndimage

from benchmarks.instruments import grey_levels
from benchmarks.multifractal.processes import blobs
from benchmarks.reporting import QUICK, compare, many, print_header, print_row, run, timed
from jaxtex import multifractal


def million_patches():
    image = multifractal.simulate(1088, -0.04).astype(np.float32)
    multifractal.estimate_map(image[:64, :64], stride=4 if QUICK else 1)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    result, seconds = timed(lambda: multifractal.estimate_map(image, stride=4 if QUICK else 1))
    after = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"{result.c2.size} patches: {seconds:.0f} s; peak memory from {before // 1024} to {after // 1024} MB")


def ratio_row(name, work, count):
    """Wall and CPU time a patch, over those of PyWavelets. The two take turns, to share the noise."""
    patches = multifractal.simulate((64, 64, 64), -0.04).astype("f4").repeat(32, 0)
    work()
    ratios = []
    for _ in range(many(7)):
        ours, theirs = (np.array(clocked(one)) for one in (work, partial(pywt.wavedec2, patches, "db2", level=2)))
        ratios.append([*(ours / count / theirs * len(patches)), 1e6 * ours[0] / count])
    wall, cpu, microseconds = np.median(ratios, 0)
    print_row(name, f"{microseconds:.0f} µs", f"{wall:.2f}", f"{cpu:.2f}")


def clocked(function):
    start = time.process_time()
    return timed(function)[1], time.process_time() - start


def ratios():
    print_header("work", "a 64² patch", "wall time over PyWavelets", "CPU time over PyWavelets")
    rng, scene = np.random.default_rng(0), np.tile(multifractal.simulate(1024, -0.04).astype("f4"), (4, 4))
    gaps = np.tile(blobs((1024, 1024), 1 / 7, 8, rng), (4, 4))
    maps = {
        "map, stride 64": scene,
        "map, a seventh missing": np.where(gaps, np.nan, scene),
        "map, 8 bits": grey_levels(scene, 256).astype("u1"),
    }
    for name, pixels in maps.items():
        ratio_row(name, partial(multifractal.estimate_map, pixels), 4096)
    ratio_row("map, stride 8", partial(multifractal.estimate_map, scene[:1880, :1880], stride=8), 228**2)
    patches = multifractal.simulate((2048, 64, 64), -0.04).astype("f4")
    spoilt = np.where(gaps[:64, :64], np.nan, np.rint(30 * patches + rng.normal(0, 2, patches.shape))).astype("f4")
    for name, pixels in {"separate images, clean": patches, "the same with noise, rounding and gaps": spoilt}.items():
        ratio_row(name, partial(multifractal.estimate, pixels), len(pixels))
    ratio_row('separate images, `"hankel"`', partial(multifractal.estimate, patches, method="hankel"), len(patches))


def regions():
    scene = np.tile(multifractal.simulate(1024, -0.04).astype("f4"), (4, 4))
    seeds = np.ones((1024, 1024), bool)
    seeds.flat[np.random.default_rng(0).choice(seeds.size, many(1000), replace=False)] = False
    rows, columns = ndimage.distance_transform_edt(seeds, return_distances=False, return_indices=True)
    labels = (np.unique(rows * 1024 + columns, return_inverse=True)[1] + 1).repeat(4, 0).repeat(4, 1)
    print_header("work", "regions", "a map", "ratio (range)")
    found = compare(partial(multifractal.estimate, scene, regions=labels), partial(multifractal.estimate_map, scene), 3)
    print_row(f"{labels.max():,} regions that tile 4096² pixels", *found)


def crops():
    """40 crops with random sides of 64 to 256, with no compilation cache."""
    jax.config.update("jax_enable_compilation_cache", False)
    image, sides = (
        multifractal.simulate(256, -0.04).astype("f4"),
        np.random.default_rng(0).integers(64, 257, (many(40), 2)),
    )
    seconds = [clocked(partial(multifractal.estimate, image[:height, :width]))[1] for height, width in sides]
    print_header("first call, CPU s", "all crops", "ratio")
    print_row(f"{seconds[0]:.1f}", f"{sum(seconds):.1f}", f"{sum(seconds) / seconds[0]:.1f}")


if __name__ == "__main__":
    run(million_patches, ratios, regions, crops)
