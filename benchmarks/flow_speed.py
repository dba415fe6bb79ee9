"""Time and memory of `flow.estimate`. With no argument: 256², beside OpenPIV. Else: SIDE fixed|auto, beside 256²."""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import jax
import numpy as np

from benchmarks.flow_peers import known_pairs, openpiv, unpack
from benchmarks.reporting import compare, print_header, print_row, timed
from jaxtex import flow

SETTINGS = {"fixed": {"smoothing": 1.5, "divergence_free": True}, "auto": {}}


def beside_openpiv():
    pairs = list(known_pairs())
    _, first, second, _ = pairs[0]
    openpiv(first, second)
    reference = np.median([timed(partial(openpiv, first, second))[1] for _ in range(3)])
    print_header("call", "seconds beyond a warm call", "warm OpenPIV runs")
    for name, rows, columns in (("first, 256 × 256", 256, 256), ("then 240 × 250", 240, 250)):
        run = partial(flow.estimate, first[:rows, :columns], second[:rows, :columns])
        extra = timed(run)[1] - timed(run)[1]
        print_row(name, f"{extra:.1f}", f"{extra / reference:.1f}")
    print_header("pair", "settings", "jaxtex", "OpenPIV", "ratio (range)")
    for name, first, second, _ in pairs:
        for label, options in SETTINGS.items():
            ours = partial(flow.estimate, first, second, **options)
            print_row(name, label, *compare(ours, partial(openpiv, first, second), repeats=3))
    print_header("option, with fixed settings", "with", "without", "ratio (range)")
    plain = partial(flow.estimate, first, second, **SETTINGS["fixed"])
    for option in ({"uncertainty": True}, {"solver": "lbfgs"}):
        print_row(option, *compare(partial(plain, **option), plain, repeats=3))


def frames_of(side):
    """Displacements grow as the cube root of the side, so that the small eddies are alike at every size."""
    return np.float32(unpack(flow.simulate(side, displacement=2 * (side / 256) ** (1 / 3)))[:2])


def large(side, label):
    with ProcessPoolExecutor(1, get_context("spawn")) as elsewhere:  # simulating must not count in the peak
        small, frames = elsewhere.map(frames_of, (256, side))
    options = SETTINGS[label]
    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * event.startswith("/jax/core/compile/"))
    )
    result, seconds = timed(partial(flow.estimate, *frames, **options))
    seconds -= sum(compiling)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    reference = np.median([timed(partial(flow.estimate, *small, **options))[1] for _ in range(6)])
    ratio = seconds / reference * (256 / side) ** 2
    print_row(
        f"{side}²", label, f"{seconds:.1f} s", f"{ratio:.2f}", f"{peak:.2f} GB", f"{result.valid_fraction.item():.1%}"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)
    large(int(sys.argv[1]), sys.argv[2]) if sys.argv[1:] else beside_openpiv()
