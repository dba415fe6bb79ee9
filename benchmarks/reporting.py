"""What the studies share: their command line, the quick mode, timing on a noisy machine, tables and pictures."""

import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from jaxtex import StatusWarning

QUICK = bool(os.environ.get("QUICK"))
RESULTS = Path("bench")


def run(*studies):
    """Run the studies that the command line names, or all. Each gets a new process, for a clean start and peak."""
    by_name = {study.__name__: study for study in studies}
    if unknown := set(sys.argv[1:]) - by_name.keys():
        sys.exit(f"There is no study {unknown.pop()}. Choose from: {', '.join(by_name)}.")
    for name in sys.argv[1:] or by_name:
        print(f"\n## {name}", flush=True)
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            process.submit(_without_warnings, by_name[name]).result()


def _without_warnings(study):
    warnings.simplefilter("ignore", StatusWarning)
    study()


def many(count):
    """How many images or repeats: an eighth in the quick mode."""
    return min(count, max(2, count // 8)) if QUICK else count


def cases(every, quick=1):
    """The rows of a table: only the first few in the quick mode."""
    return list(every)[: quick if QUICK else None]


def save_picture(figure, name):
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / f"{name}.png", dpi=80)
    print(f"\n![{name}]({name}.png)")


def timed(function):
    start = time.perf_counter()
    value = function()
    return value, time.perf_counter() - start


def compare(ours, reference, repeats):
    """Median seconds of each, then the median and range of their ratio. They take turns, to share the noise."""
    ours(), reference()
    seconds = np.array([(timed(ours)[1], timed(reference)[1]) for _ in range(many(repeats))])
    ratios = seconds[:, 0] / seconds[:, 1]
    return (
        *(f"{1000 * value:.0f} ms" for value in np.median(seconds, axis=0)),
        f"{np.median(ratios):.2f} ({ratios.min():.2f}–{ratios.max():.2f})",
    )


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*titles):
    print()
    print_row(*titles)
    print("|---" * len(titles) + "|")
