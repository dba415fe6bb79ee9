"""Read and measure single files, here or on a cluster, and name the file in whatever goes wrong."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.batch.checkpoints import Checkpoints
from jaxtex.batch.cluster import Portable, tasks_at_once
from jaxtex.batch.jobs import ahead, job
from jaxtex.batch.progress import without_bars
from jaxtex.cli.printing.messages import tell
from jaxtex.errors import InputError
from jaxtex.results import is_map
from jaxtex.status import UNUSABLE, count_flags, flag_names

Measure = Callable[[xr.DataArray], xr.Dataset]

_Read = Callable[[Path], xr.DataArray]
_Outcome = tuple[xr.Dataset, xr.DataArray | None]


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
            checkpoints.expect_files(f"members_{number}", map(Path, image.encoding.get("files", ())[1:]))
        with job(str(number), checkpoints, client), naming(file, in_warnings=several):
            return _measured(image, measure), image

    def from_a_worker(future: Any, file: Path) -> _Outcome:
        result, messages = future.result()
        for message in messages:
            tell(f"warning: {file}: {message}")
        return result, None

    if client is None or len(files) < tasks_at_once(client):
        return (partial(here, number, file) for number, file in files.items())
    task = Portable(partial(_on_a_worker, read, measure))
    started = ((client.submit(task, file.absolute(), pure=False), file) for file in files.values())
    return (partial(from_a_worker, future, file) for future, file in ahead(started, client))


@contextmanager
def naming(file: Path, *, in_warnings: bool = False) -> Iterator[None]:
    """Name the file in an error. Warnings wait until the block succeeds, so that a failure is one line."""
    with _named_errors(file), warnings.catch_warnings(record=True) as caught:
        yield
    for warning in caught:
        tell(f"warning: {f'{file}: ' * in_warnings}{warning.message}")


@contextmanager
def _named_errors(file: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        cause = str(error).removeprefix(f"{file.absolute()}: ")  # a window that is read late names its own file
        raise InputError(f"{file}: {cause}") from error


def _on_a_worker(read: _Read, measure: Measure, file: Path) -> tuple[xr.Dataset, list[str]]:
    with _named_errors(file), warnings.catch_warnings(record=True) as caught, without_bars():
        return _measured(read(file), measure), [str(warning.message) for warning in caught]


def _measured(image: xr.DataArray, measure: Measure) -> xr.Dataset:
    in_memory = not image.encoding.get("by_windows")
    if in_memory and image.dtype.kind == "f" and not any(np.isfinite(part).any() for part in image.values):
        raise InputError("it has no valid pixel: all are missing or infinite.")
    result = measure(image)
    status = result.status.values
    if (status & UNUSABLE.value).all():
        flags = sorted(flag_names(flag)[0] for flag in count_flags(status))
        hint = " Use a larger --patch." * (flags == ["too_small"] and is_map(result))
        raise InputError(f"nothing in it could be measured ({', '.join(flags)}).{hint}")
    return result
