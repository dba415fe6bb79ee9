"""What a classifier keeps of each class."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtex.carma.classes.examples import Example, centre_of
from jaxtex.carma.classes.profiles import Profile, profile
from jaxtex.carma.classes.residuals import is_gaussian
from jaxtex.carma.classes.training import Reference, train
from jaxtex.carma.fitting.options import Options
from jaxtex.errors import InputError

_CELLS = 144  # for a class: a few for each feature
_SMALLEST_CELL = 24  # pixels; smaller cells share too much with their neighbours
_DECIMALS = 3  # far below what chance moves a measure by, and it keeps the file small
_PICTURE_SIDE = 128


class Picture(NamedTuple):
    pixels: np.ndarray  # uint8
    steps: tuple[float, float]


class Texture(NamedTuple):
    references: list[Reference]  # if the class is Gaussian
    profiles: list[Profile]  # one for each example, unless every class is Gaussian
    picture: Picture | None


def learn(classes: Mapping[Any, Sequence[Example]], cameras: Sequence[Options]) -> list[Texture]:
    gaussian = [is_gaussian(examples) for examples in classes.values()]
    aperture = any(options.layout.aperture for options in cameras)
    textures = []
    for (label, examples), has_models in zip(classes.items(), gaussian, strict=True):
        with jax.enable_x64(True):
            references = [reference for options in cameras if has_models for reference in train(examples, options)]
        if has_models and not references:
            raise InputError(f"No model fits the examples of {label!r}. They must vary along both axes.")
        profiles = [] if all(gaussian) else [_profile(example, len(examples), aperture) for example in examples]
        textures.append(Texture(references, profiles, _picture(examples[_most_typical(profiles)])))
    return textures


def _profile(example: Example, count: int, aperture: bool) -> Profile:
    rows, columns = (
        max(2, min(round((_CELLS / count) ** 0.5), side // _SMALLEST_CELL)) for side in example.pixels.shape
    )
    measured = profile(example.pixels, example.steps, aperture, (rows, columns))
    return measured._replace(values=measured.values.astype(float).round(_DECIMALS))


def _most_typical(profiles: Sequence[Profile]) -> int:
    if not profiles:
        return 0
    finest = np.array([each.values[:, :2, 1:].mean(0).ravel() for each in profiles])
    return int(np.abs(finest - np.median(finest, axis=0)).sum(1).argmin())


def _picture(example: Example) -> Picture:
    pixels = centre_of(example.pixels, _PICTURE_SIDE)
    return Picture(
        np.interp(pixels, np.percentile(pixels, [0.5, 99.5]), [0, 255]).round().astype(np.uint8), example.steps
    )
