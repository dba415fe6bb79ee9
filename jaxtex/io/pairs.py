"""The verb `read_pairs`: from the files of a run to its pairs of frames."""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxtex.data import arguments
from jaxtex.errors import InputError
from jaxtex.io.frames import (
    Frame,
    TwoFrames,
    expanded,
    frames_by_file,
    list_frames,
    pictures_in,
    unreadable,
)
from jaxtex.io.masks import MaskReader, masks_for
from jaxtex.io.paths import PathArgument
from jaxtex.io.readers.cameras import PHOTRON_HEADERS
from jaxtex.io.times import Names, Timeline, counts_down, in_time_order

PAIRINGS = ("auto", "consecutive", "separate", "stacked")
_MOST_NAMED = 3


class Entry(NamedTuple):
    first: Frame
    second: Frame
    mask: MaskReader | None = None
    step: float = 1.0  # the time between the frames, over the usual one; NaN if it is odd and unknown


@dataclass(frozen=True, repr=False)
class Pairs(Sequence):
    """Item i is `(first, second)`, or `(first, second, mask)`, and is read when it is asked for."""

    entries: Sequence[Entry]
    pairing: str  # in words
    files: Sequence[Path]  # all that is read, masks too
    frame_rate: float | None
    options: str  # how the files are read, which a resumed run must share
    dt: float | None = None  # the usual step in seconds, by a camera's file
    pixel_size: float | None = None  # in metres, by the same

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            entries = self.entries[index]
            paths = [frame.path for entry in entries for frame in entry[:2]]
            paths += [path for entry in entries if entry.mask for path in entry.mask.paths]
            return replace(self, entries=entries, files=list(dict.fromkeys(paths)))
        first, second, mask, _ = self.entries[index]
        return (first.read(), second.read(), *([mask.read()] if mask else []))

    @property
    def steps(self) -> np.ndarray:
        return np.array([entry.step for entry in self.entries])

    def evenly_timed(self) -> "Pairs":
        return replace(self, entries=[entry for entry in self.entries if entry.step == 1])

    def labels(self, index: int) -> dict[str, Any]:
        return {"first_frame": self.entries[index].first.name, "second_frame": self.entries[index].second.name}

    def __repr__(self) -> str:
        shown = [f"{entry.first.name} → {entry.second.name}" for entry in self.entries[:2]] + ["…"] * (len(self) > 2)
        return f"{len(self)} pair{'s' * (len(self) != 1)}, {self.pairing}: {', '.join(shown)}"


def read_pairs(
    files: PathArgument | Iterable[PathArgument],
    *,
    pairing: str = "auto",
    jump: int = 1,
    keep_order: bool = False,
    frames: slice | None = None,
    mask: PathArgument | None = None,
    band: int | None = None,
    variable: str | None = None,
    nodata: float | None = None,
) -> Pairs:
    """Pair the frames of a run, for `flow.Run` and `flow.ensemble`. Print the result to see how they were paired.

    Args:
        files: Images, stacks, videos, or files of Phantom, Photron and DaVis cameras; a folder; or a pattern such as
            "run/*.tif".
        pairing: "consecutive" (1-2, 2-3), "separate" (1-2, 3-4), or "stacked" for one frame above the other in each
            image. "auto" pairs the files of two frames, and names that are marked a and b, or 1 and 2. It takes all
            others as consecutive.
        jump: Pair each consecutive frame with the one so many later: 4 gives 1-5, 2-6.
        keep_order: Take the files as they are listed. Otherwise more than two are sorted and timed by their numbers.
        frames: The frames to use, counting from 0. Of double frames it picks whole pairs.
        mask: An image of the pixels to ignore. For a moving body: a stack, folder or pattern with an image for each
            pair or each frame, or a path in which `{name}` stands for the name of a frame.
        band: One band, colour or camera, counting from 1.
        variable: The image to read from files that hold several.
        nodata: The value of missing pixels, if the files do not declare it.

    Returns:
        A sequence whose items are `(first, second)`, or `(first, second, mask)`. Each is read when it is asked for.
        Its `dt` and `pixel_size` are those of a camera's file, or None; a run uses them unless it is given others.

    Raises:
        InputError: The frames cannot be paired so. A file that cannot be read raises only when its pair is read.
    """
    arguments.one_of("pairing", pairing, PAIRINGS)
    jump, chosen = arguments.whole_number("jump", jump, minimum=1), _checked_slice(frames)
    given = [files] if isinstance(files, str | PathLike) else list(files)
    if not given or not all(isinstance(path, str | PathLike) for path in given):
        raise InputError("read_pairs needs the paths of files. Arrays go straight to flow.Run.")
    paths = [path for one in given for path in expanded(Path(one))]
    if mask is not None and len(paths) > 2:  # it may lie among the frames
        paths = [path for path in paths if path.resolve() != Path(mask).resolve()]
    raw = {path.with_suffix("") for path in paths if path.suffix.lower() == ".mraw"}
    paths = [path for path in paths if path.suffix.lower() not in PHOTRON_HEADERS or path.with_suffix("") not in raw]
    names, by_name = Names.of(map(str, paths)), not arguments.switch("keep_order", keep_order)
    by_name &= len(paths) > 2 and (pairing != "auto" or names.are_series)
    ordered = in_time_order(paths) if by_name else paths
    by_file, recordings = frames_by_file(ordered, band, variable, nodata)
    counts = {path: len(frames) for path, frames in by_file.items()}

    listed = [frame for path in ordered for frame in by_file[path]]
    double = _double_frames(paths, ordered, by_file, keep_order, names.are_even) if pairing == "auto" else None
    timeline = Timeline.of(counts, ordered, recordings, by_name and not double and pairing != "stacked")
    if double:
        words, every = double
    elif pairing == "auto" and jump == 1 and (start := timeline.start_of_double_frames()) is not None:
        words, every = (
            "double frames, by their times",
            list(zip(listed[start::2], listed[start + 1 :: 2], strict=False)),
        )
    elif pairing == "stacked":
        words, every = "the upper half of each image with the lower", [_halves(frame) for frame in listed]
    else:
        words, every = _in_order(listed[chosen], listed[0], pairing, jump)
        words, chosen = words + ", in natural order" * (ordered != paths), slice(None)
    if jump > 1 and not words.startswith("consecutive"):
        raise InputError(
            f"A jump is for consecutive frames, and these are paired as {words}. Set --pairing consecutive."
        )
    if not (pairs := every[chosen]):
        raise InputError(f"--frames picks none of the {len(every)} pairs. Widen it.")
    if others := {file for one in given for file in pictures_in(Path(one))} - {*paths, Path(mask or "")}:
        words += f", leaving out the folder's {' and '.join(sorted({file.suffix.lower() for file in others}))} files"
    masks = [None] * len(pairs) if mask is None else masks_for(Path(mask), pairs, every, listed)
    places = {(frame.path, frame.page): place for place, frame in enumerate(listed)}
    steps, dt = timeline.steps([(places.get(first[:2], -1), places.get(second[:2], -1)) for first, second in pairs])
    if not timeline.is_clock and (double or len(places) < len(listed)):
        steps[:] = 1  # the order of such files says nothing of the time within a pair
    doubts = [f"{path}: {doubt}." for path, recording in recordings.items() for doubt in recording.doubts]
    doubts += _doubts_of_cameras(pairs, counts, may_refuse=pairing == "auto") + _doubts_of_steps(pairs, steps)
    if by_name and not timeline.is_clock and counts_down(ordered):
        doubts.append(
            f"{ordered[-1]} was written before {ordered[0]}. If their numbers lie below zero, the flow is reversed: "
            "then list the files from the earliest on, with --keep-order."
        )
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    read = [*paths, *(path for one in masks if one for path in one.paths)]
    entries = [Entry(*pair, one, step) for pair, one, step in zip(pairs, masks, steps.tolist(), strict=True)]
    rate, size = (_shared(getattr(one, name) for one in recordings.values()) for name in ("rate", "pixel_size"))
    return Pairs(entries, words, list(dict.fromkeys(read)), rate, repr((mask, band, variable, nodata)), dt, size)


def read_background(path: Path, band: int | None, nodata: float | None) -> tuple[xr.DataArray, xr.DataArray]:
    """For the first frames and for the second."""
    try:
        pages = list_frames([path], band, None, nodata)
    except InputError:  # a grey background serves one colour of the frames
        pages = list_frames([path], None, None, nodata)
    if len(pages) > 2:
        raise InputError(
            f"{path}: a background is one image, or two for the two frames, but it has {len(pages)}. "
            "Average them first."
        )
    return pages[0].read(), pages[-1].read()


def _checked_slice(frames: object) -> slice:
    if frames is None:
        return slice(None)
    if not isinstance(frames, slice):
        raise InputError(f"frames must be a slice, such as slice(100, 200, 2); got {frames!r}.")
    for end in (frames.start, frames.stop):
        arguments.whole_number("Each end of frames", end or 0, minimum=-(2**62))
    arguments.whole_number("The step of frames", 1 if frames.step is None else frames.step, minimum=1)
    return frames


def _double_frames(
    paths: Sequence[Path], ordered: Sequence[Path], by_file: dict[Path, list[Frame]], keep_order: bool, are_even: bool
) -> tuple[str, list[TwoFrames]] | None:
    counts = Counter(len(frames) for frames in by_file.values())
    if 2 * counts[2] > len(by_file):
        pairs = [
            (frames[0], frames[1]) if len(frames) == 2 else _lone(frames[0], f"it has {len(frames)} frames, not two")
            for frames in map(by_file.__getitem__, ordered)
        ]
        return "the two frames of each file", pairs
    if (len(paths) == 2 and counts[1]) or are_even or (marked := _by_marks(paths)) is None:
        return None
    if keep_order:
        places = {path: place for place, path in enumerate(paths)}
        marked.pairs.sort(key=lambda pair: min(places[path] for path in pair if path))
    words, pairs = "the files marked {} with those marked {}".format(*marked.marks), []
    for names in marked.pairs:
        first, *others = (by_file[path] for path in names if path is not None)
        if not others:
            pairs.append(_lone(first[0], "no other file is named as its partner"))
        elif len(first) != len(others[0]):
            raise InputError(
                f"{names[0]} has {len(first)} frames, but its partner {names[1]} has {len(others[0])}. "
                "Cut both to one length."
            )
        else:
            pairs += zip(first, others[0], strict=True)
    return words, pairs


def _in_order(frames: Sequence[Frame], named: Frame, pairing: str, jump: int) -> tuple[str, list[TwoFrames]]:
    if len(frames) < 2:
        advice = "Name a second file, or use --pairing stacked" if frames == [named] else "Widen --frames"
        raise InputError(f"{named.path}: this is {'one' if frames else 'no'} frame, and a flow needs two. {advice}.")
    if pairing == "separate":
        if len(frames) % 2:
            raise InputError(f"--pairing separate needs an even number of frames, and there are {len(frames)}.")
        return "separate (1-2, 3-4)", list(zip(frames[::2], frames[1::2], strict=True))
    if len(frames) <= jump:
        raise InputError(f"A jump of {jump} needs more than {jump} frames, and there are {len(frames)}.")
    return f"consecutive (1-{1 + jump}, 2-{2 + jump})", list(zip(frames, frames[jump:], strict=False))


def _lone(frame: Frame, cause: str) -> TwoFrames:
    return frame._replace(page=None), unreadable(frame.path, f"{frame.path}: {cause}.")


def _halves(frame: Frame) -> TwoFrames:
    upper, lower = (frame._replace(read=partial(_half, frame, side), part=side) for side in ("upper", "lower"))
    return upper, lower


def _half(frame: Frame, side: str) -> xr.DataArray:
    image = frame.read()
    if image.shape[0] % 2:
        raise InputError(f"{frame.name}: two stacked frames need an even number of rows, and it has {image.shape[0]}.")
    upper = image[: image.shape[0] // 2]
    return upper if side == "upper" else upper.copy(data=image.values[len(upper) :])


def _shared(values: Iterable[float | None]) -> float | None:
    return distinct.pop() if len(distinct := set(values)) == 1 else None


def _doubts_of_steps(pairs: Sequence[TwoFrames], steps: np.ndarray) -> list[str]:
    def named(places: np.ndarray) -> str:
        names = [f"{pairs[at][0].name} → {pairs[at][1].name}" for at in places[:_MOST_NAMED]]
        return ", ".join(names) + f" and {len(places) - _MOST_NAMED} more" * (len(places) > _MOST_NAMED)

    doubts, start = [], "The frames are not evenly spaced in time"
    if (scaled := np.flatnonzero(abs(steps - 1) > 0)).size:
        factors = " to ".join(dict.fromkeys(f"{step:.3g}" for step in (steps[scaled].min(), steps[scaled].max())))
        doubts.append(
            f"{start}: the step is {factors} times the usual one in {named(scaled)}. "
            "A run scales those speeds to the usual step, which is what dt means; an ensemble leaves them out."
        )
    # A file without its partner, or a damaged one, is reported when it is read.
    if (odd := np.flatnonzero(np.isnan(steps) & [first.name != second.name for first, second in pairs])).size:
        doubts.append(
            f"{start}: there is a gap, or another series begins, at {named(odd)}. Such a pair stays out of statistics "
            "and ensembles. If the numbers in the names do not tell the time, add --keep-order."
        )
    return doubts


# Frames from several cameras, by their names


_CAMERA = re.compile(r"cam(?:era)?[-_ ]?(\d\d?(?!\d)|[a-d](?![a-z]))|(?<![a-z])(left|right)(?![a-z])|_c(\d{3})h\d{3}")


def _doubts_of_cameras(pairs: Sequence[TwoFrames], counts: dict[Path, int], may_refuse: bool) -> list[str]:
    cameras = {path: tuple(map("".join, _CAMERA.findall(str(path).lower()))) for path in counts}
    # In cam_1.tif and cam_2.tif the number may as well count frames.
    are_named = all(
        counts[path] > 2 or re.search(r"\d", _CAMERA.sub("", path.stem.lower())) for path in counts if cameras[path]
    )
    if len(examples := {camera: path for path, camera in cameras.items() if camera}) < 2 or not are_named:
        return []
    crossing = [pair for pair in pairs if cameras[pair[0].path] != cameras[pair[1].path]]
    one, other = (frame.path for frame in crossing[0]) if crossing else list(examples.values())[:2]
    text = f"{one} and {other} are named as if from two cameras"
    if not crossing:
        return [f"{text}, whose views a background, statistics or an ensemble would mix. Give one camera's files."]
    text += ", and the frames of two cameras are no pair. Give one camera's files"
    # A and B are also the usual marks of the two frames, and two frames are always one pair.
    if may_refuse and sum(counts.values()) > 2 and set(cameras[one]) ^ set(cameras[other]) != {"a", "b"}:
        raise InputError(f"{text}. If they share one view, list them in turns, with --pairing separate --keep-order.")
    return [f"{text}, unless they share one view."]


# Which files are the two frames of one pair, by their names


_WORDS = (("first", "second"), ("before", "after"))
_DIGITS = ((1, 2), (0, 1))
# The number in `run1_007.tif` counts recordings.
_RECORDING = re.compile(r"(?:run|exp|experiment|test|trial|take|case|set|series|day|part|video|movie)[-_ ]?$")


class _Marked(NamedTuple):
    marks: tuple[str, str]
    pairs: list[tuple[Path | None, Path | None]]  # None stands for a partner that is missing


class _Place(NamedTuple):
    """Where a mark could lie in a name."""

    marks: tuple[str, str]
    after: str  # the template of the rest of the name


def _by_marks(paths: Sequence[Path]) -> _Marked | None:
    """Pair the files whose names differ in a and b, or in 1 and 2, if most of them do."""
    whole, last = ({path: spell(path).lower() for path in paths} for spell in (str, lambda path: path.name))
    return _by_names(whole) or _by_names(last) or _by_turns(paths)  # the second finds A/camA_1.tif and B/camB_1.tif


def _by_names(names: dict[Path, str]) -> _Marked | None:
    places: dict[_Place, dict[Path, tuple[str, str]]] = defaultdict(dict)
    for path, name in names.items():
        for place, mark, rest in _readings(name):
            places[place][path] = mark, rest
    found = []
    for place, readings in places.items():
        if 2 * len(readings) > len(names) and (pairs := _matched(place, readings)):
            pairs += [(path, None) for path in names if path not in readings]
            if 4 * sum(None not in pair for pair in pairs) > len(names):
                found.append((_rank(place, len(pairs)), _Marked(place.marks, pairs)))
    return max(found, key=lambda one: one[0])[1] if found else None


def _readings(name: str) -> Iterator[tuple[_Place, str, str]]:
    """Each place of a name with the text that lies there, whether a mark or not, and the name without it."""

    def reading(marks: tuple[str, str], mark: str, start: int, end: int) -> tuple[_Place, str, str]:
        return _Place(marks, _template(name[end:])), mark, f"{name[:start]}*{name[end:]}"

    for letter in re.finditer(r"[a-d]", name):  # with c or d beside them, a and b count frames
        yield reading(("a", "b"), letter.group(), *letter.span())
    for words in _WORDS:
        for word in re.finditer("|".join(words), name):
            yield reading(words, word.group(), *word.span())
    for number in re.finditer(r"\d+", name):
        if not _RECORDING.search(name[: number.start()]) and not re.match(r"[.,p]\d", name[number.end() :]):
            for first, second in _DIGITS:
                marks = str(first), str(second)
                yield reading(marks, str(int(number.group())), *number.span())
                if len(number.group()) > 1:  # 00, 01, 10, 11
                    place, digit, rest = reading(marks, number.group()[-1], number.end() - 1, number.end())
                    yield place._replace(after=f"+{place.after}"), digit, rest


def _matched(place: _Place, readings: dict[Path, tuple[str, str]]) -> list[tuple[Path | None, Path | None]]:
    if {mark for mark, _ in readings.values()} != set(place.marks) or len(set(readings.values())) < len(readings):
        return []
    keys = Names.of(rest for _, rest in readings.values()).keys
    ordered = sorted(readings, key=lambda path: (keys[readings[path][1]], place.marks.index(readings[path][0])))
    groups: dict[str, dict[str, Path]] = defaultdict(dict)
    for path in ordered:
        groups[readings[path][1]][readings[path][0]] = path
    if len(groups) == 1:
        return [] if place.marks[0].isdigit() else [(ordered[0], ordered[1])]
    in_turns = all(readings[path][0] == place.marks[turn % 2] for turn, path in enumerate(ordered))
    if len(groups) == len(ordered) and in_turns:  # a counter or a clock runs on from a to b
        return list(zip(ordered[::2], [*ordered[1::2], None], strict=False))
    return [(group.get(place.marks[0]), group.get(place.marks[1])) for group in groups.values()]


def _rank(place: _Place, pairs: int) -> tuple[int, bool, int]:
    """Of two possible marks the later one wins. But with only two pairs, a 1 and a 2 beside letters count the pairs."""
    return -pairs, pairs == 2 and not place.marks[0].isdigit(), -len(place.after)


def _by_turns(paths: Sequence[Path]) -> _Marked | None:
    """Two series with the same numbers, typed in turns: early1 late1 early2 late2."""
    firsts, seconds = paths[::2], paths[1::2]
    templates = [{_template(str(path)) for path in side} for side in (firsts, seconds)]
    numbers = [[re.findall(r"\d+", str(path)) for path in side] for side in (firsts, seconds)]
    if len(paths) < 4 or numbers[0] != numbers[1] or len(templates[0] | templates[1]) != 2 or len(templates[0]) != 1:
        return None
    return _Marked((_template(firsts[0].name), _template(seconds[0].name)), list(zip(firsts, seconds, strict=True)))


def _template(name: str) -> str:
    return re.sub(r"\d+", "#", name)
