"""The verb `ensemble`: one steady flow, from sums over all the pairs of a run, which it reads again and again."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxtex.data.results import describe, refreshed, with_inputs
from jaxtex.data.status import Status
from jaxtex.engine.jobs import Arrays, Step
from jaxtex.engine.progress import Advance
from jaxtex.errors import InputError, StatusWarning
from jaxtex.flow import dataset
from jaxtex.flow.calibration import Calibration
from jaxtex.flow.estimation import checked_settings
from jaxtex.flow.fitting import SMALLEST_SIDE, UNFINISHED_STEP
from jaxtex.flow.frames import canvas_side
from jaxtex.flow.pair import FIELDS, Settings, in_frame, summary
from jaxtex.flow.prior import Prior
from jaxtex.flow.runs import steady, timing
from jaxtex.flow.runs.background import MOST_PAIRS
from jaxtex.flow.runs.jobs import Job, resumable, samples, with_background
from jaxtex.flow.runs.sources import Frames, Preparation, as_pairs, files_of, origin_of, read, title_of, unlabelled
from jaxtex.flow.solvers import pull

_MOST_STEPS, _STEPS_THAT_CHOOSE = 8, 2  # each reads the whole run; the prior is fixed after the first two
_SETTLED, _LONGEST_STEP = 0.01, 1.0  # pixels; beyond the last, a particle's two images have parted

FOLDS = 4  # groups of pairs whose sums are kept apart

_FEWEST_BLOCKS, _PAIRS_A_BLOCK = 8, 64  # a block is one task and one checkpoint, and lies in one fold
_CAP, _NO_CAP = 2.0, 1e4  # typical particles; a brighter spot counts for no more


def ensemble(
    first: Any,
    second: Any = None,
    *,
    mask: Any = None,
    crop: Sequence[int] | None = None,
    background: Any = "auto",
    smoothing: float | str = "auto",
    divergence_free: bool | str = "auto",
    anchor: str = "midpoint",
    dt: float | None = None,
    pixel_size: float | None = None,
    calibration: Any = None,
    uncertainty: bool = False,
    hurst: float = 2.0,
    robust: bool = True,
    checkpoints: Any = None,
    client: Any = None,
    progress: bool = False,
) -> xr.Dataset:
    """Fit one steady flow to all pairs at once, for runs in which no single pair has enough particles.

    It minimises the sum of the pairs' data terms plus one prior, and reads the pairs about eight times over, one at a
    time. The arguments are those of `Run` and of `estimate`, except that "auto" takes the filter under which half of
    the pairs best predict the rest, and that `robust` caps spots that are much brighter than the particles.

    Returns:
        One flow, with the variables of `estimate`, and the number of `pairs` that were used.

    Raises:
        InputError: An option is wrong, or fewer than two pairs can be read.
    """
    options: dict[str, Any] = {"smoothing": smoothing, "divergence_free": divergence_free, "anchor": anchor, "dt": dt}
    options |= {"pixel_size": pixel_size, "uncertainty": uncertainty, "hurst": hurst, "robust": robust}
    pairs, shared_mask = as_pairs(first, second, mask)
    pairs, options = timing.evenly_timed(pairs), timing.with_recorded_units(options, pairs, calibration)
    settings = checked_settings(**options, solver="gauss-newton")
    if len(pairs) < 2:
        raise InputError("An ensemble needs two pairs or more. For one, use flow.estimate.")
    points = Calibration.checked(calibration, pixel_size)
    prepare, removed = with_background(pairs, Preparation.checked(shared_mask, crop, background, points), background)
    options |= {"mask": shared_mask, "crop": crop, "background": background, "calibration": points}
    with resumable(checkpoints, pairs, options) as kept:
        passes = Passes.over(pairs, prepare, settings.robust, Job(kept, client, progress))
        if min(passes.setup.shape) < SMALLEST_SIDE:
            raise InputError(f"The frames are too small: under {SMALLEST_SIDE} pixels a side. Use a larger part.")
        values = _measure(passes, settings)
    for failure in passes.failures:
        warnings.warn(f"{failure} This pair is left out.", StatusWarning, stacklevel=2)
    result = dataset.assemble(unlabelled(passes.example.first), dataset.in_units(values, settings), settings)
    result["pairs"] = (), len(pairs) - len(passes.failures), describe("number of pairs")
    result = refreshed(prepare.placed(result, passes.example)).assign_attrs(background=removed, **origin_of(pairs))
    return with_inputs(result, files_of(pairs, mask, background))


def _measure(passes: "Passes", settings: Settings) -> dict[str, np.ndarray]:
    rows, columns = shape = passes.setup.shape
    flow = np.zeros((2, canvas_side(rows), canvas_side(columns)), np.float32)
    for side in steady.window_sides(shape):
        for total in passes.summed(partial(steady.correlated, side=side), flow, 1):
            flow = steady.towards_the_peaks(total["spectra"], flow, settings.hurst)

    prior = Prior(settings.smoothing or 0, settings.hurst, bool(settings.divergence_free))
    for step in range(_MOST_STEPS):
        totals = passes.summed(steady.linearised, flow, FOLDS)
        if len(totals) < 2:
            raise InputError(" ".join(["An ensemble needs two pairs or more that can be read.", *passes.failures][:2]))
        cells, overlap = (np.sum([total[name] for total in totals], 0) for name in ("cells", "overlap"))
        overlap /= overlap.max() or 1
        # At a mean curvature of 1, the smoothing is a length in pixels.
        unit = abs(sum(total["curvature"][::2].sum() for total in totals)) / (2 * overlap.sum() + 1e-20) + 1e-20
        folds = [steady.Quadratic(total["curvature"] / unit, total["force"] / unit) for total in totals]
        whole = _joined(folds).convex(overlap)
        if step < _STEPS_THAT_CHOOSE and None in (given := (settings.smoothing, settings.divergence_free)):
            prior = steady.best_prior([_joined(folds[::2]), _joined(folds[1::2])], overlap, flow, given, settings.hurst)
        start, change = flow, steady.fitted(whole, flow, prior) - flow
        moved = np.sqrt(np.sum(change * pull(whole.curvature, change)) / (whole.curvature[::2].sum() / 2 + 1e-20))
        flow = flow + change * _LONGEST_STEP / max(moved, _LONGEST_STEP)
        if moved < _SETTLED:
            break

    valid, matches = steady.supported(cells)
    others = {"valid": valid & (overlap > 0) & matches}
    if settings.uncertainty:
        deviations = steady.standard_deviations(folds, whole, start, prior)
        others |= {f"{name}_sd": sd for name, sd in zip(FIELDS, deviations, strict=True)}
    fields = in_frame(steady.with_derivatives(flow), others, shape, settings.anchor)
    if passes.example.mask is not None:
        mask = passes.example.mask & (overlap[:rows, :columns] == 0)  # less what a moving body uncovers
        fields |= {"mask": mask, "valid": fields["valid"] & ~mask}
    status = Status.UNMATCHED if not matches else Status.FIT_UNFINISHED if moved > UNFINISHED_STEP else Status(0)
    return fields | summary(fields, prior.smoothing, prior.divergence_free, status)


def _joined(terms: Sequence[steady.Quadratic]) -> steady.Quadratic:
    return steady.Quadratic(*(np.sum(parts, 0) for parts in zip(*terms, strict=True)))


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
        for frames in samples(pairs, prepare, MOST_PAIRS):
            example = example or frames
            if frames.first.shape == example.first.shape:
                tones.append(steady.tones(frames.pixels()))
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
                if np.array_equal(frames.first, frames.second, equal_nan=True):
                    raise InputError("its second frame repeats the first.")
                canvas = steady.centred_on_canvas(frames.pixels())
                _add(total, term(*steady.carried(canvas, flow, setup.tone, setup.cap)))
            except InputError as error:
                failures.append(f"{title_of(pairs, index, start + index + 1)}: {error}")
        if advance is not None:
            advance(1)
    return total | {"failures": np.array(failures, str)}


def _add(total: Arrays, part: Arrays) -> None:
    for name, values in part.items():
        total[name] = total.get(name, 0) + np.asarray(values)
