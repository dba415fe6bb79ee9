"""Which bands an analysis may use, and where its patches lie. All of it is known before the pixels are."""

import math
from typing import NamedTuple

from jaxtex.errors import InputError
from jaxtex.multifractal.amplitude.filtering.passbands import Passband, field_shape, ladder
from jaxtex.multifractal.fields.layout import Layout
from jaxtex.wavelets import FilterBank, filter_bank

FEWEST_CELLS = 100  # that give an estimate
_CELLS_WORTH_A_SCALE, _MOST_SCALES = 400, 5  # each scale adds to the compilation
_NARROWEST = 1.999  # six taps make no narrower filter
FEWEST_FOR_SLOPE = 3  # cells along a side


class Plan(NamedTuple):
    """Hashable, so static under `jit`."""

    shape: tuple[int, int]  # of an image or a patch
    bank: FilterBank
    candidates: tuple[tuple[Passband, ...], ...]  # at each of two or more successive scales
    fixed: int | None  # the place in `candidates` of the band that the caller chose

    @property
    def scales(self) -> list[int]:
        return [bands[0].scale for bands in self.candidates]

    def field_shape(self, scale: int) -> tuple[int, int]:
        return field_shape(self.shape, self.bank, scale)

    def cells(self) -> list[int]:
        return [math.prod(self.field_shape(scale)) for scale in self.scales]


def _offers(shape: tuple[int, int], bank: FilterBank, scale: int, cells: int) -> bool:
    sides = field_shape(shape, bank, scale)
    return min(sides) >= FEWEST_FOR_SLOPE and math.prod(sides) >= cells


def check_band(shape: tuple[int, int], wavelet: str, wavelengths: tuple[float, float]) -> None:
    band, bank = Passband(*wavelengths), filter_bank(wavelet)
    if band.long < _NARROWEST * band.short:
        raise InputError(
            f"The band of wavelengths must span an octave or more, such as ({band.short:g}, {2 * band.short:g})."
        )
    scale = band.scale
    while not _offers(shape, bank, scale, FEWEST_CELLS):
        scale -= 1
    if scale < band.scale:
        raise InputError(
            f"Wavelengths from {band.short:g} pixels are too long for {shape[0]} × {shape[1]} pixels. "
            f"Start the band below {2 ** (scale + 1)}, or use larger patches."
        )


def plan_for(layout: Layout) -> Plan:
    bank = filter_bank(layout.wavelet)
    last = 2
    while last < _MOST_SCALES and _offers(layout.shape, bank, last + 1, _CELLS_WORTH_A_SCALE * (last > 2)):
        last += 1
    if layout.wavelengths is None and not layout.given:
        return Plan(layout.shape, bank, tuple(ladder(scale) for scale in range(1, last + 1)), None)
    band = Passband(*layout.wavelengths) if layout.wavelengths else ladder(layout.first_scale)[0]
    wanted = layout.last_scale if layout.given else last
    last = band.scale
    while last < max(wanted, band.scale + 2 - layout.given) and _offers(layout.shape, bank, last + 1, 0):
        last += 1
    # The slope c1 needs two scales, so the coarsest band borrows a finer one.
    steps = range(min(last - 1 - band.scale, 0), max(last - band.scale, 0) + 1)
    octaves = tuple((Passband(band.short * 2.0**step, band.long * 2.0**step),) for step in steps)
    return Plan(layout.shape, bank, octaves, steps.index(0))
