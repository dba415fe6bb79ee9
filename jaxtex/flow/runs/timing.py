"""The time step of each pair of a run: what its files say, and what its speeds tell of repeats and wrong pairing."""

import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data.results import describe
from jaxtex.data.status import Status
from jaxtex.errors import InputError, StatusWarning

Outcome = xr.Dataset | InputError

_ALTERNATING = 1.25  # a frame's rms speed hardly changes so much from one pair to the next, let alone to and fro
_MOSTLY = 0.8  # of the changes from pair to pair, which must alternate so
_STILL, _AT_REST = 0.1, 0.05  # in pixels, and of the recent speed; only compression tells a repeat from its original
_CATCHING_UP = 1.5  # times the recent speed: nearer to two steps than to one
_RECENT, _LONGEST_WAIT = 5, 8  # pairs
_MOST_NAMED = 5


def warn_if_alternating(speeds: np.ndarray) -> bool:
    """`speeds` is infinite for a pair that does not match, and NaN for one that failed."""
    logs = np.log(speeds.clip(1e-30, 1e30))
    rises = np.diff(logs) * (-1) ** np.arange(len(logs) - 1)
    rises = rises[np.isfinite(rises)]
    agreeing = max(np.sum(side * rises > np.log(_ALTERNATING)) for side in (1, -1))
    if len(rises) < 2 or agreeing < _MOSTLY * len(rises):
        return False
    typical = (np.nanmedian(speeds[start::2]) for start in (0, 1))
    one, other = (f"{speed:.3g}" if np.isfinite(speed) else "no match" for speed in typical)
    warnings.warn(
        f"The speeds alternate between {one} and {other}, as when double frames are paired consecutively. "
        'If these are double frames, set pairing to "separate" (--pairing separate).',
        StatusWarning,
        stacklevel=4,
    )
    return True


def retimed(results: Iterable[Outcome], steps: np.ndarray) -> Iterator[Outcome]:
    """Bring each pair to the run's usual time step, or flag it as `odd_step` where its own is not known.

    `steps` are what the files say. They do not tell of a repeated frame, which shows as a sudden stop, nor of a lost
    one that it stands in for, which makes the next pair twice as fast.
    """
    recent: deque[float] = deque(maxlen=_RECENT)
    waiting: list[Outcome] = []  # at the start of a run, nothing tells yet whether the fluid should move
    repeated: list[int] = []
    place, is_uneven = 0, bool((steps != 1).any())
    for count, (result, step) in enumerate(zip(results, steps, strict=True), 1):
        if not isinstance(result, InputError) and is_uneven:
            result = _flagged(result) if np.isnan(step) else _scaled(result, 1 / step)
            result = result.assign_coords(time_step=("pair", [step], describe("time step, over the usual one")))
        waiting.append(result)
        if not recent and _shift(result) < _STILL and count < min(_LONGEST_WAIT, len(steps)):
            continue
        usual = np.median(recent) if recent else _shift(result)
        for one in waiting:
            shift, place = _shift(one), place + 1
            is_repeated = shift < _STILL and shift < _AT_REST * usual
            catches_up = repeated[-1:] == [place - 1] and shift > _CATCHING_UP * usual
            repeated += [place] * int(is_repeated)
            if (is_repeated or catches_up) and not isinstance(one, InputError):
                one = _flagged(one)
            elif np.isfinite(shift):
                recent.append(shift)
            yield one
        waiting.clear()
    if repeated:
        named = ", ".join(map(str, repeated[:_MOST_NAMED])) + ", ..." * (len(repeated) > _MOST_NAMED)
        warnings.warn(
            f"No motion shows in pair{'s' * (len(repeated) > 1)} {named}, as when a video repeats a frame. "
            "Statistics leave such pairs out.",
            StatusWarning,
            stacklevel=4,
        )


def _shift(result: Outcome) -> float:
    """The rms length of the vectors in pixels; NaN if it tells nothing of the flow."""
    if isinstance(result, InputError) or result.status.item() & (Status.UNMATCHED | Status.ODD_STEP):
        return np.nan
    return result.rms_speed.item() * result.attrs.get("dt", 1) / result.attrs.get("pixel_size", 1)


def _flagged(result: xr.Dataset) -> xr.Dataset:
    return result.assign(status=result.status.copy(data=result.status.values | np.int32(Status.ODD_STEP)))


def _scaled(result: xr.Dataset, factor: float) -> xr.Dataset:
    rates = {name: one for name, one in result.items() if one.attrs.get("units", "").endswith(("frame-1", "s-1"))}
    return result.assign({name: one.copy(data=one.values * float(factor)) for name, one in rates.items()})


def evenly_timed(pairs: Any) -> Any:
    """For an ensemble, whose pairs must all show the same displacement."""
    return pairs.evenly_timed() if hasattr(pairs, "evenly_timed") else pairs


def with_recorded_units(options: Mapping[str, Any], pairs: Any, calibration: Any) -> dict[str, Any]:
    """A camera's file gives the `dt` and the `pixel_size` that the user has not."""
    names = ("dt", "pixel_size") if calibration is None else ("dt",)
    return {**options, **{name: getattr(pairs, name, None) for name in names if options[name] is None}}
