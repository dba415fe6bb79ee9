"""Means, covariances and their standard errors at each pixel, from one field at a time."""

from math import comb

import numpy as np
from scipy import fft

# The powers of u and of v that are summed. The errors of covariances take those up to the fourth.
_POWERS = ((1, 0), (0, 1), (2, 0), (1, 1), (0, 2), (3, 0), (2, 1), (1, 2), (0, 3), (4, 0), (2, 2), (0, 4))
_PROBES_A_SIDE, _LONGEST_RECORD = 12, 4096  # the series from which the correlation in time is read


class Moments:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self.count = np.zeros(shape, np.int32)
        self._origin = np.zeros((2, *shape))  # each pixel's first valid vector; sums about it lose no digits
        self._sums: dict[tuple[int, ...], np.ndarray] = {powers: np.zeros(shape) for powers in _POWERS}
        self._probes = np.ix_(
            *(np.unique(np.linspace(0, side, 2 * _PROBES_A_SIDE + 1)[1::2].astype(int)) for side in shape)
        )
        self._record: list[np.ndarray] = []

    def add(self, flow: np.ndarray, valid: np.ndarray) -> None:
        np.copyto(self._origin, flow, where=valid & (self.count == 0))
        u, v = np.where(valid, flow - self._origin, 0)
        self.count += valid
        terms = {(1, 0): u, (0, 1): v, (2, 0): u * u, (1, 1): u * v, (0, 2): v * v}
        for (i, j), total in self._sums.items():
            square = (2, 0) if i >= 2 else (0, 2)
            total += terms[i, j] if (i, j) in terms else terms[square] * terms[i - square[0], j - square[1]]
        if len(self._record) < _LONGEST_RECORD:
            self._record.append(np.where(valid[self._probes], flow[:, self._probes[0], self._probes[1]], np.nan))

    def fields(self) -> tuple[dict[str, np.ndarray], float]:
        """The statistics, with NaN where too few vectors were valid, and the correlation time in pairs."""
        record = np.array(self._record, float).reshape(len(self._record), -1)
        time, time_of_squares = _correlation_time(record), _correlation_time(_centred(record) ** 2)
        count = np.where(self.count > 1, self.count, np.nan)
        mean = self._mean()
        u, v = np.where(self.count > 0, self._origin + mean, np.nan)
        uu, vv, uv, uuuu, vvvv, uuvv = (
            self._central(*powers, mean) / count for powers in ((2, 0), (0, 2), (1, 1), (4, 0), (0, 4), (2, 2))
        )
        uu, vv, unbiased = uu.clip(0), vv.clip(0), count / (count - 1)

        def error(fourth: np.ndarray, square: np.ndarray, variances: np.ndarray) -> np.ndarray:
            """Of a sample covariance. The second term is all that is left of it in a very short run."""
            return unbiased * np.sqrt(time_of_squares * ((fourth - square).clip(0) + variances / (count - 1)) / count)

        return {
            **{"u": u, "v": v, "uu": unbiased * uu, "vv": unbiased * vv, "uv": unbiased * uv},
            "kinetic_energy": unbiased * (uu + vv) / 2,
            "u_se": np.sqrt(time * unbiased * uu / count),
            "v_se": np.sqrt(time * unbiased * vv / count),
            "uu_se": error(uuuu, uu**2, 2 * uu**2),
            "vv_se": error(vvvv, vv**2, 2 * vv**2),
            "uv_se": error(uuvv, uv**2, uu * vv + uv**2),
            "kinetic_energy_se": error(uuuu + 2 * uuvv + vvvv, (uu + vv) ** 2, 2 * (uu**2 + 2 * uv**2 + vv**2)) / 2,
        }, time

    def _mean(self) -> np.ndarray:
        return np.stack([self._sums[1, 0], self._sums[0, 1]]) / np.maximum(self.count, 1)

    def _central(self, i: int, j: int, mean: np.ndarray) -> np.ndarray:
        """Σ (u − ū)^i (v − v̄)^j, by the binomial theorem."""
        sums: dict[tuple[int, ...], np.ndarray] = {(0, 0): self.count} | self._sums
        terms = (
            comb(i, a) * comb(j, b) * sums[a, b] * (-mean[0]) ** (i - a) * (-mean[1]) ** (j - b)
            for a, b in np.ndindex(i + 1, j + 1)
        )
        return sum(terms, np.zeros(self.count.shape))


def _centred(record: np.ndarray) -> np.ndarray:
    return record - np.nansum(record, 0) / np.maximum(np.isfinite(record).sum(0), 1)


def _correlation_time(record: np.ndarray) -> float:
    """1 + 2 Σ ρ(lag) over all the series `(time, probe)`: how many pairs count as one. 1 within chance."""
    length = len(record)
    series = np.nan_to_num(_centred(record))
    series /= np.sqrt(np.mean(series**2, 0)) + 1e-300
    covariance = fft.irfft((abs(fft.rfft(series, 2 * length, axis=0)) ** 2).sum(1))[:length]
    if length < 2 or not covariance[1] > 2 * covariance[0] / np.sqrt(length):
        return 1.0
    lags = np.argmax(np.append(covariance, 0) <= 0)
    # Taking out the sample mean lowers the correlation at every lag, by about the time over the length.
    time = (2 * covariance[:lags].sum() / covariance[0] - 1) / max(1 - lags / length, 0.5) ** 2
    return float(min(time, length))
