"""The `status` bit field that all results share, and how it reaches the user."""

import warnings
from enum import IntFlag
from inspect import currentframe
from typing import Any

import numpy as np

from jaxtex.errors import InputError, StatusWarning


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


UNUSABLE = Status.MISSING | Status.TOO_SMALL | Status.FLAT

_CAUSES = {
    Status.MISSING: "has missing or infinite pixels",
    Status.TOO_SMALL: "is too small",
    Status.FLAT: "has a flat or saturated area with no texture to measure",
    Status.NEARLY_FLAT: "has an area with almost no texture, which can bias the estimate",
    Status.SATURATED: "has many pixels at its highest or lowest value; clipping biases the estimate",
    Status.OUTLIER: "has a spike, such as a hot pixel or an undeclared nodata value, which can bias the estimate",
    Status.NOT_CONVERGED: "has chains with R-hat over 1.01 or an ESS under 100 a chain; raise draws and warmup",
    Status.DIVERGENT: "has divergent transitions, so its draws may miss part of the posterior; raise warmup",
    Status.POOR_FIT: "does not fit the model, so its estimate and error bars may mislead",
    Status.FIT_UNFINISHED: "has a fit that stopped before it reached an optimum",
    Status.AT_BOUND: "has a parameter at the end of its range, where its standard error does not hold",
    Status.NOT_IDENTIFIABLE: "does not determine every parameter of the model",
    Status.NEAR_NYQUIST: "has a pole near the Nyquist frequency, where its aliases merge",
    Status.NOT_WHITE: "leaves residuals that are not white",
    Status.TOO_ROUGH: "is too rough for wavelet leaders",
    Status.LITTLE_DATA: "has little valid area, so its estimate rests on few pixels",
    Status.UNMATCHED: "does not match the other frame: they are unrelated, or the motion is out of reach",
    Status.NO_POWER_LAW: "has a spectrum that is no power law",
    Status.EDGES: "is made of edges rather than of texture, and they set its estimate",
    Status.RESAMPLED: "has the periodic blur that resampling leaves, which reads as texture",
    Status.UNFAMILIAR: "is like none of the classes",
    Status.STILL_PATTERN: "has a pattern that stands still and hides the motion",
    Status.NOISY: "has more noise than texture at the wavelengths in use",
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
    """Raise for a single unusable image; otherwise sum up all flags in one warning."""
    if hasattr(status, "dask"):  # not computed yet
        return
    counts = count_flags(status)
    if not counts:
        return
    explained = {flag: _CAUSES[flag] + (f". {advice[flag]}" if flag in advice else "") for flag in counts}
    if status.ndim == 0:
        for flag in Status(int(status)) & UNUSABLE:
            raise InputError(f"The {item} {explained[flag]}.")
        message = " ".join(f"The {item} {text} ({flag_names(flag)[0]})." for flag, text in explained.items())
    else:
        listed = ", ".join(f"{count} {flag_names(flag)[0]}" for flag, count in counts.items())
        message = (
            f"{np.count_nonzero(status)} of {status.size} {items} are flagged in `status`: {listed}. "
            f"{np.count_nonzero(status & UNUSABLE.value)} have no estimate (NaN)."
        )
        message += "".join(f" Flag {flag_names(flag)[0]}: each {text}." for flag, text in explained.items())
    warnings.warn(message, StatusWarning, stacklevel=_caller_level())


def _caller_level() -> int:
    """The `stacklevel` of the first frame outside jaxtex."""
    frame, level = currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxtex."):
        frame, level = frame.f_back, level + 1
    return level
