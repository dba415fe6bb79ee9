"""What a classifier keeps of each class, and how it weighs them for one image.

Profiles part real textures from each other and from the Gaussian ones. Those then share their part by likelihood.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from jaxtex.carma.classes import gaussian
from jaxtex.carma.classes.examples import Example, centre_of, common_unit
from jaxtex.carma.classes.gaussian import Reference, blend, is_gaussian, score, train
from jaxtex.carma.classes.profiles import Comparison, Profile, profile
from jaxtex.carma.lags import lag_sums
from jaxtex.carma.parameters import Options
from jaxtex.errors import InputError

_CELLS = 144  # for a class: a few for each feature
_SMALLEST_CELL = 24  # pixels; smaller cells share too much with their neighbours
_DECIMALS = 3  # far below what chance moves a measure by, and it keeps the file small
_PICTURE_SIDE = 128

_KEPT = 32  # comparisons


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


class Verdict(NamedTuple):
    scores: np.ndarray  # log-likelihoods over the number of pixels
    probabilities: np.ndarray
    unfamiliarity: float  # above 1 if even the best class is no match; NaN if a file of format 1 cannot tell


class Judge:
    """Images of one size and step share their comparison."""

    def __init__(self, textures: Sequence[Texture], unit: str) -> None:
        self.textures, self._unit = textures, unit
        self.gaussian = np.flatnonzero([bool(texture.references) for texture in textures])
        self.references = [texture.references for texture in textures if texture.references]
        self.cameras = sorted({reference.aperture for own in self.references for reference in own})
        self.profiles = [texture.profiles for texture in textures] if len(self.gaussian) < len(textures) else []
        self._comparisons: dict[tuple[float, float, float, bool], Comparison] = {}

    def comparison(self, step: float, area: float, widest: float, *, scene: bool = False) -> Comparison:
        if (comparison := self._comparisons.get(key := (step, area, widest, scene))) is None:
            if len(self._comparisons) >= _KEPT:
                self._comparisons.clear()
            comparison = self._comparisons[key] = Comparison(self.profiles, step, area, widest, scene=scene)
        return comparison

    def check_unit(self, unit: str) -> None:
        common_unit([unit, self._unit])

    def verdict(self, image: Example) -> Verdict:
        self.check_unit(image.unit)
        scores, unfamiliarity = np.zeros((2, len(self.textures)))
        if self.profiles:
            seen = profile(image.pixels, image.steps, self.profiles[0][0].aperture)
            comparison = self.comparison(seen.step, seen.area, seen.widest)
            distances = comparison.distances(seen)
            scores, unfamiliarity = comparison.scores(distances)[:, 0], comparison.unfamiliarity(distances)[:, 0]
        if len(self.gaussian):
            likelihoods, reference = self._likelihoods(image)
            if self.profiles:
                likelihoods = special.log_softmax(likelihoods) + special.logsumexp(scores[self.gaussian])
            scores[self.gaussian] = likelihoods
            unfamiliarity[self.gaussian] = _surprise(image, reference)
        return Verdict(scores / image.pixels.size, special.softmax(scores), float(unfamiliarity[scores.argmax()]))

    def _likelihoods(self, image: Example) -> tuple[np.ndarray, Reference]:
        """Of each Gaussian class under its better camera, and the model that counts most in the best."""
        blends = [[blend(own, image.steps, camera) for camera in self.cameras] for own in self.references]
        with jax.enable_x64(True):
            sums = lag_sums(image.pixels)
            values = np.array(
                [
                    [sum(weight * score(each, image.steps, sums) for weight, each in pairs) for pairs in own]
                    for own in blends
                ]
            )
        if not np.isfinite(values).any():
            raise InputError("No class has a finite likelihood. Is the step in the unit that the examples had?")
        best, camera = np.unravel_index(values.argmax(), values.shape)
        return values.max(1), blends[best][camera][0][1]


def _surprise(image: Example, reference: Reference) -> float:
    if reference.misfit is None:
        return np.nan
    [errors] = gaussian.whitened([centre_of(image.pixels)], reference.model, image.steps, reference.aperture)
    return gaussian.surprise(errors, reference.misfit)
