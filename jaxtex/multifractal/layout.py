"""The options of an analysis, and the scales and frequencies that an image of a given shape offers."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxtex.data import arguments
from jaxtex.errors import InputError
from jaxtex.wavelets import filter_bank, leader_shapes

BAYESIAN_METHODS = ("auto", "hankel", "dft")
METHODS = (*BAYESIAN_METHODS, "regression")
SHORT_RANGE = 3  # the lag at which the covariance model changes form
_FEWEST_LEADERS = 4  # along a side; fewer have no frequency at or below π/2
# With fewer, r_j = 3 makes f a multiple of g at every scale in use, and the posterior of c2 has no mean.
_FEWEST_AT_FIRST_SCALE = 16
_MOST_INTEGRATION = 4.0
WHOLE_BAND = (2.0, 32.0)  # the wavelengths that "auto" sees, in pixels
_LONGEST_START = 8  # of a band, in pixels; for a longer one the resolution is halved
_FEWEST_PIXELS = 36**2  # that are left then


@dataclass(frozen=True)
class Layout:
    """Everything about an analysis that is known before the pixels are. Hashable, so static under `jit`."""

    shape: tuple[int, int]
    method: str
    first_scale: int
    last_scale: int
    wavelet: str
    integration: float = 0.0
    band: tuple[float, float] = WHOLE_BAND  # of "auto"

    @property
    def halvings(self) -> int:
        return max(math.floor(math.log2(2 * self.band[0] / _LONGEST_START)), 0)

    @property
    def scales(self) -> range:
        return range(self.first_scale, self.last_scale + 1)

    @property
    def slope_scales(self) -> range:
        """The scales of the regression for c1. A slope needs two, so a single scale borrows a neighbour."""
        if len(self.scales) > 1:
            return self.scales
        first = min(self.first_scale, usable_scale_count(self.shape, self.wavelet) - 1)
        return range(first, first + 2)

    def gain(self, scale: int) -> float:
        """What fractional integration multiplies the coefficients by."""
        return 2 ** (self.integration * (scale - 1))

    def leader_shape(self, scale: int) -> tuple[int, int]:
        return leader_shapes(self.shape, filter_bank(self.wavelet))[scale - 1]

    def correlation_range(self, scale: int) -> int:
        """The lag r_j beyond which log-leaders are modelled as uncorrelated."""
        return max(math.isqrt(math.prod(self.leader_shape(scale))) // 4, SHORT_RANGE)


def usable_scale_count(shape: tuple[int, int], wavelet: str) -> int:
    return sum(min(sides) >= _FEWEST_LEADERS for sides in leader_shapes(shape, filter_bank(wavelet)))


def smallest_side(wavelet: str) -> int:
    """The shortest image side that gives two usable scales and a posterior with a mean."""
    bank = filter_bank(wavelet)

    def side_for(leader_count: int, scale: int) -> int:
        side = leader_count + 2 + abs(bank.delay - bank.high_delay)
        for _ in range(scale):
            side = 2 * (side - 1) + len(bank.low)
        return side

    return max(side_for(_FEWEST_AT_FIRST_SCALE, 1), side_for(_FEWEST_LEADERS, 2))


def check_options(method: object, scales: object, wavelet: object, integrate: object = 0.0) -> tuple[int, int] | None:
    """Check what can be checked without an image, and return the scales as a pair."""
    arguments.one_of("method", method, METHODS)
    filter_bank(wavelet)
    if not 0 <= arguments.finite_number("integrate", integrate) <= _MOST_INTEGRATION:
        raise InputError(f"integrate must lie between 0 and {_MOST_INTEGRATION:g}, not {integrate}.")
    if scales is None:
        return None
    if np.ndim(scales) != 1 or np.size(scales) != 2:  # type: ignore[arg-type]
        raise InputError(f"scales must be the first and the last scale, such as (1, 3); got {scales!r}.")
    first, last = arguments.pair("scales", scales)
    if first > last:
        raise InputError(f"scales must run from fine to coarse; got ({first}, {last}).")
    if first == last and method == "regression":
        raise InputError("The regression needs at least two scales.")
    return first, last


def choose_layout(
    shape: tuple[int, int], method: str, scales: object, wavelet: str, integrate: float = 0.0, first: int = 1
) -> Layout:
    """`first` is the scale to start from when `scales` is None."""
    chosen = check_options(method, scales, wavelet, integrate)
    available = usable_scale_count(shape, wavelet)
    size = f"{shape[0]} × {shape[1]}"
    if min(shape) < smallest_side(wavelet):
        raise InputError(f"{size} pixels are too small: {wavelet} needs {smallest_side(wavelet)} along each side.")
    if chosen is None:
        chosen = (min(max(first, 1), available - 1), available)
    if chosen[1] > available:
        raise InputError(
            f"Scale {chosen[1]} is too coarse: {size} pixels have scales 1 to {available} with {wavelet}. "
            "End at a finer one."
        )
    band = WHOLE_BAND if scales is None else (2.0 ** chosen[0], 2.0 ** (chosen[1] + 1))
    layout = Layout(shape, method, *chosen, wavelet, float(integrate), band)
    if method != "regression" and math.prod(layout.leader_shape(chosen[0])) < _FEWEST_AT_FIRST_SCALE**2:
        raise InputError(f"At scale {chosen[0]}, {size} pixels have too few leaders. Start from a finer scale.")
    return layout


class Options(NamedTuple):
    """As the caller gave them."""

    method: str
    scales: object
    wavelet: str
    integrate: float
    wavelengths: object = None

    def fits(self, shape: tuple[int, int]) -> bool:
        check_options(*self[:4])
        return min(shape) >= smallest_side(self.wavelet)

    def layout(self, shape: tuple[int, int], first: int = 1) -> Layout:
        band = arguments.wavelength_band(self.wavelengths)
        layout = choose_layout(shape, self.method, self.scales, self.wavelet, self.integrate, first)
        if band is None:
            return layout
        if self.method != "auto":
            raise InputError(f"wavelengths needs the method auto; {self.method} takes scales, as it was published.")
        if self.scales is not None:
            raise InputError("scales and wavelengths both set the band. Give one of them.")
        short, long = band
        if long < 1.999 * short:
            raise InputError(
                f"The band of wavelengths must span an octave or more, such as ({short:g}, {2 * short:g})."
            )
        halvings = min(int(math.log(math.prod(shape) / _FEWEST_PIXELS, 4)), int(math.log2(min(shape) / 16)))
        if short >= (limit := _LONGEST_START * 2**halvings):
            raise InputError(
                f"Wavelengths from {short:g} pixels are too long for {shape[0]} × {shape[1]} pixels. "
                f"Start the band below {limit}, or use larger patches."
            )
        return replace(layout, band=band)


@lru_cache(maxsize=64)
def kept_frequencies(shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Signed row and column indices of the Fourier frequencies with 0 < |ω| ≤ π/2, in half of the plane."""
    height, width = shape
    rows, columns = np.mgrid[-(height // 4) : height // 4 + 1, : width // 4 + 1]
    # Whole numbers decide the frequencies that lie exactly on the circle.
    inside = (4 * rows * width) ** 2 + (4 * columns * height) ** 2 <= (height * width) ** 2
    kept = inside & ((columns > 0) | (rows > 0))
    # JAX remembers an int64 array that it met with float64 on, and then fails on it with float64 off.
    return rows[kept].astype(np.int32), columns[kept].astype(np.int32)
