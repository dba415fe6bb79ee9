"""Cross-correlation of windows, which rescues the places where the coarser levels led the flow astray.

Those levels fail when a still background, such as uneven light, outshines the blurred tracer.
"""

import numpy as np
from jaxtyping import Array
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from jaxtex.flow.fitting.linear import solve
from jaxtex.flow.frames.matching import Match, fine_detail, match
from jaxtex.flow.frames.pyramid import Level
from jaxtex.flow.modes import Prior

_REACH = 11  # an eighth of the largest frame on the coarsest canvas
_WINDOW, _STEP = 32, 8
_TAPER = np.outer(*[np.hanning(_WINDOW + 2)[1:-1]] * 2).astype(np.float32)
_CONVINCING, _MARGIN, _SOUND = 0.45, 0.15, 0.7  # correlations
_AGREEMENT = 3  # pixels from the median of the neighbouring shifts
_ITERATIONS = 30


def rescue(level: Level, matched: Match, prior: Prior) -> Array | None:
    """Bend the flow towards whole-pixel shifts, wherever they match much better. None if they do so nowhere."""
    first, second = _windows(fine_detail(matched))
    weight = _windows(np.asarray(matched.overlap)) * _TAPER**2
    sums = (np.einsum("...ij,...ij->...", weight, term) for term in (first * second, first**2, second**2, weight > 0))
    present = _score(*sums)
    support = _windows(np.asarray(level.support))
    doubtful = (present < _SOUND) & (support[..., _WINDOW // 2, _WINDOW // 2] > 0).all(0)
    if not doubtful.any():
        return None

    still = _windows(fine_detail(match(level, 0 * np.asarray(matched.modes))))
    best, shifts = np.zeros_like(present), np.array(matched.flow)[:, _STEP // 2 :: _STEP, _STEP // 2 :: _STEP]
    best[doubtful], shifts[:, doubtful] = _best_shifts(still[:, doubtful], support[:, doubtful] * _TAPER)
    agreed = abs(shifts - ndimage.median_filter(shifts, (1, 3, 3))).max(0) <= _AGREEMENT
    better = agreed & (best > np.maximum(_CONVINCING, present + _MARGIN))
    if not better.any():
        return None

    def on_pixels(cells: np.ndarray) -> np.ndarray:
        nearest = [
            np.minimum(np.arange(side) // _STEP, count - 1)
            for side, count in zip(level.shape, better.shape, strict=True)
        ]
        return cells[..., nearest[0][:, None], nearest[1]].astype(np.float32)

    # Elsewhere the flow stays where it matches, and follows its neighbours where it does not.
    trust = on_pixels(np.where(better | (present > _CONVINCING), 1, 0.01))
    force = on_pixels(better) * (on_pixels(shifts) - np.asarray(matched.flow))
    curvature = np.stack([trust, 0 * trust, trust])
    step, _ = solve(level, curvature, force, matched.modes, prior._replace(smoothing=_STEP / 2), _ITERATIONS)
    return matched.modes + step


def _windows(values: np.ndarray) -> np.ndarray:
    """A window around the middle of each cell of the last two axes."""
    padded = np.pad(values, [(0, 0)] * (values.ndim - 2) + [(_WINDOW // 2, _WINDOW // 2 - 1)] * 2)
    return sliding_window_view(padded, _TAPER.shape, (-2, -1))[..., _STEP // 2 :: _STEP, _STEP // 2 :: _STEP, :, :]


def _best_shifts(frames: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The highest score of each pair of windows `(2, window, y, x)`, and the (u, v) that gives it."""
    lags = np.arange(-_REACH, _REACH + 1)
    spectra = [fft.rfft2(weights * frames**power) for power in range(3)]
    sums = [
        fft.irfft2(spectra[first][0].conj() * spectra[second][1])[:, lags[:, None], lags]
        for first, second in ((1, 1), (2, 0), (0, 2), (0, 0))
    ]
    scores = _score(*sums).reshape(len(frames[0]), -1)
    rows, columns = np.divmod(scores.argmax(1), len(lags))
    return scores.max(1), np.stack([lags[columns], lags[rows]])


def _score(shared: np.ndarray, first: np.ndarray, second: np.ndarray, area: np.ndarray) -> np.ndarray:
    """A correlation, discounted where little of the window is seen."""
    seen = np.clip(area / (0.4 * np.sum(_TAPER**2)), 0, 1)
    return shared * np.sqrt(seen / (abs(first * second) + 1e-6))
