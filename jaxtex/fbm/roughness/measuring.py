"""Drive the two compiled programs for a chunk of images, and name what they find."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxtex.data.devices import devices
from jaxtex.data.status import UNUSABLE, Status
from jaxtex.engine.programs import program
from jaxtex.fbm.roughness import rings
from jaxtex.fbm.roughness.kernel.bands import Request
from jaxtex.fbm.roughness.kernel.estimates import Estimates, fit_chunk
from jaxtex.fbm.roughness.kernel.posterior import ALIASED
from jaxtex.fbm.roughness.periodogram import Tiling
from jaxtex.fbm.roughness.reduction import Statistics, reduce_chunk, tile_for
from jaxtex.fbm.roughness.response import Instrument

PARAMETERS = ("hurst", "amplitude", "noise")

_LONGER_LAGS, _SIDES_PER_LAG = (2, 4, 8), 8  # the lags to try, and how many of each a side must hold
_SCATTERED = 0.9  # holes are scattered if under this share of the valid pixels have a valid neighbour on their right
_GOOD_ENOUGH, _CLEARLY_BETTER = 0.02, 0.75  # a doubt that needs no other lag, and the share of it that one must reach
_ALL_RINGS = 1000

_reduce = program("tiling")(reduce_chunk)
_fit = program()(fit_chunk)


@dataclass(frozen=True)
class Plan:
    """How every image of a job is measured."""

    given: np.ndarray  # H, amplitude, noise and blur, with NaN for each that is to be estimated
    psf: np.ndarray | None = None
    band: tuple[float, float] | None = None
    stretch: tuple[float, float] = (1.0, 1.0)  # that of the image's centre, which sets the number of rings
    describes_all: bool = False  # one law for every wavelength, as a prior needs, in place of the best band

    def tile(self, shape: tuple[int, ...]) -> tuple[int, int]:
        return tile_for(shape, self.band[1] if self.band else 0)

    def seen_rings(self, shape: tuple[int, ...]) -> int:
        return rings.seen_rings(self.tile(shape), self.stretch)

    def reduce(self, pixels: np.ndarray, stretches: np.ndarray, lag: int = 1) -> Statistics:
        shape = pixels.shape[1:]
        tiling = Tiling(self.tile(shape), 1 if lag == 1 else max(_LONGER_LAGS), devices()[0].platform != "cpu")
        edges = rings.ring_edges(self.seen_rings(shape), self.band)
        return _reduce(pixels, stretches, Instrument(edges, np.int32(lag), self.psf), tiling)

    @property
    def request(self) -> Request:
        first, end = (rings.nearest_edge(end) + 1 for end in self.band) if self.band else (0, _ALL_RINGS)
        search = self.band is None and not self.describes_all
        return Request(self.given, np.int32(first), np.int32(end), np.bool_(search), float(not self.describes_all))

    def fit(self, stats: Statistics) -> Estimates:
        """The result is on the host."""
        return jax.device_get(_fit(stats, self.request))

    def too_small(self, stats: Statistics) -> Estimates:
        """Blanks of the shapes that `fit` gives, for which nothing is compiled."""
        shapes = jax.eval_shape(_fit, stats, self.request)
        blank = jax.tree.map(lambda field: np.zeros(field.shape, field.dtype), shapes)
        return blank._replace(status=blank.status + Status.TOO_SMALL.value)

    def measure(self, pixels: np.ndarray, stretches: np.ndarray) -> tuple[Estimates, Statistics]:
        """Call it with float64 available. Scattered holes leak noise over the long waves, less so at a longer lag."""
        stats = self.reduce(pixels, stretches)
        best, trying = self.fit(stats), has_scattered_holes(pixels)
        for lag in _LONGER_LAGS:
            trying &= (best.status != Status.FLAT) & (_doubt(best) > _GOOD_ENOUGH)
            if not trying.any() or _SIDES_PER_LAG * lag > min(pixels.shape[1:]):
                break
            other_stats = self.reduce(pixels, stretches, lag)
            other = self.fit(other_stats)
            # It must be clearly better, or the choice would favour whichever error bar is small by chance.
            better = trying & (_doubt(other) < _CLEARLY_BETTER * _doubt(best))
            best, stats = _where(better, (other, other_stats), (best, stats))
        return best, stats


def has_scattered_holes(pixels: np.ndarray) -> np.ndarray:
    known = np.isfinite(pixels)
    if known.all():
        return np.zeros(len(pixels), bool)
    pairs = [np.count_nonzero(mask[:, 1:] & mask[:, :-1]) + np.count_nonzero(mask[1:] & mask[:-1]) for mask in known]
    return np.divide(pairs, 2) < _SCATTERED * np.array([np.count_nonzero(mask) for mask in known])


def _where(condition: np.ndarray, these: Any, others: Any) -> Any:
    return jax.tree.map(
        lambda this, other: np.where(condition, np.asarray(this).T, np.asarray(other).T).T, these, others
    )


def _doubt(found: Estimates) -> np.ndarray:
    """The larger of the error of H and the relative error of the amplitude."""
    with np.errstate(invalid="ignore"):
        doubt = np.maximum(found.fit.sd[:, 0], found.fit.sd[:, 1] / found.fit.mean[:, 1])
    return np.where((found.status & UNUSABLE.value == 0) & np.isfinite(doubt), doubt, np.inf)


def variables(found: Estimates, plan: Plan) -> dict[str, np.ndarray]:
    """In pixels, and with directions from the columns' axis towards that of the rows."""
    fit, stretch, usable = found.fit, found.stretch, found.status & UNUSABLE.value == 0
    values: dict[str, Any] = {}
    for column, name in enumerate((*PARAMETERS, "blur")):
        unit = found.stats.scale if name in ("amplitude", "noise") else 1
        values[name] = np.where(np.isnan(plan.given[column]), fit.mean[:, column] * unit, plan.given[column])
        values[f"{name}_sd"] = fit.sd[:, column] * unit
    inside, ratio = fit.weights > 0, np.sqrt((1 + stretch.size) / (1 - stretch.size))
    edges = rings.ring_edges(inside.shape[1], plan.band)
    values |= {
        "fractal_dimension": np.clip(3 - values["hurst"], 2, 3),
        "fractal_dimension_sd": values["hurst_sd"],
        "anisotropy": ratio,
        "anisotropy_sd": ratio * stretch.size_sd / (1 - stretch.size**2),
        "anisotropy_direction": np.degrees(stretch.direction),
        "anisotropy_direction_sd": np.degrees(stretch.direction_sd),
        "wavelength_short_pixels": edges[np.maximum(inside.argmax(1), rings.CORNER_RINGS) - 1],
        "wavelength_long_pixels": edges[inside.shape[1] - 1 - inside[:, ::-1].argmax(1)],
    }
    flags = {"aliased": (usable & (fit.rival == ALIASED)).astype(np.int8), "status": found.status.astype(np.int32)}
    return {name: np.where(usable, value, np.nan) for name, value in values.items()} | flags
