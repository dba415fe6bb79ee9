"""Connect to a dask cluster, and send it functions."""

import logging
import pickle
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property, lru_cache
from typing import Any
from uuid import uuid4

import jax

from jaxtex.data import arguments
from jaxtex.errors import InputError
from jaxtex.version import __version__

_LOOPBACK = "127.0.0.1"
_PATIENCE = 20  # seconds to reach a scheduler


class Portable:
    """A function that each worker unpickles once, so that it compiles once, and with its float64 arrays intact."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._token = uuid4().hex

    def __call__(self, *args: Any) -> Any:
        return self._function(*args)

    def __dask_tokenize__(self) -> str:
        return self._token

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrive, (self._pickled, __version__)

    @cached_property
    def _pickled(self) -> bytes:
        import cloudpickle

        return cloudpickle.dumps(self._function)


@lru_cache(maxsize=8)
def _arrive(pickled: bytes, version: str) -> Portable:
    """A scheduler unpickles tasks too, and passes them on. Only a worker that calls one opens it."""

    @lru_cache(maxsize=1)
    def opened() -> Callable[..., Any]:
        if version != __version__:
            raise InputError(f"A worker has jaxtex {__version__}, and the job needs {version}. Install the same.")
        with jax.enable_x64(True):
            return pickle.loads(pickled)

    portable = Portable(lambda *args: opened()(*args))
    portable._pickled = pickled
    return portable


@contextmanager
def connect(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """Yield a client of a new local cluster, or of an existing one, or None if neither is asked for."""
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None and scheduler is not None:
        raise InputError("--workers starts a cluster and --scheduler joins one. Give only one of them.")
    try:
        import dask
        import distributed
    except ImportError as error:
        raise InputError("A cluster needs the dask extra: pip install 'jaxtex[dask]'.") from error
    with ExitStack() as stack:
        if scheduler is None:
            # JAX's threads do not survive a fork.
            stack.enter_context(dask.config.set({"distributed.worker.multiprocessing-method": "spawn"}))
            cluster = distributed.LocalCluster(
                n_workers=arguments.whole_number("--workers", workers, minimum=1),
                threads_per_worker=1,
                host=_LOOPBACK,
                dashboard_address=f"{_LOOPBACK}:0",
                worker_dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=None,
                silence_logs=logging.CRITICAL,
                env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false"},  # workers share any GPU
            )
            scheduler = stack.enter_context(cluster).scheduler_address
        try:
            client = stack.enter_context(distributed.Client(scheduler, timeout=_PATIENCE, set_as_default=False))
        except (OSError, ValueError) as error:
            advice = "Check the address, or start a local cluster with --workers."
            raise InputError(f"--scheduler {scheduler}: no dask scheduler answers there ({error}). {advice}") from error
        try:
            yield client
        except distributed.KilledWorker as error:
            raise OSError("Workers died again and again on one part of the job. Give each more memory.") from error


def tasks_at_once(client: Any) -> int:
    """Enough to keep every worker busy while results are taken in order. Workers may come and go."""
    return 3 * max(1, sum(client.nthreads().values()))
