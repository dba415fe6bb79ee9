"""Read and measure single files, here or on a cluster, and name the file in whatever goes wrong."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.cli.printing.messages import warn
from jaxtex.cli.running.cache import route_warnings
from jaxtex.cli.running.memory import is_out_of_memory, out_of_memory
from jaxtex.data.results import is_map
from jaxtex.data.status import UNUSABLE, count_flags, flag_names
from jaxtex.engine.checkpoints import Checkpoints
from jaxtex.engine.cluster import Portable, tasks_at_once
from jaxtex.engine.jobs import ahead, job
from jaxtex.engine.progress import without_bars
from jaxtex.errors import InputError

Measure = Callable[[xr.DataArray], xr.Dataset]

_Read = Callable[[Path], xr.DataArray]
_Outcome = tuple[xr.Dataset, xr.DataArray | None]

_ADVICE = {
    "too_small": "Use a larger image or region.",
    "missing": "Crop it to a part with fewer missing pixels.",
    "flat": "Check that --band or --variable picks an image with texture.",
}


def attempts(
    files: Mapping[int, Path],
    read: _Read,
    measure: Measure,
    several: bool,
    checkpoints: Checkpoints | None,
    client: Any,
) -> Iterator[Callable[[], _Outcome]]:
    """For each file, a function that returns its result and perhaps its image, or raises its error.

    A cluster takes whole files when they are enough to keep it busy, and otherwise the blocks of one file at a time.
    """

    def here(number: int, file: Path) -> _Outcome:
        image = read(file)
        if checkpoints is not None:  # such as the tiles of a mosaic
            checkpoints.expect_files(f"members_{number}", map(Path, image.encoding.get("files", ())))
        with job(str(number), checkpoints, client), naming(file, in_warnings=several):
            return _measured(image, measure), image

    def from_a_worker(future: Any, file: Path) -> _Outcome:
        from distributed import KilledWorker

        try:
            result, messages = future.result()
        except KilledWorker as error:  # as a rule by the system, for want of memory
            raise out_of_memory(file) from error
        for message in messages:
            warn(f"{file}: {message}")
        return result, None

    if client is None or len(files) < tasks_at_once(client):
        return (partial(here, number, file) for number, file in files.items())
    task = Portable(partial(_on_a_worker, read, measure))
    started = ((client.submit(task, file.absolute(), pure=False), file) for file in files.values())
    return (partial(from_a_worker, future, file) for future, file in ahead(started, client))


@contextmanager
def naming(file: Path, *, in_warnings: bool = False) -> Iterator[None]:
    """Name the file in an error. Warnings wait until the block succeeds, so that a failure is one line."""
    with _named_errors(file), _held_warnings() as messages:
        yield
    for message in messages:
        warn(f"{file}: " * in_warnings + message)


@contextmanager
def _held_warnings() -> Iterator[list[str]]:
    messages: list[str] = []
    with warnings.catch_warnings():
        route_warnings(messages.append)
        yield messages


@contextmanager
def _named_errors(file: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        cause = str(error).removeprefix(f"{file.absolute()}: ")  # a window that is read late names its own file
        raise InputError(f"{file}: {cause}") from error
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        raise out_of_memory(file, error) from error


def _on_a_worker(read: _Read, measure: Measure, file: Path) -> tuple[xr.Dataset, list[str]]:
    with _named_errors(file), _held_warnings() as messages, without_bars():
        return _measured(read(file), measure), messages


def _advice(flags: list[str]) -> str:
    return " ".join(_ADVICE[flag] for flag in flags if flag in _ADVICE) or "Check --band and --variable."


def _measured(image: xr.DataArray, measure: Measure) -> xr.Dataset:
    in_memory = not image.encoding.get("by_windows")
    if in_memory and image.dtype.kind == "f" and not any(np.isfinite(part).any() for part in image.values):
        raise InputError("it has no valid pixel: all are missing or infinite. Check --band, --variable and --nodata.")
    result = measure(image)
    status = result.status.values
    if (status & UNUSABLE.value).all():
        flags = sorted(flag_names(flag)[0] for flag in count_flags(status))
        advice = "Use a larger --patch." if flags == ["too_small"] and is_map(result) else _advice(flags)
        raise InputError(f"nothing in it could be measured ({', '.join(flags)}). {advice}")
    return result
