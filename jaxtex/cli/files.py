"""Run one measurement over the files that a command was given."""

import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import typer
import xarray as xr

from jaxtex.cli.messages import tell
from jaxtex.cli.outputs import check_outputs, deliver, write_table
from jaxtex.cli.tables import TablePrinter
from jaxtex.errors import InputError
from jaxtex.io import read_image
from jaxtex.io.saving import RESULT_SUFFIXES
from jaxtex.io.tables import TABLE_SUFFIXES, Table, as_table
from jaxtex.status import UNUSABLE, count_flags, flag_names

_PLACEHOLDER = "{name}"


def run_on_files(
    files: Sequence[Path],
    measure: Callable[[xr.DataArray], xr.Dataset],
    print_table: TablePrinter,
    *,
    band: int | None,
    variable: str | None,
    output: Path | None,
    plot: Path | None,
    as_json: bool,
    other_inputs: Collection[Path] = (),
    suffixes: Collection[str] = RESULT_SUFFIXES,
) -> None:
    """Read, measure and deliver each file. Among several, one that fails is reported and the rest go on."""
    several = len(files) > 1
    gathered = output if several and output and _PLACEHOLDER not in str(output) else None
    if gathered is not None and gathered.suffix.lower() not in TABLE_SUFFIXES:
        raise InputError(f"{gathered}: only .csv and .json hold several files. {_advice('-o', gathered)}")
    if several and plot is not None and _PLACEHOLDER not in str(plot):
        raise InputError(f"{plot}: a picture shows one file. {_advice('--plot', plot)}")
    destinations = [(None if gathered else _named(output, file), _named(plot, file)) for file in files]
    check_outputs(*zip(*destinations, (gathered, None), strict=True), inputs=[*files, *other_inputs], suffixes=suffixes)

    tables: list[Table] = []
    failures = 0
    try:
        for file, (own_output, own_plot) in zip(files, destinations, strict=True):
            try:
                image = read_image(file, band=band, variable=variable)
                with naming(file, in_warnings=several):
                    result = _measured(image, measure)
                if gathered is not None:
                    tables.append(as_table(result, str(file)))
                deliver(result, image, str(file), own_output, own_plot, as_json, print_table)
            except (InputError, MemoryError) as error:
                if not several:
                    raise
                failures += 1
                cause = error if isinstance(error, InputError) else f"{file}: out of memory."
                tell(f"error: {cause}")
    finally:  # a closed pipe or Ctrl-C keeps the rows that are done
        if gathered is not None and tables:
            write_table(tables, gathered, of_files=len(files))
    if failures:
        tell(f"{failures} of {len(files)} files failed.")
        raise typer.Exit(2)


@contextmanager
def naming(file: Path, *, in_warnings: bool = False) -> Iterator[None]:
    """Name the file in an error. Warnings wait until the block succeeds, so that a failure is one line."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except InputError as error:
        raise InputError(f"{file}: {error}") from error
    for warning in caught:
        tell(f"warning: {f'{file}: ' * in_warnings}{warning.message}")


def _measured(image: xr.DataArray, measure: Callable[[xr.DataArray], xr.Dataset]) -> xr.Dataset:
    if image.dtype.kind == "f" and not any(map(_has_a_number, image.values)):
        raise InputError("it has no valid pixel: all are missing or infinite.")
    result = measure(image)
    status = result.status.values
    if (status & UNUSABLE.value).all():
        flags = sorted(flag_names(flag)[0] for flag in count_flags(status))
        raise InputError(f"nothing in it could be measured ({', '.join(flags)}).")
    return result


def _has_a_number(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).any())


def _named(pattern: Path | None, file: Path) -> Path | None:
    stem = Path(file.stem).stem if file.suffix.lower() == ".gz" else file.stem
    return None if pattern is None else Path(str(pattern).replace(_PLACEHOLDER, stem))


def _advice(option: str, path: Path) -> str:
    return f"For one output a file, write {option} '{path.with_name(f'{_PLACEHOLDER}-{path.name}')}'."
