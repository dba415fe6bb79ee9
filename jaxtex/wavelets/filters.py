"""Orthogonal filter pairs, and how their outputs line up."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pywt

from jaxtex.errors import InputError


@dataclass(frozen=True)
class FilterBank:
    """With h the scaling filter and d the delay:

        low[k] = Σ h[i] x[2(k − d) + i]        high[k] = Σ (−1)^i h[i] x[2(k + d) + 1 − i]

    The delay puts both outputs over pixels (2k, 2k + 1), so that a coefficient lies over its children. It is 0 for
    db1 to db4. Both filters are stored in the order of the pixels that they multiply.
    """

    low: tuple[float, ...]
    high: tuple[float, ...]
    delay: int

    @property
    def first_detail(self) -> int:
        """The first k at which neither filter touches the border."""
        return max(self.delay, self.high_delay)

    @property
    def high_delay(self) -> int:
        return len(self.low) // 2 - 1 - self.delay

    def output_length(self, length: int) -> int:
        return max((length - len(self.low)) // 2 + 1, 0)

    def detail_length(self, length: int) -> int:
        """How many k have both outputs clear of the border."""
        return max(self.output_length(length) - abs(self.delay - self.high_delay), 0)


def filter_bank(name: object) -> FilterBank:
    if not isinstance(name, str):
        raise InputError(f"wavelet must be the name of an orthogonal wavelet, such as 'db2'; got {name!r}.")
    return _named_filter_bank(name)


@cache
def _named_filter_bank(name: str) -> FilterBank:
    if name.lower() not in pywt.wavelist(kind="discrete") or not pywt.Wavelet(name).orthogonal:
        raise InputError(f"{name!r} is not an orthogonal wavelet of PyWavelets. Use haar, dbN, symN, coifN or dmey.")
    low = np.array(pywt.Wavelet(name).rec_lo)
    high = (low * (-1.0) ** np.arange(len(low)))[::-1]
    high -= high.mean()  # some tables are rounded, and would leak the image's mean into the details
    centre = np.average(np.arange(len(low)), weights=low**2)
    return FilterBank(tuple(low.tolist()), tuple(high.tolist()), delay=round(float(centre - 0.5) / 2))
