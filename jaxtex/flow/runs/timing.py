"""What the speeds of a run tell of its frames: that they are paired wrongly, or that some are repeated."""

import warnings

import numpy as np

from jaxtex.errors import StatusWarning

_ALTERNATING = 1.25  # a frame's rms speed hardly changes so much from one pair to the next, let alone to and fro
_MOSTLY = 0.8  # of the changes from pair to pair, which must alternate so
_AT_REST = 0.02  # of the run's typical speed; only compression tells a repeated frame from its original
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


def warn_of_repeated_frames(speeds: np.ndarray) -> None:
    """Of pairs that show no motion while most do. `speeds` are as above."""
    measured = speeds[np.isfinite(speeds)]
    still = np.flatnonzero(speeds < _AT_REST * np.median(measured)) + 1 if measured.size else np.empty(0)
    if still.size:
        named = ", ".join(map(str, still[:_MOST_NAMED])) + ", ..." * (still.size > _MOST_NAMED)
        warnings.warn(
            f"No motion shows in pair{'s' * (still.size > 1)} {named}, as when a video repeats a frame. "
            "Statistics count that as fluid at rest, so leave such frames out (--frames).",
            StatusWarning,
            stacklevel=4,
        )
