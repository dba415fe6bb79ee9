"""The energy spectrum of a field of vectors."""

import numpy as np
import xarray as xr
from scipy import fft, ndimage

from jaxtex.flow.dataset import pixel_positions

SMALLEST_SIDE = 4

_FADE = 0.05  # of the shorter side, over which the window falls to 0 beside a gap
_NO_SAY = 1e-12
_RINGS = 40  # at most


class Rings:
    """The wave numbers of one grid, gathered into rings. `k` is in radians a pixel."""

    def __init__(self, result: xr.Dataset) -> None:
        positions = pixel_positions(result)
        steps = [abs(np.diff(along).mean()) for along in positions]
        along_y = 2 * np.pi * np.fft.fftfreq(len(positions[0]), steps[0])
        along_x = 2 * np.pi * np.fft.rfftfreq(len(positions[1]), steps[1])
        radius = np.hypot(along_y[:, None], along_x).ravel()
        # A ring narrower than the grid of wave vectors would hold some directions and lack others.
        spacing, highest = max(along_y[1], along_x[1]), np.pi / max(steps)
        edges = spacing * (np.unique(np.geomspace(1, highest / spacing + 0.5, _RINGS + 1).round()) - 0.5)
        self._count = len(edges) + 1
        self._ring = np.digitize(radius, edges)
        self._weight = np.tile(1.0 + (along_x > 0), len(along_y))  # a mode off the first column stands for two
        count = self._sums(1.0)
        self._kept = count > 0
        self.k = self._sums(radius)[self._kept] / count[self._kept]
        self._density = 2 * np.pi * self.k / (count[self._kept] * along_y[1] * along_x[1])

    def _sums(self, values: np.ndarray | float) -> np.ndarray:
        return np.bincount(self._ring, self._weight * values, self._count)[1:-1]

    def spectrum(self, flow: np.ndarray, say: np.ndarray) -> np.ndarray:
        """E(k) of `(2, y, x)`, whose integral is half the variance of the vectors that have a `say`."""
        # The window fades out towards borders and gaps, whose edges would spread energy over all k.
        window = say * np.outer(*(np.hanning(side + 2)[1:-1] for side in say.shape)).astype(np.float32)
        flow = flow - np.sum(flow * window, (1, 2), float, keepdims=True) / window.sum(dtype=float)
        power = (abs(fft.rfft2(window * flow)) ** 2).sum(0) / (2 * window.size * np.sum(window**2, dtype=float))
        return self._density * self._sums(power.ravel())[self._kept]


class RunSpectra:
    """The mean spectrum of the fields so far, and that of their departures from the mean flow.

    That mean weighs each field by its say. The plain mean of the valid vectors has a step at the edge of every gap.
    """

    def __init__(self, grid: xr.Dataset) -> None:
        self._rings, shape = Rings(grid), tuple(map(len, pixel_positions(grid)))
        self.k, self._mean = self._rings.k, np.zeros((2, *shape))
        self._says, self._squared_says = np.zeros((2, *shape))
        self._energies, self._areas = np.zeros((2, len(self.k))), np.zeros((2, 1))

    def add(self, flow: np.ndarray, valid: np.ndarray) -> None:
        flow, say = _with_say(flow, valid)
        change = flow - self._mean
        # The mean has an error of its own, which adds to the variance of a departure from it.
        departure = change * self._says / np.sqrt(self._says**2 + self._squared_says + _NO_SAY**2)
        for row, (field, own) in enumerate(((flow, say), (departure, say * np.minimum(self._says, 1)))):
            if own.max() > _NO_SAY:  # a field counts by its area, so that a few stray vectors add next to nothing
                self._energies[row] += own.mean() * self._rings.spectrum(field, own)
                self._areas[row] += own.mean()
        self._says += say
        self._squared_says += say * say
        self._mean += change * say / np.maximum(self._says, _NO_SAY)

    def means(self) -> np.ndarray:
        """Of the whole flow and of the fluctuations; NaN where no field had a say."""
        return self._energies / np.where(self._areas > 0, self._areas, np.nan)


def energy_spectrum(pair: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """k in radians a pixel, and E(k), of one pair. Both are empty if no vector is valid."""
    rings, (flow, say) = Rings(pair), _with_say(np.stack([pair.u, pair.v]), pair.valid.values.astype(bool))
    return (rings.k, rings.spectrum(flow, say)) if say.max() > _NO_SAY else (np.empty(0), np.empty(0))


def _with_say(flow: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flow with no NaN, and a weight that rises smoothly from 0 in the gaps to 1."""
    gaps = ndimage.maximum_filter(ndimage.minimum_filter(~valid, 3), 3)
    say = np.full(valid.shape, valid.any(), np.float32)
    if gaps.any() and valid.any():
        say *= 1 - np.exp(-((ndimage.distance_transform_edt(~gaps) / (_FADE * min(valid.shape))) ** 4))
    if valid.any() and (~valid & ~gaps).any():  # a lone invalid vector takes its neighbour's value
        rows, columns = ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True)
        flow = flow[:, rows, columns]
    return np.where(say > 0, flow, 0), say
