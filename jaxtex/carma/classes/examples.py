"""Read the collections of images that a classifier takes, which may differ in size and in step."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxtex.carma.parameters import steps_of
from jaxtex.carma.reduction import standardise
from jaxtex.data.images import as_data_array
from jaxtex.data.status import Status
from jaxtex.errors import InputError

_PROBLEMS = {
    Status.MISSING: "has missing or infinite pixels. Crop it to a complete rectangle",
    Status.TOO_SMALL: "is too small: it needs 16 pixels along each side",
    Status.FLAT: "is constant along an axis, with no texture to measure",
}


class Example(NamedTuple):
    pixels: np.ndarray  # standardised
    steps: tuple[float, float]
    unit: str


def is_sequence(images: Any) -> bool:
    """Of arrays, as against one array that is written as nested lists."""
    return isinstance(images, list | tuple) and (not images or np.ndim(images[0]) >= 2)


def each_image(images: Any) -> list[Any]:
    """The 2-D images in an array `(..., y, x)`, or in a sequence of such arrays."""
    if is_sequence(images):
        return [image for stack in images for image in each_image(stack)]
    labelled = as_data_array(images)
    return [labelled[index] for index in np.ndindex(labelled.shape[:-2])]


def examples(images: Any, step: Any) -> list[Example]:
    """Every image must be usable."""
    read = []
    for position, (image, steps, unit) in enumerate(with_steps(images, step)):
        example = as_example(image.values, steps, unit)
        if isinstance(example, Status):
            raise InputError(f"{image.encoding.get('source', f'Image {position}')} {_PROBLEMS[example]}.")
        read.append(example)
    return read


def with_steps(images: Any, step: Any) -> list[tuple[xr.DataArray, tuple[float, float], str]]:
    listed = each_image(images)
    if not listed:
        raise InputError("There are no images. Give one or more.")
    return [(image, *steps_of(image, own)) for image, own in zip(listed, _each_step(step, len(listed)), strict=True)]


def as_example(pixels: np.ndarray, steps: tuple[float, float], unit: str) -> Example | Status:
    scaled = standardise(pixels)
    return scaled if isinstance(scaled, Status) else Example(scaled.pixels / scaled.pixels.std(), steps, unit)


def centre_of(image: np.ndarray, side: int = 256) -> np.ndarray:
    """The middle of an image, of at most `side` pixels each way. The default is enough to inspect residuals."""
    top, left = (max(length - side, 0) // 2 for length in image.shape)
    return image[top : top + side, left : left + side]


def common_unit(units: Iterable[str]) -> str:
    """A step that was given as a number has no unit, and is trusted to match."""
    known = sorted(set(units) - {""})
    if len(known) > 1:
        raise InputError(f"The steps are in different units ({', '.join(known)}). Give them as numbers in one unit.")
    return "".join(known)


def _each_step(step: Any, count: int) -> list[Any]:
    if not isinstance(step, list | tuple) and not np.ndim(step):
        return [step] * count
    is_pair = len(step) == 2 and all(value is not None and np.ndim(value) == 0 for value in step)
    if is_pair and count != 2:
        return [step] * count
    if is_pair and isinstance(step, tuple) and step[0] != step[1]:
        raise InputError(f"For two images, step={step} is ambiguous. Write [a, b] for one each, or [(y, x)] * 2.")
    if len(step) != count:
        raise InputError(f"step has {len(step)} entries for {count} images. Give one for all, or one for each.")
    return list(step)
