"""Timing on a noisy machine, and Markdown tables."""

import time

import numpy as np


def timed(function):
    start = time.perf_counter()
    value = function()
    return value, time.perf_counter() - start


def compare(ours, reference, repeats):
    """Median seconds of each, then the median and range of their ratio. They take turns, to share the noise."""
    ours(), reference()
    seconds = np.array([(timed(ours)[1], timed(reference)[1]) for _ in range(repeats)])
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
