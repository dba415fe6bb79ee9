"""Prepare an image for the filters."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtex.carma.lags import SMALLEST_SIDE
from jaxtex.data.status import Status

_ROUNDING = 16 * float(np.finfo(float).eps)


class Standardised(NamedTuple):
    """An image as (pixels − mean) / scale, or several. An unusable one has a status, and is zeros, as padding is."""

    pixels: Any
    mean: Any
    scale: Any
    status: Any
    extent: Any  # the true height and width


def standardise(image: np.ndarray) -> Standardised | Status:
    """Or the reason why the image is unusable."""
    found = standardise_each(image, np.array(image.shape))
    return Status(int(found.status)) if found.status else found


def standardise_each(images: Any, extents: Any) -> Standardised:
    """`images` is over (..., y, x), in NumPy or JAX. Whatever lies beyond the `extents` (..., 2) is padding."""
    numbers, both = images.__array_namespace__(), (-2, -1)
    height, width = extents[..., 0, None, None], extents[..., 1, None, None]
    inside = (numbers.arange(images.shape[-2])[:, None] < height) & (numbers.arange(images.shape[-1]) < width)
    images = numbers.where(inside, images, images[..., :1, :1]).astype(float)
    # No result depends on the centre or the scale, so neither needs a gradient.
    fixed = images if numbers is np else jax.lax.stop_gradient(images)
    low, high = fixed.min(both), fixed.max(both)
    with np.errstate(all="ignore"):
        scale, centre = high / 2 - low / 2, high / 2 + low / 2
        striped = ((fixed == fixed[..., :1, :]) | ~inside).all(both) | ((fixed == fixed[..., :1]) | ~inside).all(both)
        causes = {
            Status.TOO_SMALL: extents.min(-1) < SMALLEST_SIDE,
            Status.MISSING: ~numbers.isfinite(fixed).all(both),
            Status.FLAT: (scale <= _ROUNDING * abs(high)) | striped,
        }
        status = numbers.select(list(causes.values()), [flag.value for flag in causes]).astype(np.int32)
        kept, scale = inside & (status == 0)[..., None, None], numbers.where(status == 0, scale, 1)
        pixels = numbers.where(kept, images - centre[..., None, None], 0) / scale[..., None, None]
        offset = pixels.sum(both) / extents.prod(-1)
        return Standardised(pixels - offset[..., None, None] * kept, centre + offset * scale, scale, status, extents)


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
