"""The verb `ensemble`."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data.results import describe, refreshed, with_inputs
from jaxtex.data.status import Status
from jaxtex.errors import InputError, StatusWarning
from jaxtex.flow import dataset
from jaxtex.flow.estimation import checked_settings
from jaxtex.flow.fitting.coarse_to_fine import Settings
from jaxtex.flow.fitting.linear import pull
from jaxtex.flow.frames.pyramid import canvas_side
from jaxtex.flow.modes import Prior
from jaxtex.flow.pair import SMALLEST_SIDE, UNFINISHED_STEP, in_frame, summary
from jaxtex.flow.runs.jobs import Job, resumable, with_background
from jaxtex.flow.runs.sources import Preparation, as_pairs, files_of, origin_of, unlabelled
from jaxtex.flow.runs.steady import fitting, peaks, sums
from jaxtex.flow.runs.steady.passes import FOLDS, Passes

_MOST_STEPS, _STEPS_THAT_CHOOSE = 8, 2  # each reads the whole run; the prior is fixed after the first two
_SETTLED, _LONGEST_STEP = 0.01, 1.0  # pixels; beyond the last, a particle's two images have parted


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
    options = {"smoothing": smoothing, "divergence_free": divergence_free, "anchor": anchor, "dt": dt}
    options |= {"pixel_size": pixel_size, "uncertainty": uncertainty, "hurst": hurst, "robust": robust}
    settings = checked_settings(**options, solver="gauss-newton")
    pairs, shared_mask = as_pairs(first, second, mask)
    if len(pairs) < 2:
        raise InputError("An ensemble needs two pairs or more. For one, use flow.estimate.")
    prepare, removed = with_background(pairs, Preparation.checked(shared_mask, crop, background), background)
    with resumable(
        checkpoints, pairs, {"mask": shared_mask, "crop": crop, "background": background, **options}
    ) as kept:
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


def _measure(passes: Passes, settings: Settings) -> dict[str, np.ndarray]:
    rows, columns = shape = passes.setup.shape
    flow = np.zeros((2, canvas_side(rows), canvas_side(columns)), np.float32)
    for side in peaks.window_sides(shape):
        for total in passes.summed(partial(sums.correlated, side=side), flow, 1):
            flow = peaks.towards_the_peaks(total["spectra"], flow, settings.hurst)

    prior = Prior(settings.smoothing or 0, settings.hurst, bool(settings.divergence_free))
    for step in range(_MOST_STEPS):
        totals = passes.summed(sums.linearised, flow, FOLDS)
        if len(totals) < 2:
            raise InputError(" ".join(["An ensemble needs two pairs or more that can be read.", *passes.failures][:2]))
        cells, overlap = (np.sum([total[name] for total in totals], 0) for name in ("cells", "overlap"))
        overlap /= overlap.max() or 1
        # At a mean curvature of 1, the smoothing is a length in pixels.
        unit = abs(sum(total["curvature"][::2].sum() for total in totals)) / (2 * overlap.sum() + 1e-20) + 1e-20
        folds = [fitting.Quadratic(total["curvature"] / unit, total["force"] / unit) for total in totals]
        whole = _joined(folds).convex(overlap)
        if step < _STEPS_THAT_CHOOSE and None in (given := (settings.smoothing, settings.divergence_free)):
            prior = fitting.best_prior(
                [_joined(folds[::2]), _joined(folds[1::2])], overlap, flow, given, settings.hurst
            )
        start, change = flow, fitting.fitted(whole, flow, prior) - flow
        moved = np.sqrt(np.sum(change * pull(whole.curvature, change)) / (whole.curvature[::2].sum() / 2 + 1e-20))
        flow = flow + change * _LONGEST_STEP / max(moved, _LONGEST_STEP)
        if moved < _SETTLED:
            break

    valid, matches = peaks.supported(cells)
    (u_y, u_x), (v_y, v_x) = map(np.gradient, flow)
    smooth, others = np.stack([*flow, v_x - u_y, u_x + v_y]), {"valid": valid & (overlap > 0) & matches}
    if settings.uncertainty:
        others["u_sd"], others["v_sd"] = fitting.standard_deviations(folds, whole, start, prior)
    fields = in_frame(smooth, others, shape, settings.anchor)
    if passes.example.mask is not None:
        mask = passes.example.mask & (overlap[:rows, :columns] == 0)  # less what a moving body uncovers
        fields |= {"mask": mask, "valid": fields["valid"] & ~mask}
    status = Status.UNMATCHED if not matches else Status.FIT_UNFINISHED if moved > UNFINISHED_STEP else Status(0)
    return fields | summary(fields, prior.smoothing, prior.divergence_free, status)


def _joined(terms: Sequence[fitting.Quadratic]) -> fitting.Quadratic:
    return fitting.Quadratic(*(np.sum(parts, 0) for parts in zip(*terms, strict=True)))
