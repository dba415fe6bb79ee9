"""Run `jaxtex flow`: on one pair, on a run pair by pair, or on an ensemble."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import typer
import xarray as xr

from jaxtex import flow
from jaxtex.cli.messages import is_out_of_memory, out_of_memory, tell
from jaxtex.cli.outputs import check_outputs, draw, write_data
from jaxtex.cli.running import long_job, naming
from jaxtex.cli.tables import print_items, print_json
from jaxtex.data.results import pixel_dims, refreshed
from jaxtex.errors import InputError, StatusWarning
from jaxtex.flow.calibration import Calibration
from jaxtex.flow.runs.averaging import Sums
from jaxtex.flow.runs.jobs import thinned
from jaxtex.flow.runs.run import outcomes
from jaxtex.flow.runs.sources import Preparation
from jaxtex.flow.runs.timing import with_recorded_units
from jaxtex.io.pairs import Entry, Pairs
from jaxtex.io.paths import PLACEHOLDER, named_after, printable
from jaxtex.io.saving import RESULT_SUFFIXES, save
from jaxtex.io.writers.netcdf import appending
from jaxtex.io.writers.tables import TABLE_SUFFIXES
from jaxtex.io.writers.vectors import VECTOR_SUFFIXES

_SUFFIXES = (*RESULT_SUFFIXES, *VECTOR_SUFFIXES)
_CALIBRATION = (
    "calibration: {calibration}, with a residual of {calibration_residual:.2g} pixels. "
    "It gives lengths to {calibration_scale_error:.2%}, and a pixel of its grid is {pixel_size:g} m"
)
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


class _Paths(NamedTuple):
    """The files of a run. The lists have an entry for each pair."""

    gathered: Path | None
    outputs: list[Path | None]
    plots: list[Path | None]
    statistics_plot: Path | None

    @classmethod
    def checked(cls, to: Destinations, entries: Sequence[Entry]) -> "_Paths":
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


def run_single(context: typer.Context, pairs: Pairs, settings: Mapping[str, Any], to: Destinations) -> None:
    options = with_recorded_units(settings, pairs, settings["calibration"])
    points = Calibration.checked(options.pop("calibration"), options["pixel_size"])
    prepare = Preparation.checked(None, options.pop("crop"), options.pop("background"), points)
    _, (output,), (plot,), _ = _Paths.checked(to, pairs.entries)
    with long_job(context, output or plot, to.inputs):
        item = pairs[0]
        with naming(Path(_title_of(pairs.entries))):
            frames = prepare(item)
            result = flow.estimate(*frames[:2], mask=frames.mask, background=frames.background, **options)
        if pairs.frame_rate or pairs.dt or pairs.pixel_size:
            _announce(pairs)
        result = refreshed(prepare.placed(result, frames))
        if output is not None:
            write_data(thinned(result, to.spacing), output, pairs.entries[0].first.name)
        draw(result, item[0], _title_of(pairs.entries), plot)
    _print_summary(result, pairs, to.as_json)


def run_ensemble(context: typer.Context, pairs: Pairs, settings: Mapping[str, Any], to: Destinations) -> None:
    _, (output,), (plot,), _ = _Paths.checked(to, pairs.entries[:1])
    _announce(pairs)
    with long_job(context, output or plot, to.inputs) as (kept, client):
        with naming(Path(_title_of(pairs.entries))), warnings.catch_warnings(action="always", category=StatusWarning):
            result = flow.ensemble(pairs, **settings, checkpoints=kept, client=client, progress=True)
        tell(f"background: {result.attrs['background']}")
        if output is not None:
            write_data(thinned(result, to.spacing), output, pairs.entries[0].first.name)
        draw(result, None, f"{_title_of(pairs.entries)}, one flow from {result.pairs.item()} pairs", plot)
    _print_summary(result, pairs, to.as_json)
    _exit_on_failures(result.pairs.item(), len(pairs.evenly_timed()))


def run_sequence(context: typer.Context, pairs: Pairs, settings: Mapping[str, Any], to: Destinations) -> None:
    """A pair that fails is reported and left out; the rest go on."""
    paths, sums = _Paths.checked(to, pairs.entries), Sums() if to.statistics else None
    destination = paths.gathered or paths.outputs[0] or to.statistics or paths.plots[0]
    with long_job(context, destination, to.inputs) as (kept, client):
        run = flow.Run(pairs, **settings, spacing=to.spacing, checkpoints=kept, client=client, progress=True)
        _announce(pairs)
        summary = _each_pair(run, pairs, paths, to.spacing, sums)
        if paths.gathered or paths.outputs[0]:
            count, first = summary.sizes["pair"], paths.gathered or paths.outputs[summary.pair.values[0] - 1]
            tell(f"wrote {first}" if paths.gathered or count == 1 else f"wrote {count} files like {first}")
        if sums is not None and to.statistics is not None:
            with naming(to.statistics):
                statistics = sums.result()
            if np.isfinite(shortest := statistics.resolved_wavelength.item()):
                tell(f"statistics: they leave out most of the waves that are shorter than {shortest:.0f} pixels")
            _write_statistics(statistics, to.statistics)
            draw(statistics, None, _title_of(pairs.entries), paths.statistics_plot)
    _print_summary(summary, pairs, to.as_json)
    _exit_on_failures(summary.sizes["pair"], len(pairs))


def _announce(pairs: Pairs) -> None:
    tell(f"pairing: {pairs!r}")
    for value, text in ((pairs.dt, "s between the frames"), (pairs.pixel_size, "m a pixel")):
        if value is not None:
            tell(f"camera: its file gives {value:g} {text}, which holds unless an option says otherwise")
    if pairs.frame_rate is not None:
        tell(
            f"The video plays {pairs.frame_rate:.6g} frames a second. "
            "It may have been shot at another rate, so only --dt sets the time."
        )


def _each_pair(run: flow.Run, pairs: Pairs, paths: _Paths, spacing: int, sums: Sums | None) -> xr.Dataset:
    """Write each pair and add it to `sums`. Returns what is known of each but its vectors."""
    rows: list[dict[Any, Any]] = []
    place = 0
    with ExitStack() as stack:
        stack.enter_context(_naming_memory(lambda: _title_of(pairs.entries[place : place + 1])))
        append = stack.enter_context(appending(paths.gathered, "pair")) if paths.gathered else None
        drawn = {index for index, plot in enumerate(paths.plots) if plot}  # a picture needs every vector
        for result in stack.enter_context(closing(outcomes(run, drawn))):
            title, output, plot = _title_of(pairs.entries[place : place + 1]), paths.outputs[place], paths.plots[place]
            try:
                if isinstance(result, InputError):
                    raise result
                if not rows:
                    tell(f"background: {result.attrs['background']}")
                    tell(f"filter: {result.attrs['filter']}")
                names = {name: ("pair", [printable(result[name].item())]) for name in ("first_frame", "second_frame")}
                vectors = (thinned(result, spacing) if plot else result).assign_coords(names)
                with naming(Path(title)):
                    if append is not None:
                        append(vectors)
                    elif output is not None:
                        save(vectors, output)
                    if sums is not None:
                        sums.add(vectors)
                summary = vectors.drop_dims(pixel_dims(result))
                rows.append({name: one.values[0] for name, one in summary.variables.items() if one.ndim})
                draw(result, pairs[place][0] if plot else None, title, plot)
            except InputError as error:
                tell(f"error: {error}")
            place = min(place + 1, len(pairs) - 1)
        if not rows:
            raise InputError("No pair could be measured. Mend what is named above.")
    columns = {name: ("pair", np.array([row[name] for row in rows]), summary[name].attrs) for name in rows[0]}
    return xr.Dataset(columns, attrs=summary.attrs)


@contextmanager
def _naming_memory(title: Callable[[], str]) -> Iterator[None]:
    """The next pair would need as much, so the run stops, and keeps what it has finished."""
    try:
        yield
    except Exception as error:
        if is_out_of_memory(error):
            raise out_of_memory(title(), error) from error
        raise


def _exit_on_failures(finished: int, total: int) -> None:
    if finished < total:
        tell(f"{total - finished} of {total} pairs failed. Mend what is named above; --frames runs a part again.")
        raise typer.Exit(2)


def _path_for(pattern: Path | None, entries: Sequence[Entry], index: int) -> Path | None:
    first = entries[index].first
    if pattern and PLACEHOLDER in str(pattern):
        return named_after(pattern, first.path, first.page)
    if pattern and pattern.name and len(entries) > 1:
        return pattern.with_stem(f"{pattern.stem}-{index + 1:04d}")
    return pattern


def _title_of(entries: Sequence[Entry]) -> str:
    return printable(f"{entries[0].first.name} → {entries[-1].second.name}")


def _write_statistics(statistics: xr.Dataset, path: Path) -> None:
    """A table has a row for each vector, and so no place for the spectra."""
    write_data(statistics.drop_dims("k") if path.suffix.lower() in TABLE_SUFFIXES else statistics, path)


def _print_summary(summary: xr.Dataset, pairs: Pairs, as_json: bool) -> None:
    first, last = pairs.entries[0].first.name, pairs.entries[-1].second.name
    if "calibration" in summary.attrs:
        tell(_CALIBRATION.format(**summary.attrs))
    if as_json:
        names = {} if "pair" in summary.dims else {"first_frame": first, "second_frame": last}
        print_json(summary.assign_coords(names), first)
        return
    size = "{} × {} pixels".format(
        *summary.attrs["crop"][:1:-1] if "crop" in summary.attrs else summary.attrs["image_shape"]
    )
    count = f"{len(pairs)} pairs of " * (len(pairs) > 1)
    print(f"{_title_of(pairs.entries)}: {count}{size}, speed in {summary.rms_speed.attrs['units']}")
    print_items(summary, _COLUMNS, spread_of=("rms_speed", "valid_fraction", "smoothing"))
