"""The `status` bit field that all results share, and how it reaches the user."""

import warnings
from enum import IntFlag
from inspect import currentframe
from typing import Any

import numpy as np

from jaxtex.errors import FURTHER_LINE, InputError, StatusWarning


class Status(IntFlag):
    """Saved files hold these values: add new bits, never renumber."""

    MISSING = 1
    TOO_SMALL = 2
    FLAT = 4
    NEARLY_FLAT = 8
    SATURATED = 16
    NOT_CONVERGED = 32
    DIVERGENT = 64
    OUTLIER = 128
    POOR_FIT = 256
    FIT_UNFINISHED = 512
    AT_BOUND = 1024
    NOT_IDENTIFIABLE = 2048
    NEAR_NYQUIST = 4096
    NOT_WHITE = 8192
    TOO_ROUGH = 16384
    LITTLE_DATA = 32768
    UNMATCHED = 65536
    NO_POWER_LAW = 131072
    EDGES = 262144
    RESAMPLED = 524288
    UNFAMILIAR = 1048576
    STILL_PATTERN = 2097152
    NOISY = 4194304
    DIRECTIONAL = 8388608
    MAX_DEPTH = 16777216
    RIM = 33554432
    ODD_STEP = 67108864


UNUSABLE = Status.MISSING | Status.TOO_SMALL | Status.FLAT

# What each flag means, and what to do unless the verb knows better.
_WORDS = {
    Status.MISSING: ("has missing or infinite pixels", "Crop it to a part with fewer of them"),
    Status.TOO_SMALL: ("is too small", "Use a larger image, patch or region"),
    Status.FLAT: ("has a flat or saturated area with no texture to measure", "Crop it to a textured part"),
    Status.NEARLY_FLAT: ("has an area with almost no texture, which can bias the estimate", "Crop that area away"),
    Status.SATURATED: (
        "has many pixels at its highest or lowest value; clipping biases the estimate",
        "Crop the clipped areas away",
    ),
    Status.OUTLIER: (
        "has a spike, such as a hot pixel or an undeclared nodata value, which can bias the estimate",
        "Crop it away, or mend those pixels",
    ),
    Status.NOT_CONVERGED: ("has chains with R-hat over 1.01 or an ESS under 100 a chain", "Raise draws and warmup"),
    Status.DIVERGENT: ("has divergent transitions, so its draws may miss part of the posterior", "Raise warmup"),
    Status.MAX_DEPTH: (
        "has trajectories that were cut at their greatest length, so its chains explore slowly",
        "Raise warmup",
    ),
    Status.POOR_FIT: (
        "does not fit the model, so its estimate and error bars may mislead",
        "Look at its picture (--plot)",
    ),
    Status.FIT_UNFINISHED: ("has a fit that stopped before it reached an optimum", "Take its estimate as a rough one"),
    Status.AT_BOUND: (
        "has a parameter at the end of its range, where its standard error does not hold",
        "Quote that value as a limit",
    ),
    Status.NOT_IDENTIFIABLE: ("does not determine every parameter of the model", "Use more pixels, or a simpler model"),
    Status.NEAR_NYQUIST: (
        "has a pole near the Nyquist frequency, where its aliases merge",
        "Only an image with finer pixels can place that pole",
    ),
    Status.NOT_WHITE: ("leaves residuals that are not white", "Try a higher order"),
    Status.TOO_ROUGH: ("is too rough for wavelet leaders", "Raise integrate (--integrate)"),
    Status.LITTLE_DATA: ("has little valid area, so its estimate rests on few pixels", "Use a larger area"),
    Status.UNMATCHED: (
        "does not match the other frame: they are unrelated, or the motion is out of reach",
        "Check how the frames are paired",
    ),
    Status.NO_POWER_LAW: ("has a spectrum that is no power law", "Look at its picture (--plot)"),
    Status.DIRECTIONAL: (
        "has an H that differs between directions, so its one H is only a mean of them",
        "Look at profiles along and across its grain",
    ),
    Status.EDGES: (
        "is made of edges rather than of texture, and they set its estimate",
        "Measure the areas between them with regions (--regions)",
    ),
    Status.RIM: (
        "has a rim that decides its estimate, as when the outline takes in an edge",
        "Leave the rim out with margin (--margin), and widen that until the estimate settles",
    ),
    Status.RESAMPLED: (
        "has the periodic blur that resampling leaves, which reads as texture",
        "Measure the image as it was before, or choose longer wavelengths (--wavelengths)",
    ),
    Status.UNFAMILIAR: ("is like none of the classes", "Check the step, or add examples of this texture"),
    Status.STILL_PATTERN: (
        "has a pattern that stands still and hides the motion",
        "Give an image of it as background (--background), or a run of 3 pairs or more, which removes it",
    ),
    Status.ODD_STEP: (
        "does not span the usual time step, as when a frame is lost or repeated",
        "Its speeds are wrong by that factor, and statistics leave it out",
    ),
    Status.NOISY: (
        "has more noise than texture at the wavelengths in use",
        "Choose longer wavelengths (--wavelengths), which need larger patches",
    ),
}


def flag_attributes() -> dict[str, Any]:
    """The CF attributes of a `status` variable."""
    return {
        "long_name": "quality flags; 0 means sound",
        "flag_masks": np.array([flag.value for flag in Status], dtype=np.int32),
        "flag_meanings": " ".join(flag_names(~Status(0))),
    }


def flag_names(status: int) -> list[str]:
    return [str(flag.name).lower() for flag in Status(int(status))]


def count_flags(status: np.ndarray) -> dict[Status, int]:
    counts = {flag: int(np.count_nonzero(status & flag.value)) for flag in Status}
    return {flag: count for flag, count in counts.items() if count}


def report(status: np.ndarray, *, items: str, advice: dict[Status, str], item: str = "image") -> None:
    """Raise for a single unusable image; otherwise sum up all flags in one warning, with a line for each."""
    if hasattr(status, "dask"):  # not computed yet
        return
    counts = count_flags(status)
    if not counts:
        return
    explained = {flag: f"{_WORDS[flag][0]}. {advice.get(flag, _WORDS[flag][1])}" for flag in counts}
    if status.ndim == 0:
        for flag in Status(int(status)) & UNUSABLE:
            raise InputError(f"The {item} {explained[flag]}.")
        lines = [f"The {item} {text} ({flag_names(flag)[0]})." for flag, text in explained.items()]
    else:
        listed = ", ".join(f"{count} {flag_names(flag)[0]}" for flag, count in counts.items())
        lines = [f"{np.count_nonzero(status)} of {status.size} {items} are flagged in `status`: {listed}."]
        if blank := np.count_nonzero(status & UNUSABLE.value):
            lines[0] += f" {blank} {'has' if blank == 1 else 'have'} no estimate (NaN)."
        lines += [f"{flag_names(flag)[0]}: each {text}." for flag, text in explained.items()]
    warn(FURTHER_LINE.join(lines))


def warn(message: str) -> None:
    warnings.warn(message, StatusWarning, stacklevel=_caller_level())


def _caller_level() -> int:
    """The `stacklevel` of the first frame outside jaxtex."""
    frame, level = currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxtex."):
        frame, level = frame.f_back, level + 1
    return level
