"""The pairs of a sequence as the steps of a long job, one pair for each device."""

import io
import warnings
from collections.abc import Generator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxtex import flow
from jaxtex.batch.jobs import Arrays, Step, run_steps
from jaxtex.batch.progress import Advance
from jaxtex.cli.printing.messages import printable
from jaxtex.cores import devices, on_all_cores
from jaxtex.errors import InputError, StatusWarning
from jaxtex.georeference import grid_mapping_name
from jaxtex.io.sequences import Frame
from jaxtex.results import pixel_dims

Pair = tuple[Frame, Frame]


class _Task(NamedTuple):
    number: int
    pair: Pair
    spacing: int


_Loaded = tuple[_Task, list[xr.DataArray] | InputError]


def measured(
    pairs: Sequence[Pair], spacings: Sequence[int], settings: Mapping[str, Any], advance: Advance
) -> Generator[xr.Dataset | InputError, None, None]:
    """The thinned result of each pair over a dimension `pair`, or why it has none."""
    tasks = [_Task(number, *task) for number, task in enumerate(zip(pairs, spacings, strict=True), 1)]
    groups = (tasks[start : start + len(devices())] for start in range(0, len(tasks), len(devices())))
    steps = (Step(f"{group[0].number}-{group[-1].number}", partial(_read, group), len(group)) for group in groups)
    for outputs in run_steps(partial(_measure_all, settings), steps, advance):
        for packed in outputs.values():
            if packed.dtype.kind == "U":
                yield InputError(packed.item())
            else:
                yield xr.load_dataset(io.BytesIO(packed.tobytes()), engine="h5netcdf").drop_encoding()


def thinned(result: xr.Dataset, spacing: int) -> xr.Dataset:
    return result.isel({dim: slice(min(spacing, result.sizes[dim]) // 2, None, spacing) for dim in pixel_dims(result)})


def pair_title(pair: Pair) -> str:
    return printable(f"{pair[0].name} → {pair[1].name}")


def _read(tasks: Sequence[_Task]) -> list[_Loaded]:
    loaded: list[_Loaded] = []
    for task in tasks:
        try:
            loaded.append((task, [_as_batch(frame.read()) for frame in task.pair]))
        except InputError as error:
            loaded.append((task, error))
    return loaded


def _measure_all(settings: Mapping[str, Any], loaded: Sequence[_Loaded], advance: Advance | None) -> Arrays:
    with (
        warnings.catch_warnings(action="ignore", category=StatusWarning),  # the whole sequence is reported once
        on_all_cores(partial(_measure, settings), loaded, most=1) as finished,
    ):
        outputs = {str(task.number): packed for (task, _), packed in zip(loaded, finished, strict=True)}
    if advance is not None:
        advance(len(loaded))
    return outputs


def _measure(settings: Mapping[str, Any], loaded: _Loaded) -> np.ndarray:
    """The bytes of a NetCDF file, which keep every label through a checkpoint, or else the text of an error."""
    task, frames = loaded
    if isinstance(frames, InputError):
        return np.array(str(frames))
    try:
        result = flow.estimate(*frames, **settings)
    except InputError as error:
        return np.array(f"{pair_title(task.pair)}: {error}")
    first_name, second_name = (("pair", [printable(frame.name)]) for frame in task.pair)
    result = result.assign_coords(pair=[task.number], first_frame=first_name, second_frame=second_name)
    return np.frombuffer(thinned(result, task.spacing).to_netcdf(engine="h5netcdf"), np.uint8)


def _as_batch(image: xr.DataArray) -> xr.DataArray:
    """In a batch a blank frame is flagged, and keeps its place. Its own labels, such as a time, would go stale."""
    mapping = grid_mapping_name(image.coords)
    stale = [name for name, coord in image.coords.items() if coord.ndim == 0 and name != mapping]
    return image.drop_vars(stale).expand_dims("pair")
