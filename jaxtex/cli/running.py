"""Run one measurement over the files that a command was given: here or on a cluster, and resumably."""

import io
import json
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import typer
import xarray as xr

from jaxtex.cli.cache import route_warnings
from jaxtex.cli.messages import is_out_of_memory, out_of_memory, remind_to_save, tell, warn
from jaxtex.cli.options import Shared
from jaxtex.cli.outputs import check_outputs, deliver, write_table
from jaxtex.cli.tables import TablePrinter
from jaxtex.data.results import inputs_of, is_map
from jaxtex.data.status import UNUSABLE, count_flags, flag_names
from jaxtex.engine.checkpoints import UNFINISHED, Checkpoints, stamp
from jaxtex.engine.cluster import Portable, connect, tasks_at_once
from jaxtex.engine.jobs import ahead, job
from jaxtex.engine.progress import without_bars
from jaxtex.errors import InputError
from jaxtex.io.paths import PLACEHOLDER, exclusive, file_identities, named_after, refuse_input
from jaxtex.io.reading import read_image
from jaxtex.io.saving import DATA_SUFFIXES, RESULT_SUFFIXES
from jaxtex.io.sources import files_behind
from jaxtex.io.writers.tables import TABLE_SUFFIXES, Table, as_table
from jaxtex.version import __version__

Measure = Callable[[xr.DataArray], xr.Dataset]
# What a finished file printed, and its rows if a table gathers them.
_Record = tuple[str, Table | None]


def run_on_files(
    context: typer.Context,
    files: Sequence[Path],
    measure: Measure,
    print_table: TablePrinter,
    *,
    other_inputs: Collection[Path] = (),
    makes_pixels: bool = False,
    suffixes: Collection[str] | None = None,
    by_windows: bool = False,
) -> None:
    """Read, measure and deliver each file. Among several, one that fails is reported and the rest go on.

    The options that all such commands share are taken from `context`. A large file stays on disk for a map, and
    for any measurement that reads it `by_windows`.
    """
    shared = Shared.of(context)
    output, plot, as_json, is_map = shared.output, shared.plot, shared.as_json, shared.patch is not None
    suffixes = suffixes or (RESULT_SUFFIXES if is_map or makes_pixels else DATA_SUFFIXES)
    several, inputs = len(files) > 1, [*files, *other_inputs, *filter(None, [shared.mask, shared.regions])]
    gathered, destinations = _destinations(files, output, plot)
    check_outputs(*zip(*destinations, (gathered, None), strict=True), inputs=inputs, suffixes=suffixes)
    read = partial(
        read_image,
        band=shared.band,
        variable=shared.variable,
        nodata=shared.nodata,
        plane=shared.plane,
        lazy=is_map or by_windows,
    )
    with long_job(context, gathered or destinations[0][0] or destinations[0][1], inputs) as (checkpoints, client):
        records = _recall(checkpoints, destinations) if checkpoints and checkpoints.resumed else {}
        to_do = {number: file for number, file in enumerate(files) if number not in records}
        protected: set[tuple[int, int]] = set()  # what the readers opened, in case no header told of it
        measured = _attempts(to_do, read, measure, several, checkpoints, client)
        for number, file in enumerate(files):
            if number in to_do:
                own_output, own_plot = destinations[number]
                try:
                    result, image = next(measured)()
                    protected |= file_identities(inputs_of(result))
                    for path in filter(None, destinations[number]):
                        refuse_input(path, protected)
                    image = read(file) if image is None and own_plot else image
                    with redirect_stdout(io.StringIO()) as printed:
                        deliver(result, image, str(file), own_output, own_plot, as_json, print_table)
                except Exception as error:
                    if not several or not (isinstance(error, InputError) or is_out_of_memory(error)):
                        raise
                    tell(f"error: {error if isinstance(error, InputError) else out_of_memory(file, error)}")
                    continue
                records[number] = printed.getvalue(), as_table(result, str(file)) if gathered else None
                if several and checkpoints is not None:
                    _keep(checkpoints, number, records[number], destinations[number])
            print(records[number][0], end="", flush=True)
            records[number] = "", records[number][1]
        if gathered is not None and records:
            refuse_input(gathered, protected)
            write_table([table for _, (_, table) in sorted(records.items()) if table], gathered)
    if len(records) < len(files):
        tell(
            f"{len(files) - len(records)} of {len(files)} files failed. Mend what is named above, and run those again."
        )
        raise typer.Exit(2)
    if makes_pixels:
        remind_to_save(output, plot, as_json)


def _destinations(
    files: Sequence[Path], output: Path | None, plot: Path | None
) -> tuple[Path | None, list[tuple[Path | None, Path | None]]]:
    """The table that gathers all files, if there is one, and each file's own result and picture."""
    gathered = output if len(files) > 1 and output and PLACEHOLDER not in str(output) else None
    if gathered is not None and gathered.suffix.lower() not in TABLE_SUFFIXES:
        raise InputError(f"{gathered}: only .csv and .json hold several files. {_pattern_advice('-o', gathered)}")
    if len(files) > 1 and plot is not None and PLACEHOLDER not in str(plot):
        raise InputError(f"{plot}: a picture shows one file. {_pattern_advice('--plot', plot)}")
    own = None if gathered else output
    return gathered, [(own and named_after(own, file), plot and named_after(plot, file)) for file in files]


def _pattern_advice(option: str, path: Path) -> str:
    return f"For one output a file, write {option} '{path.with_name(f'{PLACEHOLDER}-{path.name}')}'."


def _keep(checkpoints: Checkpoints, number: int, record: _Record, paths: Sequence[Path | None]) -> None:
    printed, table = record
    described = json.dumps([printed, table and [list(table.columns), *table[1:]], _stamps(paths)])
    columns = {f"column_{index}": values for index, values in enumerate(table.columns.values() if table else ())}
    checkpoints.keep_arrays(f"file_{number}", {"described": np.array(described), **columns})
    checkpoints.drop(str(number))


def _recall(checkpoints: Checkpoints, destinations: Sequence[Sequence[Path | None]]) -> dict[int, _Record]:
    records: dict[int, _Record] = {}
    for number, paths in enumerate(destinations):
        if kept := checkpoints.arrays(f"file_{number}"):
            printed, table, stamps = json.loads(kept.pop("described").item())
            if stamps == _stamps(paths):  # else its outputs were since removed, or replaced by another run
                records[number] = printed, table and Table(dict(zip(table[0], kept.values(), strict=True)), *table[1:])
    return records


def _stamps(paths: Sequence[Path | None]) -> str:
    return str([stamp(path) for path in paths if path])


# Reading and measuring single files, and naming the file in whatever goes wrong


_Read = Callable[[Path], xr.DataArray]
_Outcome = tuple[xr.Dataset, xr.DataArray | None]

_ADVICE = {
    "too_small": "Use a larger image or region.",
    "missing": "Crop it to a part with fewer missing pixels.",
    "flat": "Check that --band or --variable picks an image with texture.",
}


def _attempts(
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


# Checkpoints, locks and the cluster


_FREE_TO_CHANGE = ("workers", "scheduler")
_FURTHER_OUTPUTS = ("plot", "statistics")


@contextmanager
def long_job(
    context: typer.Context, destination: Path | None, inputs: Collection[Path]
) -> Iterator[tuple[Checkpoints | None, Any]]:
    """Yield the checkpoints beside `destination` and the dask client. The checkpoints go once the block succeeds.

    Until then, another run that would write the same files is refused.
    """
    outputs = filter(None, [destination, *map(context.params.get, _FURTHER_OUTPUTS)])
    with ExitStack() as stack:
        for output in {Path(output).resolve(): Path(output) for output in outputs}.values():
            stack.enter_context(exclusive(output))
        checkpoints = stack.enter_context(_resumable(context, destination, inputs)) if destination else None
        client = stack.enter_context(connect(context.params.get("workers"), context.params.get("scheduler")))
        if context.params.get("workers") is not None:
            client.run(route_warnings, warn)
        yield checkpoints, client


@contextmanager
def _resumable(context: typer.Context, destination: Path, inputs: Collection[Path]) -> Iterator[Checkpoints]:
    settings = {name: value for name, value in context.params.items() if name not in _FREE_TO_CHANGE}
    folder = destination.with_name(destination.name + UNFINISHED)
    checkpoints = Checkpoints(folder, {"jaxtex_version": __version__, "command": context.info_name, **settings})
    checkpoints.expect_files("inputs", files_behind(inputs))
    if checkpoints.resumed:
        tell(f"resuming from {folder}")
    try:
        yield checkpoints
    except BaseException:
        if checkpoints.has_steps:
            tell(f"The finished parts are in {folder}. The same command resumes from them.")
        else:
            checkpoints.remove()
        raise
    checkpoints.remove()
