"""Check, write and announce the files that a command makes."""

import io
import json
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from jaxtex.cli.messages import tell
from jaxtex.cli.tables import TablePrinter, print_json
from jaxtex.data import arguments
from jaxtex.errors import InputError
from jaxtex.io.paths import check_output, exclusive, file_identities, printable, replacing
from jaxtex.io.saving import IMAGE_SUFFIXES, RESULT_SUFFIXES, save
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
    draw(result, image, name, plot)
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


def draw(result: xr.Dataset, image: Any, title: str, path: Path | None) -> None:
    if path is not None:
        from jaxtex.plot import show

        _write_figure(show(result, image=image, title=printable(title)), path)


def _write_figure(figure: Any, path: Path) -> None:
    import matplotlib.pyplot as plt

    picture = io.BytesIO()  # matplotlib's PDF writer does not end cleanly on a full disk
    try:
        figure.savefig(picture, format=path.suffix[1:].lower(), dpi=120)
    finally:
        plt.close(figure)
    with replacing(path) as temporary:
        temporary.write_bytes(picture.getbuffer())
    tell(f"wrote {path}")


def write_simulation(
    simulate: Callable[[int], Any],
    settings: Mapping[str, Any],
    description: str,
    output: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Write `simulate(size)`. `settings` has the `process`, `size` and `seed`, and `description` the rest."""

    path = output or Path(f"{settings['process']}.tif")
    if output is None and path.exists():
        raise InputError(f"{path} exists. Name a file with -o, which may be this one.")
    check_outputs(path, plot, suffixes=IMAGE_SUFFIXES)
    with exclusive(path):
        image = simulate(arguments.whole_number("--size", settings["size"], minimum=2))
        write_data(image, path)
    caption = "{process}, {size} × {size} pixels, {0}, seed {seed}".format(description, **settings)
    if plot is not None:
        from jaxtex.plot.figures import show_image

        _write_figure(show_image(image, caption), plot)
    print(json.dumps({"file": str(path), **settings}) if as_json else f"{path}: {caption}")
