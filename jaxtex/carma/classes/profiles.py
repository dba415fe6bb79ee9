"""What a texture looks like through Gaussian blurs of growing width, and how near an image is to its examples.

Blurs compose: an image of any step gives the same derivatives at one width on the ground, provided that its pixels are
no wider. Each measure is the mean of a quantity that ignores the local brightness and contrast, so it can be averaged
over an image, a tile or a window alike.

Each example stands for a cloud of images around it. The cloud's covariance sums four causes: the spread between the
examples of its class, the chance of which part was photographed, the focus, and an error in the step.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, ndimage, sparse
from scipy.interpolate import CubicSpline

MEASURES = 11
PATCHINESS = 9  # the one measure that sees far beyond its width
RUNG = 2**0.5  # the ratio of one width to the last; the first is one pixel

_WIDTHS_IN_A_SIDE = 5  # a wider blur would see little but the borders
_SAMPLES_IN_A_WIDTH = 1.3  # beyond that frequency a blur leaves under 1% of a second derivative
_NO_CONTRAST = 1e-7  # of the mean energy
_NEAR, _FAR = 1.5, 5  # in widths: the contrast of one feature, and that of its surroundings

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
_DISTANT = 2.5  # beyond this, the others' distance counts by its root, or unlike classes would accept all between them


class Profile(NamedTuple):
    """The measures of the cells of one image. Lengths are on the ground."""

    values: np.ndarray  # (cell, width, measure)
    step: float  # the first width
    area: float  # of the image
    aperture: bool

    @property
    def widest(self) -> float:
        return self.step * RUNG ** (self.values.shape[1] - 1)

    def at(self, widths: np.ndarray, blur: float = 0.0) -> np.ndarray:
        """Over (cell, feature), at any widths, had the optics added a Gaussian blur with the standard deviation `blur`.

        The contrast at each width is taken over that at the width before, so the first width has one feature fewer.
        """
        seen = np.clip(np.hypot(widths, blur), self.step, self.widest)
        values = _spline(self.values.shape[1])(np.log(seen / self.step) / np.log(RUNG)) @ self.values
        values[..., :2] += np.log(widths / seen)[:, None] * [2, -1]  # derivatives are scaled by the width asked for
        values[..., 0] = np.diff(values[..., 0], prepend=0)
        return values.reshape(len(values), -1)[:, 1:]


def profile(
    image: np.ndarray,
    steps: tuple[float, float],
    aperture: bool,
    cells: tuple[int, int] = (1, 1),
    widest: float = np.inf,
) -> Profile:
    """The widths end once they pass `widest`, or near the size of the image."""
    step, sides = max(steps), np.multiply(image.shape, steps)
    rungs = np.log([min(sides) / _WIDTHS_IN_A_SIDE / step, widest * RUNG / step]).min() / np.log(RUNG)
    spectrum = fft.dctn(image.astype(np.float32))
    values = []
    for rung in range(max(int(rungs), 1) + 1):
        widths = RUNG**rung * step / np.array(steps)
        shape = [_samples(side, width) for side, width in zip(image.shape, widths, strict=True)]
        rows, columns = map(averaging, shape, cells)
        derivatives = _derivatives(spectrum, widths, shape, aperture)
        maps = _measures(derivatives, widths * shape / image.shape)
        values.append([(columns @ (rows @ each).T).T.ravel() for each in maps])
    return Profile(np.transpose(values, (2, 0, 1)), step, float(sides.prod()), aperture)


def _measures(derivatives: list[np.ndarray], widths: np.ndarray) -> Iterator[np.ndarray]:
    """From the scaled derivatives at one width. They come singly, to spare the memory of a large scene."""
    y, x, yy, xx, xy = derivatives
    slope, bend = (
        energy + np.float32(_NO_CONTRAST * energy.mean() + np.finfo(np.float32).tiny)
        for energy in (x**2 + y**2, 2 * (xx**2 + yy**2) + 4 * xy**2)
    )
    contrast, size = np.log(bend) / 2, np.sqrt(bend)
    yield contrast  # from width to width, this traces the spectrum
    yield np.log(slope) / 2 - contrast  # edges against spots and lines
    blob, upright, oblique = (xx + yy) / size, (xx - yy) / size, 2 * xy / size
    yield blob  # dark spots against bright ones
    yield blob**2  # spots against saddles
    cosine, sine = (x**2 - y**2) / slope, 2 * x * y / slope
    yield from (cosine, sine)  # the direction of stripes
    yield from (upright**2 - oblique**2, 2 * upright * oblique)  # the direction of a grid
    yield upright * cosine + oblique * sine  # whether edges are sharper on their dark side or their bright side
    near = ndimage.gaussian_filter(contrast, _NEAR * widths, truncate=2.5)
    yield np.abs(near - ndimage.gaussian_filter(near, _FAR * widths, truncate=2.5))  # patchy against even contrast
    yield blob * (contrast - near)  # whether the strongest spots are dark or bright


def _derivatives(spectrum: np.ndarray, widths: np.ndarray, shape: list[int], aperture: bool) -> list[np.ndarray]:
    """Along y, x, yy, xx and xy, on a grid of `shape`, with mirrored borders. An aperture is part of the blur."""

    def along(axis: int, values: np.ndarray, order: int) -> np.ndarray:
        frequencies = np.pi * np.arange(shape[axis]) / spectrum.shape[axis]
        gain = np.exp(-(widths[axis] ** 2 - aperture / 12) * frequencies**2 / 2) * (widths[axis] * frequencies) ** order
        gain *= (-1 if order else 1) * shape[axis] / spectrum.shape[axis]
        values = values * np.expand_dims(gain, 1 - axis).astype(np.float32)
        return fft.idst(np.roll(values, -1, axis), axis=axis) if order == 1 else fft.idct(values, axis=axis)

    down = [along(0, spectrum[: shape[0], : shape[1]], order) for order in range(3)]
    return [along(1, down[y], x) for y, x in ((1, 0), (0, 1), (2, 0), (0, 2), (1, 1))]


def _samples(side: int, width: float) -> int:
    return min(side, fft.next_fast_len(int(side * _SAMPLES_IN_A_WIDTH / width) + 1, real=True))


@lru_cache(256)
def averaging(samples: int, cells: int) -> sparse.csr_array:
    """The share of each cell that each sample covers, where both tile one length."""
    edges = np.union1d(np.arange(samples + 1) * cells, np.arange(cells + 1) * samples)
    shares = (np.diff(edges) / samples).astype(np.float32)
    return sparse.csr_array((shares, (edges[:-1] // samples, edges[:-1] // cells)), (cells, samples))


@cache
def _spline(count: int) -> CubicSpline:
    return CubicSpline(np.arange(count), np.eye(count))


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
        others = np.minimum(others, np.sqrt(_DISTANT * others))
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
