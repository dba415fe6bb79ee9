"""The energy spectrum of a field of vectors."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import fft, ndimage

from jaxtex.flow.dataset import pixel_positions

SMALLEST_SIDE = 4

_RINGS = 40


class Rings:
    """The wave numbers of one grid, gathered into rings. `k` is in radians a pixel."""

    def __init__(self, result: xr.Dataset) -> None:
        positions = pixel_positions(result)
        steps = [abs(np.diff(along).mean()) for along in positions]
        along_y = 2 * np.pi * np.fft.fftfreq(len(positions[0]), steps[0])
        along_x = 2 * np.pi * np.fft.rfftfreq(len(positions[1]), steps[1])
        radius = np.hypot(along_y[:, None], along_x).ravel()
        edges = np.geomspace(0.99 * max(along_y[1], along_x[1]), np.pi / max(steps), _RINGS + 1)
        self._ring = np.digitize(radius, edges)
        self._weight = np.tile(1.0 + (along_x > 0), len(along_y))  # a mode off the first column stands for two
        count = self._sums(1.0)
        self._kept = count > 0
        self.k = self._sums(radius)[self._kept] / count[self._kept]
        self._density = 2 * np.pi * self.k / (count[self._kept] * along_y[1] * along_x[1])

    def _sums(self, values: np.ndarray | float) -> np.ndarray:
        return np.bincount(self._ring, self._weight * values, _RINGS + 2)[1:-1]

    def spectra(self, flows: Sequence[np.ndarray], valid: np.ndarray) -> list[np.ndarray]:
        """E(k) of each `(2, y, x)`, whose integral is half the variance of its valid vectors. Empty without any."""
        # The window fades out towards borders and gaps, whose edges would spread energy over all k.
        window = np.outer(*(np.hanning(side + 2)[1:-1] for side in valid.shape)).astype(np.float32)
        gaps = ndimage.maximum_filter(ndimage.minimum_filter(~valid, 3), 3)
        if gaps.any() and not gaps.all():
            window *= 1 - np.exp(-((ndimage.distance_transform_edt(~gaps) / (0.05 * min(valid.shape))) ** 4))
        if not valid.any() or not window.any():
            return []
        if (~valid & ~gaps).any():  # a lone invalid vector takes its neighbour's value
            nearest = ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True)
            flows = [flow[:, nearest[0], nearest[1]] for flow in flows]
        return [self._spectrum(np.where(window > 0, flow, 0), window) for flow in flows]

    def _spectrum(self, flow: np.ndarray, window: np.ndarray) -> np.ndarray:
        flow = flow - np.sum(flow * window, (1, 2), float, keepdims=True) / window.sum(dtype=float)
        power = (abs(fft.rfft2(window * flow)) ** 2).sum(0) / (2 * window.size * np.sum(window**2, dtype=float))
        return self._density * self._sums(power.ravel())[self._kept]


def energy_spectrum(pair: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """k in radians a pixel, and E(k), of one pair. Both are empty if no vector is valid."""
    rings = Rings(pair)
    spectra = rings.spectra([np.stack([pair.u, pair.v])], pair.valid.values.astype(bool))
    return (rings.k, spectra[0]) if spectra else (np.empty(0), np.empty(0))
