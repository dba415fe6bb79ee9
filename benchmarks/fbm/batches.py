"""Time and memory of `fbm.estimate` on many patches and regions, and of the command on one image."""

import resource
import time

import jax
import numpy as np
import pywt
from scipy.spatial import KDTree

from benchmarks.fbm.fields import crop, holes, with_noise
from benchmarks.reporting import QUICK, many, print_header, print_row, run, timed
from jaxtex import fbm

rng = np.random.default_rng(4)


def costs(*functions, repeats=5):
    """The median wall and CPU seconds of each. They take turns, to share the noise."""

    def once(function):
        start = time.process_time()
        return timed(function)[1], time.process_time() - start

    return np.median([[once(function) for function in functions] for _ in range(1 + many(repeats))][1:], axis=0)


def scene(side):
    tile = with_noise(crop(512, 0.5, rng), 0.01, rng)
    return np.pad(tile, (0, side - len(tile)), mode="reflect")


def patches():
    from skimage import data

    side = 1024 if QUICK else 2048
    scenes = {
        "fBm": scene(side),
        "a photograph": np.pad(data.gravel().astype(float), (0, side - 512), mode="reflect"),
        "fBm, a seventh missing": np.where(
            np.tile(holes((512, 512), 1 / 7, (4, 16), rng), (side // 512,) * 2), np.nan, scene(side)
        ),
    }
    print_header("64 × 64 patches of", "µs a patch", "over PyWavelets, wall time", "CPU time")
    for name, image in scenes.items():
        stack = image.reshape(side // 64, 64, -1, 64).swapaxes(1, 2).reshape(-1, 64, 64)
        ours, theirs = costs(lambda: fbm.estimate(image, patch=64), lambda: pywt.wavedec2(stack, "db2", level=2))  # noqa: B023
        print_row(name, f"{1e6 * ours[0] / len(stack):.0f}", *(f"{ratio:.1f}" for ratio in ours / theirs))


def growth():
    image = scene(1024 if QUICK else 2048)
    fbm.estimate(image, patch=64)
    print_header("patches", "µs a patch", "peak memory of the process")
    for stride in (64, 20):
        result, seconds = timed(lambda: fbm.estimate(image, patch=64, stride=stride))  # noqa: B023
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        print_row(result.hurst.size, f"{1e6 * seconds / result.hurst.size:.0f}", f"{peak:.2f} GB")


def regions():
    """The regions are the cells of a Voronoi diagram, and cover the image."""
    side, count = (1024, 62) if QUICK else (4096, 1000)
    image, coarse = scene(side).astype(np.float32), np.indices((side // 4,) * 2).reshape(2, -1).T * 4
    labels = 1 + KDTree(rng.uniform(0, side, (count, 2))).query(coarse)[1].reshape(side // 4, -1)
    labels = labels.repeat(4, 0).repeat(4, 1)
    ours, theirs = costs(lambda: fbm.estimate(image, regions=labels), lambda: fbm.estimate(image, patch=64), repeats=2)
    print_header("regions", "seconds", "over a map at patch 64, wall time", "CPU time")
    print_row(count, f"{ours[0]:.1f}", *(f"{ratio:.1f}" for ratio in ours / theirs))


def sizes():
    """Crops with random sides of 64 to 256, each in a call of its own, and again inside a frame of NaN."""
    jax.config.update("jax_enable_compilation_cache", False)
    field, seconds, moves = scene(512).astype(np.float32), [], []
    corners, shapes = rng.integers(0, 256, (many(40), 2)), rng.integers(64, 257, (many(40), 2))
    crops = [field[top:, left:][:height, :width] for (top, left), (height, width) in zip(corners, shapes, strict=True)]
    results = []
    for image in crops:
        start = time.process_time()
        results.append(fbm.estimate(image))
        seconds.append(time.process_time() - start)
    for image, alone in zip(crops, results, strict=True):
        framed = np.pad(image, [(0, 256 - side) for side in image.shape], constant_values=np.nan)
        moves.append(float(abs(fbm.estimate(framed).hurst - alone.hurst) / alone.hurst_sd))
    print_header("crops", "CPU time over that of the first", "a frame moves H by, in sd: median", "most")
    print_row(len(crops), f"{sum(seconds) / seconds[0]:.1f}", f"{np.median(moves):.3f}", f"{max(moves):.3f}")


if __name__ == "__main__":
    run(patches, growth, regions, sizes)
