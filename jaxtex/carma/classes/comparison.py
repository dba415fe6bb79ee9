"""Compare an image with the examples of real textures, allowing for the ways in which those vary.

Each example stands for a cloud of images around it. The cloud's covariance sums four causes: the spread between the
examples of its class, the chance of which part was photographed, the focus, and an error in the step.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxtex.carma.classes.profiles import MEASURES, PATCHINESS, RUNG, Profile

_WIDTHS = 5  # two octaves, from the finest that both the image and the examples resolve
_SPREAD = 0.5  # the share of a class's variance that lies within the clouds; the rest lies between their centres
_FOCUS = 0.7  # the usual change of blur, in finest widths
_DEFOCUS = (0.0, 1.2, 2.5)  # blurs too large for a covariance to describe are tried one by one
_ZOOM = 1.1  # the usual error of a step, or the foreshortening by a tilt of 25°
_LEAST_SHRINKAGE = 0.15  # of correlations between features
_LEAST_VARIANCE = 1e-6  # keeps a measure that never varies from deciding alone
_CELLS_AT_ONCE = 2**13
_EVIDENCE = 12  # the independent features that a score counts for, which makes probabilities honest on photographs

# An image is unfamiliar beyond a share of its distance to the other classes, but not within what chance can do.
_SHARE_OF_OTHERS = 0.43
_TIMES_CHANCE = 1.5
_FAR = 2.5  # beyond this, the others' distance counts by its root, or unlike classes would accept all between them


class Cloud(NamedTuple):
    """One class, in coordinates where its covariance is the identity."""

    whitening: np.ndarray
    centres: np.ndarray
    chance: float  # the mean distance between two parts of one example

    def squared_distances(self, features: np.ndarray) -> np.ndarray:
        white = features @ self.whitening
        return ((self.centres**2).sum(1) - 2 * white @ self.centres.T).min(1) + (white**2).sum(1)


class Variation(NamedTuple):
    centres: np.ndarray
    covariance: np.ndarray
    by_chance: np.ndarray  # the part of the covariance that falls with the area
    cells: int  # that the estimates rest on


class Comparison:
    """The classes as they would look in an `area` of an image with this `step`, which allows blurs up to `widest`.

    In a `scene` of several textures, patchiness is left out: every boundary would look like a patchy texture.
    """

    def __init__(
        self, classes: Sequence[Sequence[Profile]], step: float, area: float, widest: float, *, scene: bool = False
    ) -> None:
        self.widths = widths_for(classes, step)
        widest = min(widest, *(float(np.median([example.widest for example in own])) for own in classes))
        self._overreach = self.widths[0] / widest  # above 1, the steps are so far apart that no width is shared
        # A width fades out as it nears the size of an image, so that scores never jump with the step.
        weights = np.clip(np.log(widest / self.widths) / np.log(RUNG), 0, 1)
        weights[0] = 1
        self._weights = np.outer(weights, (np.arange(MEASURES) != PATCHINESS) | (not scene)).ravel()[1:]
        self._count = (self._weights**2).sum()
        variations = [_variation(own, self.widths, area) for own in classes]
        shared = np.mean([each.covariance for each in variations], axis=0)
        self._clouds = [self._cloud(own, shared, sum(each.cells for each in variations)) for own in variations]

    def _cloud(self, own: Variation, shared: np.ndarray, all_cells: int) -> Cloud:
        """Few cells cannot fix many covariances, so it leans on the other classes, and then on the variances alone."""
        covariance = shared + own.cells / (own.cells + self._count) * (own.covariance - shared)
        covariance += max(_LEAST_SHRINKAGE, self._count / (self._count + all_cells)) * np.diag(np.diag(covariance))
        faded = (1 - self._weights**2) * np.diag(shared) + _LEAST_VARIANCE
        fading = np.outer(self._weights, self._weights)
        factor = np.linalg.cholesky(covariance * fading + np.diag(faded))
        whitening = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True).T
        chance = np.sum(whitening * (own.by_chance * fading @ whitening)) / self._count
        return Cloud(whitening, own.centres * self._weights @ whitening, chance)

    def distances(self, image: Profile) -> np.ndarray:
        """Over (class, cell): the mean squared difference from the nearest example, in standard deviations."""
        rows = []
        for values in np.array_split(image.values, -(-len(image.values) // _CELLS_AT_ONCE)):
            features = image._replace(values=values).at(self.widths) * self._weights
            rows.append([cloud.squared_distances(features) for cloud in self._clouds])
        return np.maximum(np.hstack(rows), 0) / self._count

    def scores(self, distances: np.ndarray) -> np.ndarray:
        """Log densities with the tails of Student's t, since a cloud's size is itself uncertain."""
        volumes = np.array([-2 * np.log(np.diag(cloud.whitening)).sum() for cloud in self._clouds])
        return -_EVIDENCE / 2 * (np.log(distances + 1 / self._count) + volumes[:, None] / self._count)

    def unfamiliarity(self, distances: np.ndarray) -> np.ndarray:
        """Over (class, cell); above 1 where the class is no match.

        Another camera moves an image away from all classes alike, whereas another material lies between them.
        """
        nearness = 1 / (distances + _LEAST_VARIANCE)
        others = (len(nearness) - 1) / (nearness.sum(0) - nearness)
        chance = np.array([[cloud.chance] for cloud in self._clouds])
        others = np.minimum(others, np.sqrt(_FAR * others))
        ratios = distances / np.maximum(_SHARE_OF_OTHERS * others, _TIMES_CHANCE * chance)
        return np.maximum(ratios, self._overreach) if self._overreach > 1 else ratios


def widths_for(classes: Sequence[Sequence[Profile]], step: float) -> np.ndarray:
    finest = max(step, *(min(example.step for example in own) for own in classes))
    return finest * RUNG ** np.arange(_WIDTHS)


def _variation(examples: Sequence[Profile], widths: np.ndarray, area: float) -> Variation:
    wholes = [example._replace(values=example.values.mean(0, keepdims=True)) for example in examples]

    def seen(zoom: float = 1.0, blur: float = 0.0) -> np.ndarray:
        return np.vstack([whole.at(widths * zoom, blur * widths[0]) for whole in wholes])

    means, count = seen(), len(examples)
    changes = np.vstack(
        [
            (means - means.mean(0)) * np.sqrt(_SPREAD / max(count - 1, 1)),
            (seen(blur=_FOCUS) - means) / np.sqrt(count),
            (seen(zoom=_ZOOM) - means) / np.sqrt(count),
        ]
    )
    # The variance of a mean falls with its area, and both the example and the image have their own.
    parts = np.vstack(
        [
            (example.at(widths) - mean) * np.sqrt((1 + example.area / area) / math.perm(len(example.values), 2) / count)
            for example, mean in zip(examples, means, strict=True)
        ]
    )
    centres = np.array([seen(blur=blur) for blur in _DEFOCUS])
    middle = centres.mean(1, keepdims=True)
    centres = middle + np.sqrt(1 - _SPREAD) * (centres - middle)
    return Variation(np.vstack(centres), changes.T @ changes + parts.T @ parts, parts.T @ parts, len(parts))
