"""What every verb of a run does first: check its options, find its background, and set up its long job."""

import hashlib
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxtex.engine.checkpoints import Checkpoints
from jaxtex.engine.jobs import Arrays, Step, Work, job, run_steps
from jaxtex.engine.progress import progress_bar
from jaxtex.errors import InputError
from jaxtex.flow.pair import SMALLEST_SIDE
from jaxtex.flow.runs import background as still
from jaxtex.flow.runs.sources import Frames, Preparation, labels_of, read, spread, title_of
from jaxtex.io.paths import exclusive
from jaxtex.version import __version__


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
