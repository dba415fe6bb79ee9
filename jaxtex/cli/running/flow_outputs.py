"""Where `jaxtex flow` writes, and what it prints."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from jaxtex.cli.printing.messages import printable
from jaxtex.cli.printing.tables import print_items, print_json
from jaxtex.cli.running.outputs import check_outputs, write_data, write_figure
from jaxtex.io.pairs import Entry, Pairs
from jaxtex.io.paths import PLACEHOLDER, named_after
from jaxtex.io.saving import RESULT_SUFFIXES
from jaxtex.io.writers.tables import TABLE_SUFFIXES
from jaxtex.io.writers.vectors import VECTOR_SUFFIXES

_SUFFIXES = (*RESULT_SUFFIXES, *VECTOR_SUFFIXES)
_COLUMNS = (
    ("rms speed", "{rms_speed:.4g}"),
    ("valid", "{valid_fraction:.1%}"),
    ("smoothing", "{smoothing:.3g}"),
    ("divergence-free", "{divergence_free}"),
)


class Destinations(NamedTuple):
    output: Path | None
    plot: Path | None
    statistics: Path | None
    spacing: int
    as_json: bool
    inputs: Sequence[Path]


class Paths(NamedTuple):
    """The files of a run. The lists have an entry for each pair."""

    gathered: Path | None
    outputs: list[Path | None]
    plots: list[Path | None]
    statistics_plot: Path | None

    @classmethod
    def checked(cls, to: Destinations, entries: Sequence[Entry]) -> "Paths":
        is_one_file = to.output is not None and to.output.suffix.lower() == ".nc" and PLACEHOLDER not in str(to.output)
        gathered = to.output if is_one_file and len(entries) > 1 else None
        outputs = [None if gathered else _path_for(to.output, entries, index) for index in range(len(entries))]
        each_drawn = PLACEHOLDER in str(to.plot)
        plots = [_path_for(to.plot, entries, index) if each_drawn else None for index in range(len(entries))]
        statistics_plot = to.plot if to.statistics and not each_drawn else None
        plots[0] = plots[0] or (None if statistics_plot else to.plot)
        written = [*outputs, gathered, to.statistics]
        check_outputs(written, [*plots, statistics_plot], inputs=to.inputs, suffixes=_SUFFIXES)
        return cls(gathered, outputs, plots, statistics_plot)


def _path_for(pattern: Path | None, entries: Sequence[Entry], index: int) -> Path | None:
    first = entries[index].first
    if pattern and PLACEHOLDER in str(pattern):
        return named_after(pattern, first.path, first.page)
    if pattern and pattern.name and len(entries) > 1:
        return pattern.with_stem(f"{pattern.stem}-{index + 1:04d}")
    return pattern


def title_of(entries: Sequence[Entry]) -> str:
    return printable(f"{entries[0].first.name} → {entries[-1].second.name}")


def draw(result: xr.Dataset, image: xr.DataArray | None, title: str, path: Path | None) -> None:
    if path is not None:
        from jaxtex.plot import show

        write_figure(show(result, image=image, title=title), path)


def write_statistics(statistics: xr.Dataset, path: Path) -> None:
    """A table has a row for each vector, and so no place for the spectra."""
    write_data(statistics.drop_dims("k") if path.suffix.lower() in TABLE_SUFFIXES else statistics, path)


def print_summary(summary: xr.Dataset, pairs: Pairs, as_json: bool) -> None:
    first, last = pairs.entries[0].first.name, pairs.entries[-1].second.name
    if as_json:
        names = {} if "pair" in summary.dims else {"first_frame": first, "second_frame": last}
        print_json(summary.assign_coords(names), first)
        return
    size = "{} × {} pixels".format(
        *summary.attrs["crop"][:1:-1] if "crop" in summary.attrs else summary.attrs["image_shape"]
    )
    count = f"{len(pairs)} pairs of " * (len(pairs) > 1)
    print(f"{title_of(pairs.entries)}: {count}{size}, speed in {summary.rms_speed.attrs['units']}")
    print_items(summary, _COLUMNS, spread_of=("rms_speed", "valid_fraction", "smoothing"))
