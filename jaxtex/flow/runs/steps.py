"""The pairs of a run as the steps of a long job, one pair for each device."""

import warnings
from collections import defaultdict
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxtex import flow
from jaxtex.data.devices import devices
from jaxtex.data.results import pixel_dims
from jaxtex.engine.cores import on_all_cores
from jaxtex.engine.jobs import Arrays, Step
from jaxtex.engine.progress import Advance
from jaxtex.errors import InputError, StatusWarning
from jaxtex.flow.runs.jobs import Job
from jaxtex.flow.runs.sources import Item, Preparation, read, title_of, unlabelled

_SEPARATOR = "\t"


class Task(NamedTuple):
    place: int  # in the run
    spacing: int | None  # None keeps no vector


def measured(
    pairs: Sequence[Any], tasks: Sequence[Task], prepare: Preparation, options: Mapping[str, Any], job: Job, name: str
) -> Generator[xr.Dataset | InputError, None, None]:
    """The thinned result of each task over a dimension `pair`, or why it has none."""

    def step(group: Sequence[Task]) -> Step:
        parts = [(task, pairs[task.place : task.place + 1]) for task in group]
        return Step(f"{group[0].place + 1}-{group[-1].place + 1}", partial(_read, parts), len(group))

    steps = (step(tasks[start : start + len(devices())]) for start in range(0, len(tasks), len(devices())))
    with closing(job.steps(name, partial(_measure_all, prepare, options), steps, len(tasks), name)) as finished:
        for outputs in finished:
            by_pair: dict[str, Arrays] = defaultdict(dict)
            for key, values in outputs.items():
                place, _, rest = key.partition(_SEPARATOR)
                by_pair[place][rest] = values
            for packed in by_pair.values():
                yield InputError(packed["error"].item()) if "error" in packed else _unpacked(packed)


def thinned(result: xr.Dataset, spacing: int) -> xr.Dataset:
    return result.isel({dim: slice(min(spacing, result.sizes[dim]) // 2, None, spacing) for dim in pixel_dims(result)})


def _read(parts: Sequence[tuple[Task, Sequence[Any]]]) -> list[tuple[Task, str, Item]]:
    return [(task, title_of(one, 0, task.place + 1), read(one, 0)) for task, one in parts]


def _measure_all(
    prepare: Preparation, options: Mapping[str, Any], loaded: Sequence[tuple[Task, str, Item]], advance: Advance | None
) -> Arrays:
    def measure(one: tuple[Task, str, Item]) -> Arrays:
        task, title, item = one
        if isinstance(item, InputError):
            return {"error": np.array(str(item))}
        try:
            frames = prepare(item)
            # In a batch a blank frame is flagged, and keeps its place.
            stacks = (unlabelled(frame).expand_dims("pair") for frame in frames[:2])
            result = flow.estimate(*stacks, mask=frames.mask, background=frames.background, **options)
        except InputError as error:
            return {"error": np.array(f"{title}: {error}")}
        result = prepare.placed(result, frames)
        return _packed(thinned(result, task.spacing) if task.spacing else result.drop_dims(pixel_dims(result)))

    with (
        warnings.catch_warnings(action="ignore", category=StatusWarning),  # the whole run is reported once
        on_all_cores(measure, loaded, most=1) as finished,
    ):
        packs = zip(loaded, finished, strict=True)
        outputs = {f"{task.place}{_SEPARATOR}{key}": one for (task, *_), pack in packs for key, one in pack.items()}
    if advance is not None:
        advance(len(loaded))
    return outputs


def _packed(result: xr.Dataset) -> Arrays:
    """Plain arrays, which a checkpoint can hold. A trip through NetCDF would take longer than a small pair's fit."""
    parts: dict[tuple[Any, ...], Any] = {("attribute", "", key): value for key, value in result.attrs.items()}
    for name, variable in result.variables.items():
        parts["coordinate" if name in result.coords else "variable", name, *variable.dims] = variable.values
        parts |= {("attribute", name, key): value for key, value in variable.attrs.items()}
    return {_SEPARATOR.join(map(str, key)): np.asarray(value) for key, value in parts.items()}


def _unpacked(packed: Arrays) -> xr.Dataset:
    attrs: dict[str, dict[str, Any]] = defaultdict(dict)
    kinds: dict[str, dict[str, Any]] = {"variable": {}, "coordinate": {}}
    for key, values in packed.items():
        kind, name, *rest = key.split(_SEPARATOR)
        if kind == "attribute":
            attrs[name][rest[0]] = values if name and values.ndim else values.tolist()
        else:
            kinds[kind][name] = (rest, values, attrs[name])
    return xr.Dataset(kinds["variable"], kinds["coordinate"], attrs[""])
