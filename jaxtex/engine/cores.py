"""Spread calls of compiled JAX code over threads and devices. It releases the GIL, so threads use every core."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import cycle
from typing import Any, TypeVar

import jax

from jaxtex.data.devices import devices, thread_count
from jaxtex.engine.programs import make_room

_Input = TypeVar("_Input")
_Output = TypeVar("_Output")
_thread = threading.local()  # `blocks`: an event for each block that this thread works for, set when it is left


@contextmanager
def on_all_cores(
    function: Callable[[_Input], _Output], inputs: Iterable[_Input], *, most: int
) -> Iterator[Iterator[_Output]]:
    """Yield the outputs in order, computed with float64 available, on each device in turn.

    `most` calls run at once, or one on each device. Leaving the block cancels what has not begun, and what
    calls `stop_if_abandoned`.
    """
    blocks = *getattr(_thread, "blocks", ()), threading.Event()

    def call(value: _Input, device: Any) -> _Output:
        _thread.blocks = blocks
        with jax.enable_x64(True), jax.default_device(device):  # both are local to a thread
            return function(value)

    make_room()
    # Naming the only device would compile once more than a call from outside does.
    turns = devices() if len(devices()) > 1 else [jax.default_device.value]
    pool = ThreadPoolExecutor(max(len(turns), min(thread_count(), most)))
    try:
        yield pool.map(call, inputs, cycle(turns))
    finally:
        blocks[-1].set()
        pool.shutdown(cancel_futures=True)


def stop_if_abandoned() -> None:
    """For long work to call now and then, since Ctrl-C reaches the main thread only."""
    if any(left.is_set() for left in getattr(_thread, "blocks", ())):
        raise CancelledError
