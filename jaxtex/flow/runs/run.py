"""The class `Run`: the pairs of one experiment, measured alike and one after another."""

import inspect
import warnings
from collections.abc import Collection, Generator, Iterator, Sequence
from contextlib import closing
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data import arguments
from jaxtex.data.results import refreshed, with_inputs
from jaxtex.data.status import UNUSABLE, Status
from jaxtex.errors import InputError, StatusWarning
from jaxtex.flow import dataset
from jaxtex.flow.calibration import Calibration
from jaxtex.flow.estimation import checked_settings, estimate
from jaxtex.flow.pair import Held
from jaxtex.flow.runs import timing
from jaxtex.flow.runs.jobs import Job, Task, measured, resumable, with_background
from jaxtex.flow.runs.sources import Preparation, as_pairs, files_of, labels_of, origin_of, spread

_PROBES = 3  # the fewest whose median outvotes one odd pair
_UNFIT = UNUSABLE | Status.UNMATCHED
_EARLY = 8  # pairs after which a wrong pairing is first looked for
_DEFAULTS = {
    name: inspect.signature(estimate).parameters[name].default
    for name in inspect.signature(checked_settings).parameters
}


class Run:
    """The pairs of one experiment, less what stands still in them, and all measured with one filter.

    Iterating gives the result of each pair in turn, so `flow.statistics(run)` needs the memory of one pair. A pair that
    cannot be read is left out with a warning. One whose time step differs from the usual one is scaled to that, or
    else flagged as `odd_step`.

    Args:
        first: The first frames, `(pair, y, x)`. Or whole pairs: what `jaxtex.read_pairs` returns, or a list of
            `(first, second)` or `(first, second, mask)`.
        second: The second frames, unless `first` holds whole pairs.
        mask: True where pixels are to be ignored, shaped `(y, x)` or like the frames.
        crop: The part to measure, in pixels: (left, top, width, height).
        background: "auto" estimates what stands still, and removes it where that helps. Otherwise "none", an image,
            or two images: for the first frames and for the second.
        calibration: Points of known place, as for `flow.estimate`.
        filter_each_pair: Choose `smoothing` and `divergence_free` anew for each pair. Otherwise three pairs choose
            them for all, and a pair departs from them only where its own frames show more motion.
        spacing: Keep a vector for every so many pixels.
        checkpoints: A folder for finished pairs, from which the same run resumes. It goes when the run is complete.
        client: A dask client, whose workers then take the pairs.
        progress: Show a progress bar on standard error.
        **options: Those of `flow.estimate`, such as `dt` and `pixel_size`.

    >>> from jaxtex import flow
    >>> pairs = [flow.simulate((96, 112), displacement=1, seed=seed) for seed in range(2)]
    >>> run = flow.Run([(pair["first"], pair["second"]) for pair in pairs], smoothing=2, divergence_free=True)
    >>> run.estimate().u.shape
    (2, 96, 112)
    """

    def __init__(
        self,
        first: Any,
        second: Any = None,
        *,
        mask: Any = None,
        crop: Sequence[int] | None = None,
        background: Any = "auto",
        calibration: Any = None,
        filter_each_pair: bool = False,
        spacing: int = 1,
        checkpoints: Any = None,
        client: Any = None,
        progress: bool = False,
        **options: Any,
    ) -> None:
        if unknown := options.keys() - _DEFAULTS.keys():
            raise TypeError(f"Run got an unexpected keyword argument {unknown.pop()!r}")
        self._options = _DEFAULTS | options
        checked_settings(**self._options)
        self._spacing = arguments.whole_number("spacing", spacing, minimum=1)
        self._each_pair = arguments.switch("filter_each_pair", filter_each_pair)
        self._pairs, shared_mask = as_pairs(first, second, mask)
        points = Calibration.checked(calibration, self._options["pixel_size"])
        self._options = timing.with_recorded_units(self._options, self._pairs, points)
        self._identity = {"mask": shared_mask, "crop": crop, "background": background, "spacing": spacing}
        self._identity |= {"filter_each_pair": filter_each_pair, "calibration": points, **self._options}
        prepare = Preparation.checked(shared_mask, crop, background, points)
        self._prepare, self._removed = with_background(self._pairs, prepare, background)
        self._inputs = with_inputs(
            xr.Dataset(), files_of(self._pairs, mask, background, points and [points.source])
        ).encoding
        self._where = checkpoints, client, progress
        self._filter: str | None = None

    @property
    def background(self) -> np.ndarray | None:
        """What was found to stand still and is removed, `(2, y, x)`: from the first frames and from the second."""
        return self._prepare.found

    def __len__(self) -> int:
        return len(self._pairs)

    def __iter__(self) -> Iterator[xr.Dataset]:
        """The result of each pair, over a dimension `pair` of size 1."""
        with closing(self._outcomes()) as each:
            for outcome in each:
                if isinstance(outcome, InputError):
                    warnings.warn(f"{outcome} This pair is left out.", StatusWarning, stacklevel=2)
                else:
                    yield outcome

    def estimate(self) -> xr.Dataset:
        """The results of all pairs in memory, over a dimension `pair` that counts from 1."""
        results = list(self)
        if len({result.u.shape for result in results}) > 1:
            raise InputError("The pairs differ in size, so they fit no one Dataset. Iterate over the run instead.")
        joined = xr.concat(results, "pair", data_vars="minimal", coords="minimal", compat="override", join="override")
        return with_inputs(joined, results[0])

    def _outcomes(self, unthinned: Collection[int] = ()) -> Generator[xr.Dataset | InputError, None, None]:
        statuses, speeds, has_warned = [], np.full(len(self), np.nan), False
        with resumable(self._where[0], self._pairs, self._identity) as checkpoints:
            job = Job(checkpoints, *self._where[1:])
            self._filter = self._filter or self._hold_a_filter(job)
            notes = {"background": self._removed, "filter": self._filter, **origin_of(self._pairs)}
            tasks = [Task(place, 1 if place in unthinned else self._spacing) for place in range(len(self))]
            steps = getattr(self._pairs, "steps", np.ones(len(self)))
            with closing(measured(self._pairs, tasks, self._prepare, self._options, job, "pairs")) as results:
                for place, result in enumerate(timing.retimed(results, steps)):
                    if not isinstance(result, InputError):
                        labels = labels_of(self._pairs, place)
                        labels = {name: ("pair", [value]) for name, value in {"pair": place + 1, **labels}.items()}
                        result = refreshed(result.assign_coords(labels).assign_attrs(notes))
                        result.encoding = dict(self._inputs)
                        statuses.append(result.status.item())
                        if not statuses[-1] & Status.ODD_STEP:
                            speeds[place] = np.inf if statuses[-1] & Status.UNMATCHED else result.rms_speed.item()
                    if place + 1 in (_EARLY, len(self)) and not has_warned:
                        has_warned = timing.warn_if_alternating(speeds[: place + 1])
                    yield result
        if all(status & UNUSABLE.value for status in statuses):
            raise InputError(
                "No pair could be measured. Check that the frames can be read, and are not blank or masked."
            )
        dataset.report_status(np.array(statuses))

    def _hold_a_filter(self, job: Job) -> str:
        """Fix what is "auto" at the median choice of a few pairs. Returns how, in words."""
        if not (free := [name for name in ("smoothing", "divergence_free") if isinstance(self._options[name], str)]):
            return "given"
        probes: dict[int, xr.Dataset] = {}
        first = spread(len(self), _PROBES)
        spare = [place for place in spread(len(self), 2 * _PROBES) if place not in first]
        for places, name in ((first, "trial pairs"), (spare, "more trial pairs")):
            if places and not probes and not self._each_pair:
                options, tasks = self._options | {"uncertainty": False}, [Task(place, None) for place in places]
                results = zip(places, measured(self._pairs, tasks, self._prepare, options, job, name), strict=True)
                probes = {at: one for at, one in results if isinstance(one, xr.Dataset) and not one.status & _UNFIT}
        if not probes:
            return "chosen for each pair"
        # A tie allows divergence: forbidding it wrongly would lose energy.
        solenoidal = 2 * sum(probe.divergence_free.item() for probe in probes.values()) > len(probes)
        lengths = [probe.smoothing.item() for probe in probes.values()]
        chosen = {"smoothing": round(float(np.exp(np.median(np.log(lengths)))), 2), "divergence_free": solenoidal}
        self._options |= {name: chosen[name] for name in free}
        if "smoothing" in free:
            self._options["smoothing"] = Held(chosen["smoothing"], may_diverge="divergence_free" in free)
        return f"chosen from pair{'s' * (len(probes) > 1)} {', '.join(str(place + 1) for place in probes)}, and held"


def outcomes(run: Run, unthinned: Collection[int]) -> Generator[xr.Dataset | InputError, None, None]:
    """For the command line, which reports failures itself and draws some pairs with all their vectors."""
    return run._outcomes(unthinned)
