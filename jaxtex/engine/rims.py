"""The rim of a region: how to leave it out, and whether it may differ from what lies further in.

An outline that follows an edge puts that edge into the region. The driver finds out whether it decides the estimate
by measuring the region again without its rim. `contrasts` spares most regions that second measurement.
"""

import math
from collections.abc import Iterable

import numpy as np

from jaxtex.engine.jobs import Arrays
from jaxtex.engine.labels import Piece

_WIDTHS = (1, 2, 4, 8)  # of the rims that are compared with the pixels behind them
_LINES = 24  # that cross a piece along each axis
_UNLIKE = 3.0  # standard errors, if the lines were independent
_THINNEST, _THICKEST = 2, 16  # of the rim that the second measurement leaves out


def without_rims(labels: np.ndarray, pieces: Iterable[Piece], margins: Iterable[np.ndarray]) -> np.ndarray:
    """The labels of `pieces`, less each pixel within its margin (y, x) of one that is not in the piece.

    The border of the image is no outline.
    """
    kept = np.zeros(labels.shape, labels.dtype)
    for piece, margin in zip(pieces, margins, strict=True):
        rows, columns = (slice(max(side.start - 1, 0), side.stop + 1) for side in piece.box)
        outside = ~piece._replace(box=(rows, columns)).inside(labels)
        kept[piece.slice_index][rows, columns][~_dilated(outside, *margin)] = piece.label
    return kept


def _dilated(marked: np.ndarray, down: float, across: float) -> np.ndarray:
    """By an ellipse, row by row. For a rim that is ten times faster than a distance transform."""
    (height, width), down, across = marked.shape, down + 1e-5, across + 1e-5
    near, widened, reach = np.zeros_like(marked), marked.copy(), 0
    for rise in range(min(int(down), height - 1), -1, -1):
        while reach < min(int(across * math.sqrt(1 - (rise / down) ** 2)), width - 1):
            reach += 1
            widened[:, reach:] |= marked[:, :-reach]
            widened[:, :-reach] |= marked[:, reach:]
        near[rise:] |= widened[: height - rise]
        near[: height - rise] |= widened[rise:]
    return near


def rim_widths(pieces: list[Piece]) -> list[np.ndarray]:
    """For each piece, a margin that takes nearly half of its region's largest piece, if that is compact."""
    widths: dict[int, float] = {}
    for piece in pieces:
        widths[piece.label] = max(widths.get(piece.label, _THINNEST), piece.sums[0] / max(piece.shape) / 6)
    return [np.full(2, min(widths[piece.label], _THICKEST)) for piece in pieces]


def contrasts(pixels: np.ndarray) -> np.ndarray:
    """Sums over lines that enter pieces (chunk, y, x), of how their first pixels differ from the next.

    They lie over (chunk, power, contrast), for the powers 0, 1 and 2. For each width of rim there are two contrasts: in
    level, less any slope, and in the size of the steps. Where the outline is arbitrary, each has a mean of 0.
    """
    length, owners, profiles = 3 * max(_WIDTHS), [], []
    for view in (pixels, pixels.swapaxes(1, 2)):
        some = view[:, :: max(view.shape[1] // _LINES, 1)]
        lines = np.pad(some, [(0, 0), (0, 0), (length, length)], constant_values=np.nan)
        flat, known = lines.ravel(), np.isfinite(lines).ravel()
        changes = np.flatnonzero(known[1:] != known[:-1])
        starts, ends = changes[::2] + 1, changes[1::2]
        profiles += [flat[starts[:, None] + np.arange(length)], flat[ends[:, None] - np.arange(length)]]
        owners += [starts // lines[0].size] * 2
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(np.concatenate(profiles).T.astype(float, order="C"), axis=0)
        levels = np.cumsum(np.pad(np.cumsum(steps, 0), [(1, 0), (0, 0)]), 0)
        sizes, ends = np.cumsum(abs(steps), 0), np.array(_WIDTHS) - 1
        bends = levels[3 * ends + 2] - 3 * (levels[2 * ends + 1] - levels[ends])
        found = np.concatenate([bends, 2 * sizes[ends] - sizes[2 * ends + 1]])
        known, owner = np.isfinite(found), np.concatenate(owners)
        found = np.where(known, found, 0)
        sums = [[np.bincount(owner, row, len(pixels)) for row in power] for power in (known, found, found * found)]
    return np.moveaxis(np.array(sums, float), -1, 0)


def stands_out(sums: np.ndarray) -> np.ndarray:
    """Whether any of the `contrasts` differs from 0 by more than chance."""
    count, total, squares = np.moveaxis(sums, -2, 0)
    return (total**2 * (count - 1 + _UNLIKE**2) > _UNLIKE**2 * count * squares).any(-1)


def decides(whole: Arrays, core: Arrays) -> np.ndarray:
    """Whether leaving the rim out moves the estimate by more than chance, or halves its error."""
    moves = abs(whole["estimate"] - core["estimate"]) > np.clip(2 * whole["sd"], core["sd"], 2 * core["sd"])
    return moves | (whole["sd"] > 2 * core["sd"])
