"""`fbm.restore(fill="holes")` on real terrain, across windows, and on a file larger than its memory."""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from matplotlib.cbook import get_sample_data
from rasterio.fill import fillnodata
from scipy.ndimage import binary_erosion, binary_fill_holes, label, sum_labels
from skimage.restoration import inpaint_biharmonic

import jaxtex
from benchmarks.fbm.fields import crop, holes, point_samples
from benchmarks.fbm.restoration import rms
from benchmarks.reporting import QUICK, cases, many, print_header, print_row, run, timed
from jaxtex import fbm
from jaxtex.fbm.restoration import windows


def real_terrain():
    yield "Jacksboro fault", get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
    for name, file in (("Texas", "texas_dem.tif"), ("Luxembourg", "lux_dem.tif")):
        if (path := Path(os.environ.get("JAXTEX_DATA", ""), "real", file)).exists():
            yield name, jaxtex.read_image(path).values.astype(float)


def enclosed(mask, heights):
    """The part of `mask` that valid pixels enclose."""
    return mask & np.isfinite(heights) & binary_fill_holes(np.isfinite(heights) & ~mask)


def terrain():
    print_header("terrain", "hole radii", "RMSE, m", "over GDAL's", "over biharmonic's", "±2 sd covers", "flagged")
    rng = np.random.default_rng(0)
    for name, heights in cases(real_terrain()):
        for radii in cases([radii for radii in ((1, 3), (4, 8), (12, 20)) if 10 * radii[1] < min(heights.shape)]):
            errors, sds, flags = [], [], []
            for _ in range(many(6)):
                cut = enclosed(holes(heights.shape, 0.02, radii, rng), heights)
                image = np.where(cut, np.nan, heights)
                known, result = np.isfinite(image), fbm.restore(image, fill="holes")
                plain = np.nan_to_num(image)
                fills = result.restored.values, fillnodata(plain.copy(), known), inpaint_biharmonic(plain, ~known)
                errors.append([(fill - heights)[cut] for fill in fills])
                sds.append(result.restored_sd.values[cut])
                flags.append(bool(result.status))
            ours, *others = np.concatenate(errors, axis=1)
            ratios = (f"{rms(ours) / rms(other):.2f}" for other in others)
            covered = np.mean(abs(ours) < 2 * np.concatenate(sds))
            cells = f"{rms(ours):.2f}", *ratios, f"{covered:.0%}", f"{sum(flags)} of {len(flags)}"
            print_row(name, "{}–{}".format(*radii), *cells)


def realisations():
    """The truth lies within the range of 19 realisations nine times in ten."""
    rng, small, large = np.random.default_rng(0), (4, 8), (12, 20)
    fields = [
        ("fBm, H = 0.3, point samples", [point_samples(256, 0.3, rng) for _ in range(many(4))], small),
        ("fBm, H = 0.8", [crop(256, 0.8, rng) for _ in range(many(4))], small),
        ("fBm, H = 0.8, by windows", [crop(600, 0.8, rng) for _ in range(2)], large),
    ]
    fields += [(name, [heights] * many(2 + 10**5 // heights.size), small) for name, heights in real_terrain()]
    print_header("terrain", "voids", "slope of the mean", "of realisations", "90% range holds the volume")
    for name, truths, radii in cases(fields):
        squares, held = 0, []
        for seed, truth in enumerate(truths):
            cut = enclosed(holes(truth.shape, 0.08, radii, rng), truth)
            result = fbm.restore(np.where(cut, np.nan, truth), fill="holes", draws=0, realisations=19, seed=seed)
            every, (voids, count) = np.array([truth, result.restored, *result.realisations.values]), label(cut)
            squares += np.square(np.gradient(every, axis=(1, 2))).sum(0)[:, binary_erosion(cut)].sum(1)
            true, _, *drawn = (sum_labels(field, voids, np.arange(count) + 1) for field in every)
            held += [*(np.min(drawn, 0) < true) & (true < np.max(drawn, 0))]
        slopes = (f"{np.sqrt(np.mean(part) / squares[0]):.2f}" for part in (squares[1], squares[2:]))
        print_row(name, len(held), *slopes, f"{np.mean(held):.0%}")


def seams():
    """The same fill by windows and in one piece."""
    print_header("H", "hole radius", "RMS gap (sd)", "largest gap (sd)", "median sd over the whole's")
    rng, distance = np.random.default_rng(0), np.hypot(*(np.indices((512, 512)) - 215))
    for hurst in (0.8,):
        for radius in cases((15, 120), 2):
            image, found = np.where(distance < radius, np.nan, crop(512, hurst, rng)), []
            for windows._LARGEST_WHOLE in (256, 512):
                result = fbm.restore(image, fill="holes", hurst=hurst, amplitude=1, noise=0, draws=many(16))
                found.append([result[name].values[distance < radius] for name in ("restored", "restored_sd")])
            (pieced, pieced_sd), (whole, sd) = found
            gaps = (pieced - whole) / sd
            print_row(hurst, radius, f"{rms(gaps):.3f}", f"{abs(gaps).max():.3f}", f"{np.median(pieced_sd / sd):.2f}")


def larger_than_memory():
    """The command, in a process of its own, on a GeoTIFF of one periodic tile with 200 small holes and a wide one."""
    side, rng = 2000 if QUICK else 10_000, np.random.default_rng(0)
    tile = np.tile(np.round(500 + 3 * fbm.simulate(1000, 0.8, amplitude=1), 1).astype(np.float32), side // 1000)
    discs = [
        *zip(*rng.uniform(50, side - 50, (2, side // 50)), rng.uniform(2, 15, side // 50), strict=True),
        (990, 900, 40),
    ]
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 5e6), "nodata": -9999}
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "dem.tif"), Path(folder, "filled.tif")
        with rasterio.open(source, "w", "GTiff", side, side, 1, dtype="float32", **place) as file:
            for top in range(0, side, 1000):
                strip = tile.copy()
                for y, x, radius in discs:
                    box = (
                        slice(*np.clip([int(y - top - radius), int(y - top + radius) + 2], 0, 1000)),
                        slice(int(x - radius), int(x + radius) + 2),
                    )
                    rows, columns = np.ogrid[box]
                    strip[box][np.hypot(rows + top - y, columns - x) < radius] = -9999
                file.write(strip, 1, window=((top, top + 1000), (0, side)))
        command = [sys.executable, "-m", "jaxtex", "restore", source, "--fill", "holes", "-o", target]
        _, seconds = timed(lambda: subprocess.run(command, check=True))
        with rasterio.open(target) as file:
            left = np.isnan(file.read(1, window=((0, 2000), (0, side)))).sum()
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    print_header("size", "wall time", "CPU time", "peak memory", "left missing in the first 2,000 rows")
    print_row(
        f"{side}²",
        f"{seconds:.0f} s",
        f"{used.ru_utime + used.ru_stime:.0f} s",
        f"{used.ru_maxrss * 1024 / 1e9:.2f} GB",
        left,
    )


if __name__ == "__main__":
    run(terrain, realisations, seams, larger_than_memory)
