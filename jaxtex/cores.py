"""Call compiled JAX code from several threads. It releases the GIL, so they use every core."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import jax

_Input = TypeVar("_Input")
_Output = TypeVar("_Output")


@contextmanager
def on_all_cores(
    function: Callable[[_Input], _Output], inputs: Iterable[_Input], *, most: int
) -> Iterator[Iterator[_Output]]:
    """Yield the outputs in order, computed with float64 available. Leaving the block cancels what has not begun."""
    device = jax.default_device.value

    def call(value: _Input) -> _Output:
        with jax.enable_x64(True), jax.default_device(device):  # both are local to a thread
            return function(value)

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    pool = ThreadPoolExecutor(max(1, min(cores, most)))
    try:
        yield pool.map(call, inputs)
    finally:
        pool.shutdown(cancel_futures=True)
