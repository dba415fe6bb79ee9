"""Spread calls of compiled JAX code over threads and devices. It releases the GIL, so threads use every core."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import cycle
from typing import Any, TypeVar

import jax

from jaxtex.data.devices import devices, thread_count
from jaxtex.engine.programs import make_room

_Input = TypeVar("_Input")
_Output = TypeVar("_Output")


@contextmanager
def on_all_cores(
    function: Callable[[_Input], _Output], inputs: Iterable[_Input], *, most: int
) -> Iterator[Iterator[_Output]]:
    """Yield the outputs in order, computed with float64 available, on each device in turn.

    `most` calls run at once, or one on each device. Leaving the block cancels what has not begun.
    """

    def call(value: _Input, device: Any) -> _Output:
        with jax.enable_x64(True), jax.default_device(device):  # both are local to a thread
            return function(value)

    make_room()
    # Naming the only device would compile once more than a call from outside does.
    turns = devices() if len(devices()) > 1 else [jax.default_device.value]
    pool = ThreadPoolExecutor(max(len(turns), min(thread_count(), most)))
    try:
        yield pool.map(call, inputs, cycle(turns))
    finally:
        pool.shutdown(cancel_futures=True)
