"""Memory and time of a map from file to file, as the scene grows, and on one core against two.

It writes about 1 GB to a temporary folder. Linux only.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio

from benchmarks.reporting import QUICK, print_header, print_row, run, timed
from jaxtex import multifractal

PATCH = 64
SIDES = (1_100, 2_200) if QUICK else (6_300, 20_000)
# A child's peak starts from its parent's size, so this small process stands between.
PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def write_scene(path, side):
    tile = multifractal.simulate(1024, -0.04)
    tile = np.round((tile - tile.min()) / np.ptp(tile) * 65_000).astype("u2")
    strip = np.pad(tile, ((0, 0), (0, side - 1024)), mode="symmetric")
    placed = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 500_000, 0, -10, 4_000_000)}
    with rasterio.open(
        path,
        "w",
        "GTiff",
        side,
        side,
        1,
        dtype="uint16",
        tiled=True,
        compress="deflate",
        zlevel=1,
        predictor=2,
        **placed,
    ) as file:
        for top in range(0, side, 1024):
            strip = strip[::-1]
            file.write(strip[: side - top], 1, window=((top, min(top + 1024, side)), (0, side)))


def run_command(path, cores):
    """Seconds and peak GB of the whole command, start-up included."""
    command = [sys.executable, "-m", "jaxtex", "multifractal", path, f"--patch={PATCH}", "-o", f"{path}.map.tif"]
    pinned = ["taskset", "-c", ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))]
    kibibytes, seconds = timed(lambda: int(subprocess.check_output([*pinned, sys.executable, "-c", PEAK, *command])))
    return seconds, kibibytes * 1024 / 1e9


def in_memory(path):
    with rasterio.open(path) as file:
        pixels, reading = timed(lambda: file.read(1))
    multifractal.estimate_map(pixels[:512, :512], patch=PATCH)
    return reading, timed(lambda: multifractal.estimate_map(pixels, patch=PATCH))[1]


def scenes():
    with tempfile.TemporaryDirectory() as folder:
        paths = {side: str(Path(folder) / f"{side}.tif") for side in SIDES}
        for side, path in paths.items():
            write_scene(path, side)
        run_command(paths[SIDES[0]], 2)  # fills the cache of compiled code
        print_header("side", "cores", "command", "µs a patch", "peak memory", "rasterio + in memory", "ratio")
        for side, cores in ((SIDES[0], 2), (SIDES[1], 2), (SIDES[1], 1)):
            seconds, peak = run_command(paths[side], cores)
            parts = in_memory(paths[side]) if cores == 2 else ()
            compared = ("{:.1f} + {:.1f} s".format(*parts), f"{seconds / sum(parts):.2f}") if parts else ("", "")
            each = 1e6 * seconds / (side // PATCH) ** 2
            print_row(f"{side:,}", cores, f"{seconds:.1f} s", f"{each:.0f}", f"{peak:.2f} GB", *compared)


if __name__ == "__main__":
    run(scenes)
