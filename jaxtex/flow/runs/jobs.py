"""The long job of a run: its background, its checkpoints, and its pairs as steps, one for each device."""

import hashlib
import warnings
from collections import defaultdict
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxtex import flow
from jaxtex.data.devices import devices
from jaxtex.data.results import pixel_dims
from jaxtex.engine.checkpoints import Checkpoints
from jaxtex.engine.cores import on_all_cores
from jaxtex.engine.jobs import Arrays, Step, Work, job, run_steps
from jaxtex.engine.progress import Advance, progress_bar
from jaxtex.errors import InputError, StatusWarning
from jaxtex.flow.fitting import SMALLEST_SIDE
from jaxtex.flow.runs import background as still
from jaxtex.flow.runs.sources import Frames, Item, Preparation, labels_of, read, spread, title_of, unlabelled
from jaxtex.io.paths import exclusive
from jaxtex.version import __version__

_SEPARATOR = "\t"


@dataclass(frozen=True)
class Job:
    checkpoints: Checkpoints | None
    client: Any
    progress: bool

    def steps(
        self, name: str, work: Work, steps: Iterable[Step], total: int, noun: str
    ) -> Generator[Arrays, None, None]:
        with progress_bar(total, noun, visible=self.progress) as advance:
            with job(name, self.checkpoints, self.client):  # held no longer, or it would claim the caller's verbs too
                outputs = run_steps(work, steps, advance)
                first = next(outputs)
            yield first
            yield from outputs


@contextmanager
def resumable(folder: Any, pairs: Sequence[Any], settings: Mapping[str, Any]) -> Iterator[Checkpoints | None]:
    """Keep finished steps in `folder` until the block succeeds. The command line brings checkpoints of its own."""
    if folder is None or isinstance(folder, Checkpoints):
        yield folder
        return
    files = getattr(pairs, "files", None)
    frames = [getattr(pairs, "options", ""), *(labels_of(pairs, at) for at in range(len(pairs)))] if files else pairs
    facts = {name: _digest(value) for name, value in {**settings, "frames": frames}.items()}
    with exclusive(Path(folder)):
        checkpoints = Checkpoints(Path(folder), {"jaxtex_version": __version__, **facts})
        checkpoints.expect_files("inputs", files or ())
        yield checkpoints
        checkpoints.remove()


def _digest(value: Any) -> str:
    if isinstance(value, Sequence) and not isinstance(value, str):
        return hashlib.sha256("".join(map(_digest, value)).encode()).hexdigest()
    return hashlib.sha256(np.asarray(value).tobytes() if np.ndim(value) else repr(value).encode()).hexdigest()


def samples(pairs: Sequence[Any], prepare: Preparation, wanted: int) -> Iterator[Frames]:
    """Pairs from all over the run. If none fits the options, the rest would not either."""
    errors = []
    for index in (indices := spread(len(pairs), wanted)):
        try:
            if not isinstance(item := read(pairs, index), InputError):
                yield prepare(item)
        except InputError as error:
            errors.append(f"{title_of(pairs, index, index + 1)}: {error}")
    if len(errors) == len(indices):
        raise InputError(errors[0])


def with_background(pairs: Sequence[Any], prepare: Preparation, background: Any) -> tuple[Preparation, str]:
    """The preparation that also removes the background, and what was done in words."""
    is_auto = isinstance(background, str) and background == "auto"
    sample = [
        frames.pixels() for frames in samples(pairs, prepare, still.MOST_PAIRS if is_auto else still.FEWEST_PAIRS)
    ]
    if not is_auto:
        return prepare, "none" if prepare.background is None else "given"
    shape = max((one.shape for one in sample), key=[one.shape for one in sample].count, default=(0,))
    sample = [one for one in sample if one.shape == shape and all(map(_shows_something, one))]
    if len(sample) < still.FEWEST_PAIRS or min(shape[1:]) < SMALLEST_SIDE:
        return prepare, f"none: finding one takes {still.FEWEST_PAIRS} pairs"
    found = [still.what_stands_still([one[side] for one in sample]) for side in (0, 1)]
    if not (share := max(one.share for one in found)):
        return prepare, "none: no still pattern lies behind a moving tracer"
    words = f"estimated from {len(sample)} pairs, and removed over {max(share, 0.01):.0%} of the frame"
    return prepare.with_found(np.stack([one.image for one in found])), words


def _shows_something(frame: np.ndarray) -> bool:
    return bool(np.isfinite(frame).any() and np.nanmin(frame) < np.nanmax(frame))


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
