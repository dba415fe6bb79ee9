"""Runs of many pairs: background, statistics and ensemble against a known flow, then time and memory.

The accuracy studies use small frames, so that hundreds of pairs take a minute or two.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy.interpolate import RectBivariateSpline

import jaxtex
from benchmarks.flow import run_scenes as scenes
from benchmarks.flow.peers import openpiv, vectors
from benchmarks.reporting import QUICK, cases, many, print_header, print_row, run, timed
from jaxtex import flow

SMALL = (96, 112)


def error(found, truth):
    """The root mean square length of the error, over every pixel."""
    return f"{np.sqrt(2 * np.mean((found - truth) ** 2)):.3f}"


def background():
    random, fast = np.random.default_rng(0), scenes.uniform(3.2, 0.5)
    double = np.stack([scenes.double_frame(random, fast, SMALL) for _ in range(10)], axis=1)
    still = 2 * double.std() * scenes.pattern(random, SMALL)

    def filmed(speed):
        frames = scenes.film(random, scenes.uniform(speed, 0), SMALL, 11)
        return np.stack([frames[:-1], frames[1:]]), scenes.uniform(speed, 0)

    slow, motion = filmed(0.5)
    runs = {
        "over a pattern twice as strong": (double + still, fast),
        "the same, flickering by 20%": (double + still * random.uniform(0.8, 1.2, (2, 10, 1, 1)), fast),
        "a film at 0.05 pixels a frame": filmed(0.05),
        "a film at 0.5 pixels a frame, over the pattern": (slow + still, motion),
    }
    print_header(
        "ten pairs", "worst error of a pair's speed", "of the vectors", "of the vectors, no removal", "background"
    )
    for name, (frames, motion) in cases(runs.items()):
        truth, result = scenes.on_pixels(motion, SMALL), flow.Run(*frames).estimate()
        plain = next(iter(flow.Run(*frames[:, :1], background="none", filter_each_pair=True)))
        worst = abs(result.rms_speed - np.hypot(*truth).mean()).max().item()
        errors = (error(vectors(one), truth[:, None]) for one in (result, plain))
        print_row(name, f"{worst:.3f}", *errors, result.attrs["background"])


def turbulent_pairs(count, shape):
    random = np.random.default_rng(0)
    for _ in range(count):
        motion = scenes.turbulence(random)
        yield scenes.double_frame(random, motion, shape, noise=0.03, lost=0.05), motion


def covariances(fields):
    """uu, vv and uv at each pixel of `(pair, 2, y, x)`."""
    u, v = np.moveaxis(fields - fields.mean(0), 1, 0)
    return np.stack([u * u, v * v, u * v]).sum(1) / (len(fields) - 1)


def stresses():
    """Near an edge only the slower vectors stay in the frame, so the pixels that are mostly valid get own rows."""
    frames, motions = zip(*turbulent_pairs(many(200), SMALL), strict=True)
    truth = covariances(np.stack([scenes.on_pixels(motion, SMALL) for motion in motions]))
    mean = flow.statistics(flow.Run(list(map(tuple, frames))))
    found = {
        "jaxtex": np.stack([mean.uu, mean.vv, mean.uv]),
        "OpenPIV, tuned": covariances(np.stack([openpiv(*pair) for pair in frames])),
    }
    print_header("pixels", "method", "mean uu, vv, uv over the truth", "rms error of uu, vv, uv at a pixel")
    for least in (2, 0.95 * len(frames)):
        counted = (mean["count"] >= least).values
        for name, values in found.items():
            true = truth[:, counted]
            ratios = values[:, counted].mean(1) / true.mean(1)
            local = np.sqrt(np.mean((values[:, counted] - true) ** 2, 1)) / abs(true.mean(1))
            cells = ", ".join(f"{one:.3f}" for one in ratios), ", ".join(f"{one:.1%}" for one in local)
            print_row(f"{counted.mean():.0%}, with {least:.0f} valid vectors or more", name, *cells)


def averaged_correlation(first, second, window):
    """OpenPIV's correlations, averaged before the peak is sought. The vectors are cleaned and splined to the pixels."""
    from openpiv import filters, pyprocess, validation

    overlap = 3 * window // 4
    cut = partial(pyprocess.sliding_window_array, window_size=(window, window), overlap=(overlap, overlap))
    centred = ([cut(frame - frame.mean()) for frame in pair] for pair in zip(first, second, strict=True))
    planes = sum(pyprocess.fft_correlate_images(*pair, "circular", normalized_correlation=False) for pair in centred)
    x, y = pyprocess.get_coordinates(first.shape[1:], window, overlap)
    with warnings.catch_warnings(action="ignore"):
        found = [np.ma.array(part, mask=False) for part in pyprocess.correlation_to_displacement(planes, *x.shape)]
        stray = validation.local_median_val(*found, 1.0, 1.0) | np.isnan(found[0].data)
        found = filters.replace_outliers(*found, stray, method="localmean", max_iter=10, kernel_size=2)
    rows, columns = map(np.arange, first.shape[1:])
    splines = (RectBivariateSpline(y[:, 0] - 0.5, x[0] - 0.5, np.nan_to_num(np.asarray(part))) for part in found)
    return np.stack([spline(rows, columns) for spline in splines])


def ensemble():
    shape, inside = (128, 128), np.s_[:, 16:-16, 16:-16]
    runs = {
        "a channel, 0 to 6 pixels": (scenes.channel(128, 6), {}),
        "vortices 48 pixels wide": (scenes.vortices(96, 2), {}),
        "the channel, noise 0.1, a fifth of the particles lost": (scenes.channel(128, 6), {"noise": 0.1, "lost": 0.2}),
    }
    print_header("100 pairs", "jaxtex", "OpenPIV", "jaxtex inside", "OpenPIV inside", "valid", "±2 sd covers")
    for name, (motion, options) in cases(runs.items()):
        random, truth = np.random.default_rng(2), scenes.on_pixels(motion, shape)
        frames = np.stack([scenes.double_frame(random, motion, shape, 0.0005, **options) for _ in range(100)], axis=1)
        result = flow.ensemble(*frames, uncertainty=True)
        ours, theirs = vectors(result), [averaged_correlation(*frames, window) for window in (16, 24, 32)]
        errors = [
            min((error(one[part], truth[part]) for one in found), key=float)
            for part in (..., inside)
            for found in ([ours], theirs)
        ]
        covered = np.mean(abs(ours - truth) < 2 * np.stack([result.u_sd, result.v_sd]))
        print_row(name, *errors, f"{result.valid_fraction.item():.0%}", f"{covered:.0%}")


def write_run(folder, count, shape, different):
    """Only so many pairs differ: drawing them all would take longer than measuring them."""
    pairs = [np.uint16(1000 * frames + 200) for frames, _ in turbulent_pairs(different, shape)]
    for number in range(count):
        for mark, frame in zip("ab", pairs[number % different], strict=True):
            jaxtex.save(frame, Path(folder) / f"run_{number:04d}{mark}.tif")


def speed():
    side, count = (128, 4) if QUICK else (512, 50)
    with tempfile.TemporaryDirectory() as folder:
        write_run(folder, count, (side, side), different=min(count, 10))
        flow.statistics(flow.Run(jaxtex.read_pairs(folder)[:2]))
        seconds = timed(lambda: flow.statistics(flow.Run(jaxtex.read_pairs(folder))))[1]
        pairs = jaxtex.read_pairs(folder)
        # OpenPIV takes as long for every pair, so a few stand for all.
        each = [timed(lambda at=at: openpiv(*(frame.values for frame in pairs[at])))[1] for at in range(4)]
    theirs = count * np.median(each[1:])
    print_header("run", "jaxtex", "OpenPIV, tuned", "ratio")
    print_row(f"{count} pairs of {side}²", f"{seconds:.1f} s", f"{theirs:.0f} s", f"{seconds / theirs:.2f}")


def length():
    """The whole command. The first run only fills the compilation cache, and the second measures the start-up."""
    counts, seconds = (4, 4, 16, 32) if QUICK else (4, 4, 100, 1000), []
    print_header("pairs of 64²", "seconds", "seconds a pair beyond the shortest run", "peak memory")
    for count in counts:
        with tempfile.TemporaryDirectory() as folder:
            write_run(folder, count, (64, 64), different=min(count, 50))
            command = [sys.executable, "-m", "jaxtex", "flow", folder, "-o", f"{folder}/run.nc"]
            command += ["--statistics", f"{folder}/mean.nc"]
            peak, elapsed = timed(partial(_peak_of, command))
        seconds.append(elapsed)
        if len(seconds) > 1:
            each = (seconds[-1] - seconds[1]) / (count - counts[1]) if count > counts[1] else np.nan
            print_row(count, f"{seconds[-1]:.1f}", f"{each:.3f}", f"{peak / 1e9:.2f} GB")


def _peak_of(command):
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(status, command)
    return usage.ru_maxrss * 1024


if __name__ == "__main__":
    run(background, stresses, ensemble, speed, length)
