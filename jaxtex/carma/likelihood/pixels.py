"""Prepare an image for the filters."""

from typing import Any, NamedTuple

import numpy as np

from jaxtex.carma.likelihood.lags import SMALLEST_SIDE
from jaxtex.data.status import Status

_ROUNDING = 16 * np.finfo(float).eps


class Standardised(NamedTuple):
    """An image as (pixels − mean) / scale, or several."""

    pixels: np.ndarray
    mean: Any
    scale: Any


def standardise(image: np.ndarray) -> Standardised | Status:
    """Or the reason why the image is unusable."""
    (pixels, mean, scale), status = standardise_each(image[None])
    return Status(int(status[0])) if status[0] else Standardised(pixels[0], float(mean[0]), float(scale[0]))


def standardise_each(images: np.ndarray) -> tuple[Standardised, np.ndarray]:
    """With the status of each image. The unusable ones become zeros."""
    low, high = images.min((1, 2)).astype(float), images.max((1, 2)).astype(float)
    with np.errstate(all="ignore"):
        scale, centre = high / 2 - low / 2, high / 2 + low / 2
        striped = (images == images[:, :1]).all((1, 2)) | (images == images[..., :1]).all((1, 2))
        causes = {
            Status.TOO_SMALL: np.full(len(images), min(images.shape[1:]) < SMALLEST_SIDE),
            Status.MISSING: ~np.isfinite(low) | ~np.isfinite(high),
            Status.FLAT: (scale <= _ROUNDING * np.abs(high)) | striped,
        }
        status = np.select(list(causes.values()), [flag.value for flag in causes]).astype(np.int32)
        pixels = np.subtract(images, centre[:, None, None], dtype=float)
        pixels /= scale[:, None, None]
        pixels[status > 0] = 0
        offset = pixels.mean((1, 2))
        pixels -= offset[:, None, None]
        return Standardised(pixels, centre + offset * scale, scale), status


def filled(image: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Filters need a value everywhere, and the nearest one disturbs them least."""
    if present.all() or not present.any():
        return image
    from scipy import ndimage  # slow to import, and a fit does not need it

    return image[*ndimage.distance_transform_edt(~present, return_distances=False, return_indices=True)]


def complete_part(image: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The image, or the largest square of it that has no missing pixel."""
    if present.all():
        return image
    from scipy import ndimage

    reach = ndimage.distance_transform_cdt(np.pad(present, 1))[1:-1, 1:-1]
    (y, x), half = np.unravel_index(reach.argmax(), reach.shape), reach.max() - 1
    return image[y - half : y + half + 1, x - half : x + half + 1]
