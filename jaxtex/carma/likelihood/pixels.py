"""Prepare an image for the filters."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jaxtex.carma.likelihood.lags import SMALLEST_SIDE
from jaxtex.status import Status

_ROUNDING = 16 * np.finfo(float).eps


class Standardised(NamedTuple):
    """An image as (pixels − mean) / scale."""

    pixels: np.ndarray
    mean: float
    scale: float


def standardise(image: np.ndarray) -> Standardised | Status:
    """Or the reason why the image is unusable."""
    if min(image.shape) < SMALLEST_SIDE:
        return Status.TOO_SMALL
    low, high = float(image.min()), float(image.max())
    if not np.isfinite([low, high]).all():
        return Status.MISSING
    scale, centre = high / 2 - low / 2, high / 2 + low / 2
    if scale <= _ROUNDING * abs(high) or (image == image[:1]).all() or (image == image[:, :1]).all():
        return Status.FLAT
    pixels = np.subtract(image, centre, dtype=float)
    pixels /= scale
    offset = pixels.mean()
    pixels -= offset
    return Standardised(pixels, centre + offset * scale, scale)


def filled(image: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Filters need a value everywhere, and the nearest one disturbs them least."""
    if present.all() or not present.any():
        return image
    return image[*ndimage.distance_transform_edt(~present, return_distances=False, return_indices=True)]


def complete_part(image: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The image, or the largest square of it that has no missing pixel."""
    if present.all():
        return image
    reach = ndimage.distance_transform_cdt(np.pad(present, 1))[1:-1, 1:-1]
    (y, x), half = np.unravel_index(reach.argmax(), reach.shape), reach.max() - 1
    return image[y - half : y + half + 1, x - half : x + half + 1]
