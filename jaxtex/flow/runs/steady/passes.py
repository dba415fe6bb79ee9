"""Pass over all the pairs of a run again and again, and keep only sums."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxtex.engine.jobs import Arrays, Step
from jaxtex.engine.progress import Advance
from jaxtex.errors import InputError
from jaxtex.flow.runs.jobs import Job, samples
from jaxtex.flow.runs.sources import Frames, Preparation, read, title_of
from jaxtex.flow.runs.steady import sums

FOLDS = 4  # groups of pairs whose sums are kept apart

_SAMPLES = 16  # pairs that show the height of a particle and the noise
_FEWEST_BLOCKS, _PAIRS_A_BLOCK = 8, 64  # a block is one task and one checkpoint, and lies in one fold
_CAP, _NO_CAP = 2.0, 1e4  # typical particles; a brighter spot counts for no more


class _Setup(NamedTuple):
    prepare: Preparation
    shape: tuple[int, ...]  # of the cropped frames
    tone: np.ndarray
    cap: float


@dataclass
class Passes:
    pairs: Sequence[Any]
    job: Job
    setup: _Setup
    example: Frames
    failures: dict[str, None] = field(default_factory=dict)  # in order
    count: int = 0

    @classmethod
    def over(cls, pairs: Sequence[Any], prepare: Preparation, robust: bool, job: Job) -> "Passes":
        example, tones = None, []
        for frames in samples(pairs, prepare, _SAMPLES):
            example = example or frames
            if frames.first.shape == example.first.shape:
                tones.append(sums.tones(frames.pixels()))
        if example is None:
            raise next(error for index in range(len(pairs)) if isinstance(error := read(pairs, index), InputError))
        if not (tone := np.percentile(tones, 75, axis=0).astype(np.float32))[0].all():
            raise InputError("The frames are blank or wholly masked. Check the mask, and the band that is read.")
        return cls(pairs, job, _Setup(prepare, example.first.shape, tone, _CAP if robust else _NO_CAP), example)

    def summed(self, term: Callable[..., Any], flow: np.ndarray, folds: int) -> list[Arrays]:
        """`term` of the frames carried along `flow`, summed over the pairs of each fold that has any."""
        total = len(self.pairs)
        blocks = min(total, max(_FEWEST_BLOCKS, total // _PAIRS_A_BLOCK))
        ends = [total * block // blocks for block in range(blocks + 1)]
        steps = (
            Step(f"{start + 1}-{stop}", partial(tuple, (start, self.pairs[start:stop])), stop - start)
            for start, stop in itertools.pairwise(ends)
        )
        self.count += 1
        work = partial(_sum_block, self.setup, term, flow.astype(np.float32))
        totals: list[Arrays] = [{} for _ in range(folds)]
        used = 0
        for block in self.job.steps(f"pass {self.count}", work, steps, total, f"pairs in pass {self.count}"):
            self.failures |= dict.fromkeys(block["failures"].tolist())
            if block := {name: values for name, values in block.items() if name != "failures"}:
                _add(totals[used % folds], block)
                used += 1
        return list(filter(None, totals))


def _sum_block(
    setup: _Setup, term: Callable[..., Any], flow: np.ndarray, block: tuple[int, Sequence[Any]], advance: Advance | None
) -> Arrays:
    (start, pairs), failures = block, []
    total: Arrays = {}
    for index in range(len(pairs)):
        if isinstance(item := read(pairs, index), InputError):
            failures.append(f"{title_of(pairs, index, start + index + 1)}: {item}")
        else:
            try:
                if (frames := setup.prepare(item)).first.shape != setup.shape:
                    raise InputError("its size differs from that of the other pairs. Give the pairs of one run.")
                canvas = sums.centred_on_canvas(frames.pixels())
                _add(total, term(*sums.carried(canvas, flow, setup.tone, setup.cap)))
            except InputError as error:
                failures.append(f"{title_of(pairs, index, start + index + 1)}: {error}")
        if advance is not None:
            advance(1)
    return total | {"failures": np.array(failures, str)}


def _add(total: Arrays, part: Arrays) -> None:
    for name, values in part.items():
        total[name] = total.get(name, 0) + np.asarray(values)
