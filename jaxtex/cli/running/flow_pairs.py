"""Run `jaxtex flow`: on one pair, on a run pair by pair, or on an ensemble."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import typer
import xarray as xr

from jaxtex import flow
from jaxtex.cli.printing.messages import printable, tell
from jaxtex.cli.running.attempts import naming
from jaxtex.cli.running.flow_outputs import Destinations, Paths, draw, print_summary, title_of, write_statistics
from jaxtex.cli.running.jobs import long_job
from jaxtex.cli.running.memory import is_out_of_memory, out_of_memory
from jaxtex.cli.running.outputs import write_data
from jaxtex.data.results import pixel_dims, refreshed
from jaxtex.errors import InputError, StatusWarning
from jaxtex.flow.runs.averaging import Sums
from jaxtex.flow.runs.run import outcomes
from jaxtex.flow.runs.sources import Preparation
from jaxtex.flow.runs.steps import thinned
from jaxtex.io.pairs import Pairs
from jaxtex.io.saving import save
from jaxtex.io.sequences import appending


def run_single(context: typer.Context, pairs: Pairs, settings: Mapping[str, Any], to: Destinations) -> None:
    options = dict(settings)
    prepare = Preparation.checked(None, options.pop("crop"), options.pop("background"))
    _, (output,), (plot,), _ = Paths.checked(to, pairs.entries)
    with long_job(context, output or plot, to.inputs):
        item = pairs[0]
        with naming(Path(title_of(pairs.entries))):
            frames = prepare(item)
            result = flow.estimate(*frames[:2], mask=frames.mask, background=frames.background, **options)
        if pairs.frame_rate is not None:
            announce(pairs)
        result = refreshed(prepare.placed(result, frames))
        if output is not None:
            write_data(thinned(result, to.spacing), output, pairs.entries[0].first.name)
        draw(result, item[0], title_of(pairs.entries), plot)
    print_summary(result, pairs, to.as_json)


def run_ensemble(context: typer.Context, pairs: Pairs, settings: Mapping[str, Any], to: Destinations) -> None:
    _, (output,), (plot,), _ = Paths.checked(to, pairs.entries[:1])
    announce(pairs)
    with long_job(context, output or plot, to.inputs) as (kept, client):
        with naming(Path(title_of(pairs.entries))), warnings.catch_warnings(action="always", category=StatusWarning):
            result = flow.ensemble(pairs, **settings, checkpoints=kept, client=client, progress=True)
        tell(f"background: {result.attrs['background']}")
        if output is not None:
            write_data(thinned(result, to.spacing), output, pairs.entries[0].first.name)
        draw(result, None, f"{title_of(pairs.entries)}, one flow from {result.pairs.item()} pairs", plot)
    print_summary(result, pairs, to.as_json)
    _exit_on_failures(result.pairs.item(), len(pairs))


def run_sequence(context: typer.Context, pairs: Pairs, settings: Mapping[str, Any], to: Destinations) -> None:
    """A pair that fails is reported and left out; the rest go on."""
    paths, sums = Paths.checked(to, pairs.entries), Sums() if to.statistics else None
    destination = paths.gathered or paths.outputs[0] or to.statistics or paths.plots[0]
    with long_job(context, destination, to.inputs) as (kept, client):
        run = flow.Run(pairs, **settings, spacing=to.spacing, checkpoints=kept, client=client, progress=True)
        announce(pairs)
        summary = _each_pair(run, pairs, paths, to.spacing, sums)
        if paths.gathered or paths.outputs[0]:
            count, first = summary.sizes["pair"], paths.gathered or paths.outputs[summary.pair.values[0] - 1]
            tell(f"wrote {first}" if paths.gathered or count == 1 else f"wrote {count} files like {first}")
        if sums is not None and to.statistics is not None:
            with naming(to.statistics):
                statistics = sums.result()
            write_statistics(statistics, to.statistics)
            draw(statistics, None, title_of(pairs.entries), paths.statistics_plot)
    print_summary(summary, pairs, to.as_json)
    _exit_on_failures(summary.sizes["pair"], len(pairs))


def announce(pairs: Pairs) -> None:
    tell(f"pairing: {pairs!r}")
    if pairs.frame_rate is not None:
        tell(
            f"The video plays {pairs.frame_rate:.6g} frames a second. "
            "It may have been shot at another rate, so only --dt sets the time."
        )


def _each_pair(run: flow.Run, pairs: Pairs, paths: Paths, spacing: int, sums: Sums | None) -> xr.Dataset:
    """Write each pair and add it to `sums`. Returns what is known of each but its vectors."""
    rows: list[dict[Any, Any]] = []
    place = 0
    with ExitStack() as stack:
        stack.enter_context(_naming_memory(lambda: title_of(pairs.entries[place : place + 1])))
        append = stack.enter_context(appending(paths.gathered, "pair")) if paths.gathered else None
        drawn = {index for index, plot in enumerate(paths.plots) if plot}  # a picture needs every vector
        for result in stack.enter_context(closing(outcomes(run, drawn))):
            title, output, plot = title_of(pairs.entries[place : place + 1]), paths.outputs[place], paths.plots[place]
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
