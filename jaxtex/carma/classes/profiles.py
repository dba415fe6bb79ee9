"""What a texture looks like through Gaussian blurs of growing width.

Blurs compose: an image of any step gives the same derivatives at one width on the ground, provided that its pixels are
no wider. Each measure is the mean of a quantity that ignores the local brightness and contrast, so it can be averaged
over an image, a tile or a window alike.
"""

from collections.abc import Iterator
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, sparse
from scipy.interpolate import CubicSpline

MEASURES = 11
PATCHINESS = 9  # the one measure that sees far beyond its width
RUNG = 2**0.5  # the ratio of one width to the last; the first is one pixel

_WIDTHS_IN_A_SIDE = 5  # a wider blur would see little but the borders
_SAMPLES_IN_A_WIDTH = 1.3  # beyond that frequency a blur leaves under 1% of a second derivative
_NO_CONTRAST = 1e-7  # of the mean energy
_NEAR, _FAR = 1.5, 5  # in widths: the contrast of one feature, and that of its surroundings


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
