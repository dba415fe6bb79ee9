"""When each frame was taken, by its file or else by its name. Order, pairing and warnings all follow from that."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_ROUNDING = 0.4  # of a step: a coarser last digit counts frames, and is no rounded time
_CLOCK_SLACK, _NAME_SLACK = 0.01, 0.1  # of a step, within which two steps are the same
_PAUSE = 1.6  # between double frames, over the step within them; film that is shown as video alternates by 1.5


class Recording(NamedTuple):
    """What a file says of its frames."""

    frames: int
    times: Sequence[float] | None = None
    tick: float = 0.0  # to which the times are rounded
    in_seconds: bool = False  # of the experiment; a video's are those of its playback
    shares_clock: bool = False  # with the other files of its run
    rate: float | None = None  # frames a second of playback
    pixel_size: float | None = None  # metres
    doubts: Sequence[str] = ()


class Timeline(NamedTuple):
    gaps: np.ndarray  # from each frame to the next, with NaN where a series breaks off
    is_clock: bool = False  # a name's number may count something other than time, so it scales no speed
    in_seconds: bool = False

    @classmethod
    def of(
        cls, counts: Mapping[Path, int], paths: Sequence[Path], recordings: Mapping[Path, Recording], by_name: bool
    ) -> "Timeline":
        """Of the frames of `paths`, one file after another."""
        if (recorded := _recorded(counts, paths, recordings)) is not None:
            return recorded
        gaps = np.ones(sum(counts[path] for path in paths) - 1)
        if not by_name or len(paths) < 3 or (names := Names.of(map(str, paths))).gaps is None:
            return cls(gaps)
        if len(names.gaps) == len(paths) - 1:  # no file is given twice
            gaps[np.cumsum([counts[path] for path in paths[:-1]]) - 1] = names.gaps / _usual(names.gaps)
        return cls(gaps, names.are_dates and len(gaps) < len(paths))

    def steps(self, places: Sequence[tuple[int, int]]) -> tuple[np.ndarray, float | None]:
        """The time within each pair over the usual one, and that in seconds. NaN is odd, by an unknown factor."""
        first, second = np.transpose(places)
        times, breaks = (np.append(0, np.cumsum(one)) for one in (np.nan_to_num(self.gaps), np.isnan(self.gaps)))
        steps = np.where((breaks[first] == breaks[second]) & (first < second), times[second] - times[first], np.nan)
        if np.isnan(steps).all():
            return np.ones(len(steps)), None
        usual = _usual(steps)
        is_usual = abs(steps / usual - 1) <= (_CLOCK_SLACK if self.is_clock else _NAME_SLACK)
        steps = np.where(is_usual, 1, steps / usual if self.is_clock else np.nan)
        return steps, float(f"{usual:.7g}") if self.in_seconds else None

    def start_of_double_frames(self) -> int | None:
        """Where the first whole pair begins, if short steps and pauses take turns."""
        for start in (0, 1):
            short, pauses = self.gaps[start::2], self.gaps[1 - start :: 2]
            if len(short) > 1 and pauses.min() > _PAUSE * short.max() and np.ptp(short) <= _NAME_SLACK * short.min():
                return start
        return None


def _recorded(
    counts: Mapping[Path, int], paths: Sequence[Path], recordings: Mapping[Path, Recording]
) -> Timeline | None:
    timed = {path: one for path, one in recordings.items() if one.times is not None}
    times: list[float] = []
    for path in paths:
        times += [np.nan] * counts[path] if path not in timed else list(timed[path].times or ())
    gaps = np.diff(times)
    if not all(one.shares_clock for one in timed.values()):
        gaps[np.cumsum([counts[path] for path in paths[:-1]], dtype=int) - 1] = np.nan
    if not timed or 2 * np.sum(gaps > 0) < len(gaps) or not len(gaps):
        return None
    tick = max(one.tick for one in timed.values())
    return Timeline(_unrounded(gaps, tick), True, all(one.in_seconds for one in timed.values()))


def _unrounded(gaps: np.ndarray, tick: float) -> np.ndarray:
    """Gaps that differ from the usual one only by rounding become equal. One that does not lead forwards is NaN."""
    gaps = np.where(gaps > 0, gaps, np.nan)
    usual = _usual(gaps)
    is_usual = abs(gaps - usual) <= min(tick, _ROUNDING * usual) + 1e-6 * usual
    return np.where(is_usual, gaps[is_usual].mean(), gaps)


def _usual(steps: np.ndarray) -> float:
    """The lower median, since a lost frame only ever lengthens a step."""
    return float(np.nanquantile(steps, 0.5, method="lower"))


# The numbers in names


def in_time_order(paths: Sequence[Path]) -> list[Path]:
    """f9 comes before f10, t_0.05 before t_0.1, and Img-0002 before Img-0001 if there is an Img00000."""
    keys = Names.of(map(str, paths)).keys
    return sorted(paths, key=lambda path: keys[str(path)])


class _Notation(NamedTuple):
    pattern: str
    value: Callable[[str], Decimal]


def _decimal(text: str) -> Decimal:
    return Decimal(re.sub("[,p_]", ".", text))


def _seconds(text: str) -> Decimal:
    """Of a date, with its time of day if it has one."""
    digits = re.sub(r"\D", "", text).ljust(14, "0")
    moment = datetime.strptime(digits[:14], "%Y%m%d%H%M%S") - datetime.min
    return moment // timedelta(seconds=1) + Decimal(f"0.{digits[14:]}" if digits[14:] else 0)


_TIME_OF_DAY = r"\d\d[-_.:h]?\d\d[-_.:m]?\d\d(?:[-_.,]?\d{1,6})?(?!\d)"
_NUMBER = _Notation(r"\d+(?:[.,p]\d+)?(?:e[-+]\d\d?(?!\d))?", _decimal)
_DATE = _Notation(
    rf"(?:19|20)\d\d[-_.]?[01]\d[-_.]?[0-3]\d(?:[-_t ]?{_TIME_OF_DAY}|[-_t ]?\d\d[-_.:h]?\d\d)?(?!\d)", _seconds
)
# The first reading under which the names are evenly spaced is right. Failing that, the first that tells them apart
# gives their order.
_READINGS = (
    (_DATE, _NUMBER),
    (_NUMBER,),
    (_Notation(r"\d+", Decimal),),
    (_Notation(r"\d+(?:_\d+)?", _decimal),),
    (_Notation(_TIME_OF_DAY, lambda text: _seconds(f"20000101{text}")), _NUMBER),
)


class Names(NamedTuple):
    keys: dict[str, tuple[Any, ...]]  # text and numbers in turn, which sort by time
    gaps: np.ndarray | None  # between the sorted names, if one of their numbers mostly rises
    are_dates: bool
    may_count_down: bool  # that number has a dash before it in every name

    @classmethod
    def of(cls, names: Iterable[str]) -> "Names":
        names, readings = list(dict.fromkeys(names)), []
        for notations in _READINGS:
            with suppress(ValueError):  # it is no date after all
                readings.append(reading := _read(names, notations))
                if reading.are_even:
                    return reading
        first = next((one for one in readings if len(set(one.keys.values())) == len(names)), readings[0])
        return max((one for one in readings if one.order == first.order), key=lambda one: one.usual_gaps)

    @property
    def order(self) -> list[str]:
        return sorted(self.keys, key=self.keys.__getitem__)

    @property
    def usual_gaps(self) -> int:
        return 0 if self.gaps is None else int(np.sum(self.gaps == _usual(self.gaps)))

    @property
    def are_even(self) -> bool:
        return self.gaps is not None and len(self.gaps) > 1 and bool(np.ptp(self.gaps) == 0)

    @property
    def are_series(self) -> bool:
        """Whether some differ only in their numbers, so that those give the order."""
        return len({key[::2] for key in self.keys.values()}) < len(self.keys)


class _Number(NamedTuple):
    dashes: int
    value: Decimal
    is_date: bool


def _read(names: Sequence[str], notations: Sequence[_Notation]) -> Names:
    pattern = re.compile(rf"(\+|-*)(?:{'|'.join(f'({one.pattern})' for one in notations)})")
    series: dict[tuple[str, ...], dict[str, list[_Number]]] = defaultdict(dict)
    for name in names:
        numbers = []
        for found in pattern.finditer(name.lower()):
            notation = notations[(group := found.lastindex or 0) - 2]
            numbers.append(_Number(found[1].count("-"), notation.value(found[group]), notation is _DATE))
        series[tuple(pattern.split(name.lower())[:: len(notations) + 2])][name] = numbers
    keys: dict[str, tuple[Any, ...]] = {}
    for texts, members in series.items():
        values = [_signed(*place) for place in zip(texts, zip(*members.values(), strict=True), strict=False)]
        for name, *own in zip(members, *values, strict=True):
            keys[name] = (*(part for pair in zip(texts, own, strict=False) for part in pair), texts[-1])

    # The time is the number of the longest series that rises most evenly.
    ordered, (texts, members) = sorted(keys.values()), max(series.items(), key=lambda one: len(one[1]))
    best, score = Names(keys, None, False, False), (0, 0)
    for place, column in enumerate(zip(*members.values(), strict=True)):
        at = 2 * place + 1
        gaps: np.ndarray = np.array(
            [b[at] - a[at] if a[::2] == b[::2] and at < len(a) else np.nan for a, b in pairwise(ordered)], float
        )
        if (rising := np.sum(gaps > 0)) > len(gaps) / 2:
            gaps = _unrounded(gaps, min(10.0 ** int(one.value.as_tuple().exponent) for one in column))
            if (own_score := (int(np.sum(gaps == _usual(gaps))), int(rising))) >= score:
                is_dashed = all(one.dashes and keys[name][at] > 0 for name, one in zip(members, column, strict=True))
                best, score = Names(keys, gaps, all(one.is_date for one in column), is_dashed), own_score
    return best


def _signed(before: str, numbers: Sequence[_Number]) -> list[Decimal]:
    """A dash is a minus if some names lack it, or if something else already parts the number from the text."""
    fewest = min(one.dashes for one in numbers)
    if (
        fewest == max(one.dashes for one in numbers) == 1
        and before[-1:] in set("_=(/\\")
        and all(one.value for one in numbers)
    ):
        fewest = 0
    return [-one.value if one.dashes > fewest else one.value for one in numbers]


def counts_down(paths: Sequence[Path]) -> bool:
    """Img-0002 and Img-0001 may both lie before a trigger. Only the order in which they were written can tell."""
    if len(paths) < 3 or not Names.of(map(str, paths)).may_count_down:
        return False
    gaps = np.diff([path.stat().st_mtime_ns for path in paths])
    return bool(gaps.max() <= 0 and gaps.min() < 0)
