"""Tell from their names which files are the two frames of one pair."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxtex.io.sequences import natural_key

_WORDS = (("first", "second"), ("before", "after"))
_DIGITS = ((1, 2), (0, 1))
# The number in `run1_007.tif` counts recordings.
_RECORDING = re.compile(r"(?:run|exp|experiment|test|trial|take|case|set|series|day|part|video|movie)[-_ ]?$")


class Marked(NamedTuple):
    marks: tuple[str, str]
    pairs: list[tuple[Path | None, Path | None]]  # None stands for a partner that is missing


class _Place(NamedTuple):
    """Where a mark could lie in a name."""

    marks: tuple[str, str]
    after: str  # the template of the rest of the name


def by_marks(paths: Sequence[Path]) -> Marked | None:
    """Pair the files whose names differ in a and b, or in 1 and 2, if most of them do."""
    whole, last = ({path: spell(path).lower() for path in paths} for spell in (str, lambda path: path.name))
    return _by_names(whole) or _by_names(last) or _by_turns(paths)  # the second finds A/camA_1.tif and B/camB_1.tif


def _by_names(names: dict[Path, str]) -> Marked | None:
    places: dict[_Place, dict[Path, tuple[str, str]]] = defaultdict(dict)
    for path, name in names.items():
        for place, mark, rest in _readings(name):
            places[place][path] = mark, rest
    found = []
    for place, readings in places.items():
        if 2 * len(readings) > len(names) and (pairs := _matched(place, readings)):
            pairs += [(path, None) for path in names if path not in readings]
            if 4 * sum(None not in pair for pair in pairs) > len(names):
                found.append((_rank(place, names[next(iter(readings))], len(pairs)), Marked(place.marks, pairs)))
    return max(found, key=lambda one: one[0])[1] if found else None


def is_series(paths: Sequence[Path]) -> bool:
    """Whether some names differ only in their numbers, so that those give the order."""
    return len({_template(str(path).lower()) for path in paths}) < len(set(paths))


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
        if not _RECORDING.search(name[: number.start()]):
            for first, second in _DIGITS:
                marks = str(first), str(second)
                yield reading(marks, str(int(number.group())), *number.span())
                if len(number.group()) > 1:  # 00, 01, 10, 11
                    place, digit, rest = reading(marks, number.group()[-1], number.end() - 1, number.end())
                    yield place._replace(after=f"+{place.after}"), digit, rest


def _matched(place: _Place, readings: dict[Path, tuple[str, str]]) -> list[tuple[Path | None, Path | None]]:
    if {mark for mark, _ in readings.values()} != set(place.marks) or len(set(readings.values())) < len(readings):
        return []
    ordered = sorted(readings, key=lambda path: (natural_key(readings[path][1]), place.marks.index(readings[path][0])))
    groups: dict[str, dict[str, Path]] = defaultdict(dict)
    for path in ordered:
        groups[readings[path][1]][readings[path][0]] = path
    if len(groups) == 1:
        return [] if place.marks[0].isdigit() else [(ordered[0], ordered[1])]
    in_turns = all(readings[path][0] == place.marks[turn % 2] for turn, path in enumerate(ordered))
    if len(groups) == len(ordered) and in_turns:  # a counter or a clock runs on from a to b
        return list(zip(ordered[::2], [*ordered[1::2], None], strict=False))
    return [(group.get(place.marks[0]), group.get(place.marks[1])) for group in groups.values()]


def _rank(place: _Place, name: str, pairs: int) -> tuple[int, bool, int]:
    """Of two possible marks the later one wins. But with only two pairs, a 1 and a 2 beside letters count the pairs."""
    return -pairs, pairs == 2 and not place.marks[0].isdigit(), -len(place.after)


def _by_turns(paths: Sequence[Path]) -> Marked | None:
    """Two series with the same numbers, typed in turns: early1 late1 early2 late2."""
    firsts, seconds = paths[::2], paths[1::2]
    templates = [{_template(str(path)) for path in side} for side in (firsts, seconds)]
    numbers = [[re.findall(r"\d+", str(path)) for path in side] for side in (firsts, seconds)]
    if len(paths) < 4 or numbers[0] != numbers[1] or len(templates[0] | templates[1]) != 2 or len(templates[0]) != 1:
        return None
    return Marked((_template(firsts[0].name), _template(seconds[0].name)), list(zip(firsts, seconds, strict=True)))


def _template(name: str) -> str:
    return re.sub(r"\d+", "#", name)
