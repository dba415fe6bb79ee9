"""Run `jaxtex flow` over its pairs, holding one at a time."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import typer
import xarray as xr

from jaxtex import flow
from jaxtex.batch.jobs import job
from jaxtex.batch.progress import progress_bar
from jaxtex.cli.printing.messages import tell
from jaxtex.cli.printing.tables import print_items, print_json
from jaxtex.cli.running.attempts import naming
from jaxtex.cli.running.flow_steps import Pair, measured, pair_title, thinned
from jaxtex.cli.running.jobs import long_job
from jaxtex.cli.running.outputs import PLACEHOLDER, check_outputs, named_after, write_data, write_figure
from jaxtex.errors import InputError
from jaxtex.flow.estimation import checked_mask, checked_settings
from jaxtex.io.saving import RESULT_SUFFIXES, save
from jaxtex.io.sequences import Frame, appending
from jaxtex.io.writers.vectors import VECTOR_SUFFIXES
from jaxtex.results import pixel_dims
from jaxtex.status import UNUSABLE, report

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
    spacing: int
    as_json: bool
    inputs: Sequence[Path]


def paired(frames: Sequence[Frame], stride: int) -> list[Pair]:
    if len(frames) < 2:
        raise InputError(f"{frames[0].name}: this is one frame, and a flow needs two. Name a second file.")
    if len(frames) % stride:
        raise InputError(f"--pairing separate needs an even number of frames, and there are {len(frames)}.")
    return list(zip(frames[:-1:stride], frames[1::stride], strict=True))


def run_on_pairs(context: typer.Context, pairs: Sequence[Pair], settings: Mapping[str, Any], to: Destinations) -> None:
    several = len(pairs) > 1
    gathered = to.output if several and to.output and _gathers(to.output) else None
    outputs = [None if gathered else _path_for(to.output, pairs, index) for index in range(len(pairs))]
    each_drawn = PLACEHOLDER in str(to.plot)
    plots = [_path_for(to.plot, pairs, index) if each_drawn else None for index in range(len(pairs))]
    plots[0] = plots[0] or to.plot
    check_outputs([*outputs, gathered], plots, inputs=to.inputs, suffixes=_SUFFIXES)
    if several:
        # A bad option would otherwise fail once for every pair.
        if settings["mask"] is not None:
            checked_mask(settings["mask"], pairs[0][0].read().shape)
        checked_settings(**{name: value for name, value in settings.items() if name != "mask"})
        with long_job(context, gathered or outputs[0], to.inputs) as (kept, client), job("pairs", kept, client):
            summary = _run_sequence(pairs, settings, to.spacing, gathered, outputs, plots)
    else:
        images = [frame.read() for frame in pairs[0]]
        with naming(Path(pair_title(pairs[0]))):
            summary = flow.estimate(*images, **settings)
        if outputs[0] is not None:
            write_data(thinned(summary, to.spacing), outputs[0], pairs[0][0].name)
        _draw(summary, pairs[0], plots[0])
    _print(summary, (pairs[0][0], pairs[-1][1]), len(pairs), to.as_json)
    if several and (failures := len(pairs) - summary.sizes["pair"]):
        tell(f"{failures} of {len(pairs)} pairs failed.")
        raise typer.Exit(2)


def _run_sequence(
    pairs: Sequence[Pair],
    settings: Mapping[str, Any],
    spacing: int,
    gathered: Path | None,
    outputs: Sequence[Path | None],
    plots: Sequence[Path | None],
) -> xr.Dataset:
    """A pair that cannot be read is reported and left out; the rest go on. Returns what is known of each pair."""
    rows: list[dict[Any, Any]] = []
    with ExitStack() as stack:
        append = stack.enter_context(appending(gathered, "pair")) if gathered else None
        advance = stack.enter_context(progress_bar(len(pairs), "pairs", visible=True))
        # A picture needs every vector.
        spacings = [1 if plot else spacing for plot in plots]
        results = stack.enter_context(closing(measured(pairs, spacings, settings, advance)))
        for pair, result, output, plot in zip(pairs, results, outputs, plots, strict=True):
            try:
                if isinstance(result, InputError):
                    raise result
                vectors = thinned(result, spacing) if plot else result
                with naming(Path(pair_title(pair))):
                    if append is not None:
                        append(vectors)
                    elif output is not None:
                        save(vectors, output)
                _draw(result, pair, plot)
                summary = result.drop_dims(pixel_dims(result))
                rows.append({name: one.values[0] for name, one in summary.variables.items() if one.ndim})
            except InputError as error:
                tell(f"error: {error}")
        if all(row["status"] & UNUSABLE.value for row in rows):
            raise InputError("No pair could be measured.")
    if gathered or outputs[0]:
        tell(f"wrote {gathered}" if gathered else f"wrote {len(rows)} files like {outputs[0]}")
    columns = {name: ("pair", np.array([row[name] for row in rows]), summary[name].attrs) for name in rows[0]}
    report(columns["status"][1], items="pairs", advice={})
    return xr.Dataset(columns, attrs=summary.attrs)


def _gathers(output: Path) -> bool:
    return output.suffix.lower() == ".nc" and PLACEHOLDER not in str(output)


def _path_for(pattern: Path | None, pairs: Sequence[Pair], index: int) -> Path | None:
    first = pairs[index][0]
    if PLACEHOLDER in str(pattern):
        return named_after(pattern, first.path, first.page)
    return (
        pattern.with_stem(f"{pattern.stem}-{index + 1:04d}") if pattern and pattern.name and len(pairs) > 1 else pattern
    )


def _draw(result: xr.Dataset, pair: Pair, path: Path | None) -> None:
    if path is not None:
        from jaxtex.plot import show

        write_figure(show(result, image=pair[0].read(), title=pair_title(pair)), path)


def _print(summary: xr.Dataset, ends: Pair, count: int, as_json: bool) -> None:
    if as_json:
        names = {} if count > 1 else {"first_frame": ends[0].name, "second_frame": ends[1].name}
        print_json(summary.assign_coords(names), ends[0].name)
        return
    size = "{} × {} pixels".format(*summary.attrs["image_shape"])
    print(
        f"{pair_title(ends)}: {f'{count} pairs of ' * (count > 1)}{size}, speed in {summary.rms_speed.attrs['units']}"
    )
    print_items(summary, _COLUMNS, spread_of=("rms_speed", "valid_fraction", "smoothing"))
