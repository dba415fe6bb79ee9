"""Weigh the classes for one image.

Profiles part real textures from each other and from the Gaussian ones. Those then share their part by likelihood.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxtex.carma.classes import residuals
from jaxtex.carma.classes.comparison import Comparison
from jaxtex.carma.classes.examples import Example, centre_of, common_unit
from jaxtex.carma.classes.profiles import profile
from jaxtex.carma.classes.textures import Texture
from jaxtex.carma.classes.training import Reference, blend, score
from jaxtex.carma.likelihood.lags import lag_sums
from jaxtex.errors import InputError

_KEPT = 32  # comparisons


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
    [errors] = residuals.whitened([centre_of(image.pixels)], reference.model, image.steps, reference.aperture)
    return residuals.surprise(errors, reference.misfit)
