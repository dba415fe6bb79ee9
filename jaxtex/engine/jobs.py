"""Run the steps of a long job in order: read ahead, here or on a cluster, and keep those that are finished."""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxtex.engine.checkpoints import Checkpoints
from jaxtex.engine.cluster import Portable, tasks_at_once
from jaxtex.engine.progress import Advance

Arrays = dict[str, np.ndarray]

# Takes what a step read. It counts its items with `advance`, which it lacks on a cluster.
Work = Callable[[Any, Advance | None], Arrays]

_Started = TypeVar("_Started")


class Step(NamedTuple):
    name: str
    read: Callable[[], Any]
    items: int


@dataclass(frozen=True)
class _Job:
    name: str = ""
    checkpoints: Checkpoints | None = None
    client: Any = None
    runs: Iterator[int] = field(default_factory=itertools.count)  # a verb may pass over its input more than once


_current: ContextVar[_Job | None] = ContextVar("job", default=None)


@contextmanager
def job(name: str, checkpoints: Checkpoints | None, client: Any) -> Iterator[None]:
    """Within the block, verbs keep their finished steps under `name`, and send their steps to the dask `client`."""
    token = _current.set(_Job(name, checkpoints, client))
    try:
        yield
    finally:
        _current.reset(token)


def run_steps(work: Work, steps: Iterable[Step], advance: Advance) -> Iterator[Arrays]:
    """Yield the outputs of each step. Only a few steps are in memory at a time."""
    setting = _current.get() or _Job()
    prefix, client = f"{setting.name}-{next(setting.runs)}-", setting.client
    steps = iter(steps)
    first_two = list(itertools.islice(steps, 2))
    checkpoints = setting.checkpoints if len(first_two) > 1 else None  # a single step has nothing to resume from
    portable = Portable(work)

    def start(step: Step) -> tuple[Step, Arrays | None, Any]:
        if checkpoints is not None and (kept := checkpoints.arrays(prefix + step.name)) is not None:
            return step, kept, None
        if client is None:
            return step, None, reader.submit(step.read)
        return step, None, client.submit(_on_a_worker, portable, step.read, pure=False)

    with ThreadPoolExecutor(1) as reader:
        for step, outputs, future in ahead(map(start, itertools.chain(first_two, steps)), client):
            if outputs is not None:
                advance(step.items, earlier=True)
            else:
                outputs = work(future.result(), advance) if client is None else future.result()
                if client is not None:
                    advance(step.items)
                if checkpoints is not None:
                    checkpoints.keep_arrays(prefix + step.name, outputs)
            yield outputs


def ahead(started: Iterable[_Started], client: Any) -> Iterator[_Started]:
    """Draw from `started` ahead of the caller: by one, or by enough to keep a cluster busy."""
    pending: deque[_Started] = deque()
    for task in started:
        pending.append(task)
        while len(pending) > (1 if client is None else tasks_at_once(client)):
            yield pending.popleft()
    while pending:
        yield pending.popleft()


def _on_a_worker(work: Work, read: Callable[[], Any]) -> Arrays:
    return work(read(), None)
