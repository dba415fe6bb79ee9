"""Check, write and announce the files that a command makes."""

import io
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from jaxtex.cli.printing.messages import printable, tell
from jaxtex.cli.printing.tables import TablePrinter, print_json
from jaxtex.errors import InputError
from jaxtex.io import save
from jaxtex.io.paths import check_output, file_identities, replacing
from jaxtex.io.saving import RESULT_SUFFIXES
from jaxtex.io.sources import files_behind
from jaxtex.io.writers.tables import TABLE_SUFFIXES, Table, as_table, write_tables

_PICTURE_SUFFIXES = (".png", ".pdf", ".svg")


def check_outputs(
    output: Path | Iterable[Path | None] | None,
    plot: Path | Iterable[Path | None] | None,
    *,
    inputs: Collection[Path] = (),
    suffixes: Collection[str] = RESULT_SUFFIXES,
) -> None:
    """Refuse, before any work, a destination that cannot be written, is read, or would be written twice."""
    wanted = [
        (path, allowed)
        for paths, allowed in ((output, suffixes), (plot, _PICTURE_SUFFIXES))
        for path in filter(None, paths if isinstance(paths, Iterable) else [paths])
    ]
    replaces = any(file_identities([path]) for path, _ in wanted)  # a new file is no source of an input
    protected, taken = file_identities(files_behind(inputs) if replaces else inputs), set()
    for path, allowed in wanted:
        check_output(path, allowed, protected)
        if path.resolve() in taken:
            raise InputError(f"{path}: two outputs would go to this same file. Give them or their inputs other names.")
        taken.add(path.resolve())


def deliver(
    result: xr.Dataset,
    image: Any,
    name: str,
    output: Path | None,
    plot: Path | None,
    as_json: bool,
    print_table: TablePrinter,
) -> None:
    """Files come first, so that a closed pipe loses nothing."""
    if output is not None:
        write_data(result, output, name)
    if plot is not None:
        from jaxtex.plot import show

        write_figure(show(result, image=image, title=printable(name)), plot)
    if as_json:
        print_json(result, name)
    else:
        print_table(result, printable(name))


def write_data(data: Any, path: Path, name: str | None = None) -> None:
    """`name` is the input that a result came from, which a table records."""
    if name is not None and path.suffix.lower() in TABLE_SUFFIXES:
        write_table([as_table(data, name)], path)
    else:
        holds_one_array = isinstance(data, xr.Dataset) and path.suffix.lower() in (".png", ".npy")
        save(data[data.attrs["image_variable"]] if holds_one_array else data, path)
        tell(f"wrote {path}")


def write_table(tables: Sequence[Table], path: Path) -> None:
    with replacing(path) as temporary:
        write_tables(tables, temporary)
    tell(f"wrote {path}")


def write_figure(figure: Any, path: Path) -> None:
    import matplotlib.pyplot as plt

    picture = io.BytesIO()  # matplotlib's PDF writer does not end cleanly on a full disk
    try:
        figure.savefig(picture, format=path.suffix[1:].lower(), dpi=120)
    finally:
        plt.close(figure)
    with replacing(path) as temporary:
        temporary.write_bytes(picture.getbuffer())
    tell(f"wrote {path}")
