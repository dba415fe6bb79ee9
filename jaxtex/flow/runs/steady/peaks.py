"""The start of an ensemble's fit, from correlations that are summed over its pairs, and the check of its end."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from jaxtex.flow.frames.filters import CELL, on_pixels
from jaxtex.flow.modes import Prior
from jaxtex.flow.runs.steady.fitting import Quadratic, fitted

_WIDEST, _NARROWEST = 256, 16  # pixels a side of a correlation window
_CLEAR_PEAK = 6.0  # times the median height of a correlation, which is 4 standard deviations of its noise
_STRAY = 2.0  # pixels by which a window may differ from its neighbours, beyond twice their own scatter
_WIDTHS = (6, 9, 13, 20, 30)  # pixels over which a match is judged; the fewer the particles, the wider
_SIGNIFICANT, _TYPICAL = 4.0, 7.0  # standard deviations of a chance match
# Each window takes the best of many shifts, which earns unrelated frames up to this score for each pixel of the width.
_SOUGHT = 0.25
_STRONG = 0.4  # a correlation that no such search reaches
_LEAST_MATCHED = 1 / 6  # of the frame; with less, the pairs count as unmatched
_FRINGE = 0.2  # of the best match nearby; below it a window only reaches the tracer from outside


def window_sides(shape: tuple[int, ...]) -> list[int]:
    """From half the shorter side, which reaches an eighth of it with ease, downwards."""
    widest = int(np.clip(2 ** round(np.log2(min(shape) / 2)), 2 * _NARROWEST, _WIDEST))
    return [side for side in (widest >> halvings for halvings in range(5)) if side >= _NARROWEST]


def towards_the_peaks(spectra: np.ndarray, flow: np.ndarray, hurst: float) -> np.ndarray:
    """`flow`, bent by the shift at which each window correlates best."""
    step = spectra.shape[2] // 2
    shifts, clear = _peaks(fft.fftshift(fft.irfft2(spectra), (2, 3)))
    cells = np.ix_(*((np.arange(side) + step // 2) // step for side in flow.shape[1:]))
    middles = np.ix_(
        *(np.minimum(step * np.arange(n), side - 1) for n, side in zip(clear.shape, flow.shape[1:], strict=True))
    )
    found = np.ma.masked_array(shifts + flow[(slice(None), *middles)], np.stack([~clear, ~clear]))
    padded = np.pad(found.filled(np.nan), [(0, 0), (1, 1), (1, 1)], constant_values=np.nan)
    around = np.ma.masked_invalid(sliding_window_view(padded, (3, 3), (1, 2)).reshape(*found.shape, 9))
    median = np.ma.median(around, -1)
    scatter = np.ma.median(abs(around - median[..., None]), -1)
    trusted = (abs(found - median) <= _STRAY + 2 * scatter).filled(False).all(0)
    if not trusted.any():
        return flow
    # The other windows take the nearest trusted vector, faintly, so that no gap is bridged by a wild swing.
    nearest = ndimage.distance_transform_edt(~trusted, return_distances=False, return_indices=True)
    targets = np.asarray(found)[:, nearest[0], nearest[1]]
    places = np.indices(flow.shape[1:], np.float32) / step
    target = np.stack([ndimage.map_coordinates(part, places, order=1, mode="nearest") for part in targets])
    weight = np.where(trusted, 1, 0.01)[cells].astype(np.float32)
    term = Quadratic(np.stack([weight, 0 * weight, weight]), weight * (target - flow))
    return fitted(term, flow, Prior(step / 2, hurst, False))


def _peaks(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (u, v) of the highest point of each plane, between the pixels, and whether it stands clear."""
    side = planes.shape[-1]
    flat = planes.reshape(*planes.shape[:2], -1)
    best, height = flat.argmax(-1), flat.max(-1)
    shifts = []
    for stride, whole in ((1, best % side), (side, best // side)):
        before, after = (
            np.take_along_axis(flat, (best + way)[..., None] % side**2, -1)[..., 0] for way in (-stride, stride)
        )
        shifts.append(whole - side // 2 + (after - before) / (2 * (2 * height - before - after) + 1e-20))
    return np.stack(shifts), height > _CLEAR_PEAK * np.median(abs(flat), -1) + 1e-6 * height.max()


def supported(cells: np.ndarray) -> tuple[np.ndarray, bool]:
    """Where the frames match beyond chance, for each pixel, and whether they do over enough of the frame."""
    seen = cells[2] > 0
    for width in _WIDTHS:
        match, energy, area = ndimage.gaussian_filter(cells[:3], width / CELL, mode="constant", axes=(1, 2))
        # The squares of a Gaussian's weights are a narrower Gaussian, over 4π times its variance.
        chance = ndimage.gaussian_filter(cells[3], width / CELL / np.sqrt(2), mode="constant") / (
            4 * np.pi * (width / CELL) ** 2
        )
        score = match / np.sqrt(chance + 1e-30) - _SOUGHT * width * (match < _STRONG * energy)
        if not seen.any() or np.percentile(score[seen], 67) > _TYPICAL:
            break
    density = np.where(seen, match / (area + 1e-20), 0)
    valid = seen & (score > _SIGNIFICANT) & (density > _FRINGE * ndimage.maximum_filter(density, 4 * width // CELL + 1))
    return on_pixels(valid), bool(valid.sum() > _LEAST_MATCHED * seen.sum())
