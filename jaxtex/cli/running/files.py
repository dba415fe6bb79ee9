"""Run one measurement over the files that a command was given."""

import io
import json
from collections.abc import Collection, Sequence
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import numpy as np
import typer

from jaxtex.cli.options import Shared
from jaxtex.cli.printing.messages import remind_to_save, tell
from jaxtex.cli.printing.tables import TablePrinter
from jaxtex.cli.running.attempts import Measure, attempts
from jaxtex.cli.running.jobs import long_job
from jaxtex.cli.running.memory import is_out_of_memory, out_of_memory
from jaxtex.cli.running.outputs import check_outputs, deliver, write_table
from jaxtex.data.results import inputs_of
from jaxtex.engine.checkpoints import Checkpoints, stamp
from jaxtex.errors import InputError
from jaxtex.io import read_image
from jaxtex.io.paths import PLACEHOLDER, file_identities, named_after, refuse_input
from jaxtex.io.saving import DATA_SUFFIXES, RESULT_SUFFIXES
from jaxtex.io.writers.tables import TABLE_SUFFIXES, Table, as_table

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
        read_image, band=shared.band, variable=shared.variable, nodata=shared.nodata, lazy=is_map or by_windows
    )
    with long_job(context, gathered or destinations[0][0] or destinations[0][1], inputs) as (checkpoints, client):
        records = _recall(checkpoints, destinations) if checkpoints and checkpoints.resumed else {}
        to_do = {number: file for number, file in enumerate(files) if number not in records}
        protected: set[tuple[int, int]] = set()  # what the readers opened, in case no header told of it
        measured = attempts(to_do, read, measure, several, checkpoints, client)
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
        raise InputError(f"{gathered}: only .csv and .json hold several files. {_advice('-o', gathered)}")
    if len(files) > 1 and plot is not None and PLACEHOLDER not in str(plot):
        raise InputError(f"{plot}: a picture shows one file. {_advice('--plot', plot)}")
    own = None if gathered else output
    return gathered, [(own and named_after(own, file), plot and named_after(plot, file)) for file in files]


def _advice(option: str, path: Path) -> str:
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
