"""The share of a run that is spent outside compiled code, which no accelerator can shorten."""

import os
import time
from functools import partial, wraps

import jax
import numpy as np

from benchmarks.reporting import cases, many, print_header, print_row, run

plain_jit, compiled_seconds = jax.jit, []


def timed_jit(function=None, **options):
    if function is None:
        return partial(timed_jit, **options)
    compiled = plain_jit(function, **options)

    @wraps(function)
    def call(*args, **kwargs):
        start = time.perf_counter()
        result = jax.block_until_ready(compiled(*args, **kwargs))
        compiled_seconds.append(time.perf_counter() - start)
        return result

    call.lower = compiled.lower
    return call


def shares():
    """On one core, so that the two times add up."""
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    jax.jit = timed_jit
    from benchmarks.flow.peers import known_pairs  # the families are imported only once `jit` is timed
    from benchmarks.flow.speed import SETTINGS
    from jaxtex import carma, fbm, flow, multifractal

    scene = np.tile(multifractal.simulate(1024, -0.04).astype("f4"), (4, 4))
    pairs = [frames for _, *frames, _ in cases(known_pairs())]
    works = {
        "c2 map": partial(multifractal.estimate_map, scene),
        "c2 map, stride 8": partial(multifractal.estimate_map, scene[:1880, :1880], stride=8),
        "H map": partial(fbm.estimate, scene, patch=64),
        "CARMA map": partial(carma.estimate, scene[:1024, :1024], patch=64),
    }
    for label, options in SETTINGS.items():
        works[f"flow, {label}"] = lambda options=options: [flow.estimate(*pair, **options) for pair in pairs]
    print_header("work", "on the host")
    for name, work in works.items():
        found = []
        for _ in range(1 + many(3)):
            compiled_seconds.clear()
            start = time.perf_counter()
            work()
            found.append(1 - sum(compiled_seconds) / (time.perf_counter() - start))
        print_row(name, f"{np.median(found[1:]):.0%}")


if __name__ == "__main__":
    run(shares)
