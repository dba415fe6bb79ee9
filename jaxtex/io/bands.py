"""Colours, bands and missing pixels, treated alike for every format."""

import numpy as np

from jaxtex.errors import InputError
from jaxtex.images import with_missing, working_dtype

_REC_601 = (0.299, 0.587, 0.114)


def check_band(band: int, count: int) -> None:
    if band > count:
        raise InputError(f"there is no band {band}: the file has {count}.")


def to_grey(samples: np.ndarray, band: int | None) -> np.ndarray:
    """Reduce a last axis of grey, grey and alpha, RGB or RGBA to one value. Alpha 0 is missing."""
    colours = 3 if samples.shape[-1] >= 3 else 1
    if band is not None:
        check_band(band, colours)
        grey = samples[..., band - 1]
    elif colours == 1 or (samples[..., 1:3] == samples[..., :1]).all():
        grey = samples[..., 0]
    else:
        dtype = working_dtype(samples.dtype)
        grey = np.zeros(samples.shape[:-1], dtype)
        for colour, weight in enumerate(_REC_601):
            grey += weight * samples[..., colour].astype(dtype)
    return with_missing(grey, samples[..., colours] == 0) if samples.shape[-1] > colours else grey
