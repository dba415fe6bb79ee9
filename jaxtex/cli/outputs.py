"""Check, write and announce the files that a command makes."""

import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any

import xarray as xr

from jaxtex.cli.tables import print_json, print_table
from jaxtex.errors import InputError
from jaxtex.io import save
from jaxtex.io.paths import check_output, replacing
from jaxtex.io.saving import RESULT_SUFFIXES

_PICTURE_SUFFIXES = (".png", ".pdf", ".svg")


def check_outputs(
    output: Path | None,
    plot: Path | None,
    *,
    inputs: Collection[Path] = (),
    suffixes: Collection[str] = RESULT_SUFFIXES,
) -> None:
    if output is not None:
        check_output(output, suffixes, inputs)
    if plot is not None:
        check_output(plot, _PICTURE_SUFFIXES, inputs)
    if output is not None and plot is not None and output.resolve() == plot.resolve():
        raise InputError(f"{plot}: -o and --plot name the same file.")


def deliver(result: xr.Dataset, image: Any, name: str, output: Path | None, plot: Path | None, as_json: bool) -> None:
    """Files come first, so that a closed pipe loses nothing."""
    if output is not None:
        write_data(result, output)
    if plot is not None:
        from jaxtex.plot import show

        write_figure(show(result, image=image, title=name), plot)
    (print_json if as_json else print_table)(result, name)


def write_data(data: Any, path: Path) -> None:
    save(data, path)
    print(f"wrote {path}", file=sys.stderr)


def write_figure(figure: Any, path: Path) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=120)
    print(f"wrote {path}", file=sys.stderr)
