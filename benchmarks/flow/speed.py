"""Time and memory of `flow.estimate`."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec
from multiprocessing import get_context

import jax
import numpy as np

from benchmarks.flow.peers import dis, ffpiv, known_pairs, openpiv, plain_dis, rmse, unpack, vectors
from benchmarks.reporting import QUICK, cases, compare, print_header, print_row, run, timed
from jaxtex import flow

SETTINGS = {"fixed": {"smoothing": 1.5, "divergence_free": True}, "auto": {}}


def beside_openpiv():
    jax.config.update("jax_enable_compilation_cache", False)
    pairs = cases(known_pairs())
    _, first, second, _ = pairs[0]
    openpiv(first, second)
    reference = np.median([timed(partial(openpiv, first, second))[1] for _ in range(7)])
    print_header("call", "seconds beyond a warm call", "warm OpenPIV runs")
    for name, rows, columns in (("first, 256 × 256", 256, 256), ("then 240 × 250", 240, 250)):
        call = partial(flow.estimate, first[:rows, :columns], second[:rows, :columns])
        extra = timed(call)[1] - timed(call)[1]
        print_row(name, f"{extra:.1f}", f"{extra / reference:.1f}")
    print_header("pair", "settings", "jaxtex", "OpenPIV", "ratio (range)")
    for name, first, second, _ in pairs:
        for label, options in SETTINGS.items():
            ours = partial(flow.estimate, first, second, **options)
            print_row(name, label, *compare(ours, partial(openpiv, first, second), repeats=7))


def error_against_time():
    """In CPU time, which does not depend on how many cores a method uses."""
    methods = {"OpenPIV, tuned": openpiv, "DIS, tuned": dis, "DIS, medium preset": plain_dis}
    if find_spec("ffpiv"):
        methods |= {f"ffpiv, windows of {side}": partial(ffpiv, side=side) for side in cases((12, 16, 24))}
    for label, options in SETTINGS.items():
        methods[f"jaxtex, {label}"] = lambda *frames, options=options: vectors(flow.estimate(*frames, **options))
    pairs, reference = cases(known_pairs()), None
    print_header("method", "error", "CPU time over OpenPIV's")
    for name, method in methods.items():
        method(*pairs[0][1:3])
        start = time.process_time()
        errors = [rmse(method(first, second), truth) for _, first, second, truth in pairs]
        seconds = time.process_time() - start
        reference = reference or seconds
        print_row(name, f"{np.exp(np.mean(np.log(errors))):.3f}", f"{seconds / reference:.2f}")


def options():
    *_, (_, first, second, _) = known_pairs()
    print_header("option, with fixed settings", "with", "without", "ratio (range)")
    plain = partial(flow.estimate, first, second, **SETTINGS["fixed"])
    for option in ({"uncertainty": True}, {"solver": "lbfgs"}):
        print_row(option, *compare(partial(plain, **option), plain, repeats=3))


def frames_of(side):
    """Displacements grow as the cube root of the side, so that the small eddies are alike at every size."""
    return np.float32(unpack(flow.simulate(side, displacement=2 * (side / 256) ** (1 / 3)))[:2])


def large(side, labels):
    with ProcessPoolExecutor(1, get_context("spawn")) as elsewhere:  # simulating must not count in the peak
        small, frames = elsewhere.map(frames_of, (256, side))
    for first, _ in small, frames:  # compiles, and takes the fewest steps
        flow.estimate(first, first, **SETTINGS["fixed"])
    print_header("size", "settings", "seconds", "time a pixel / that at 256²", "the same in CPU time", "peak", "valid")

    def clocked(pair, label):
        start = time.process_time()
        result, seconds = timed(partial(flow.estimate, *pair, **SETTINGS[label]))
        return seconds, time.process_time() - start, result.valid_fraction.item()

    for label in labels:
        *seconds, valid = clocked(frames, label)
        ratios = seconds / np.median([clocked(small, label)[:2] for _ in range(5)], axis=0) * (256 / side) ** 2
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        print_row(f"{side}²", label, f"{seconds[0]:.1f}", *ratios.round(2), f"{peak:.2f} GB", f"{valid:.1%}")


def megapixel():
    large(512 if QUICK else 1024, SETTINGS)


def ten_megapixels():
    if not QUICK:
        large(3200, ["fixed"])


if __name__ == "__main__":
    run(error_against_time, beside_openpiv, options, megapixel, ten_megapixels)
