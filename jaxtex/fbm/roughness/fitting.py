"""Fit one image: choose between smooth and point sampling, widen the error bars by the misfit, and raise flags."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import chdtrc, expit

from jaxtex.fbm.roughness import likelihood
from jaxtex.fbm.roughness.quadrature import Posterior, summarise_posterior
from jaxtex.fbm.roughness.reduction import SMALLEST_SIDE, Statistics, statistics
from jaxtex.status import UNUSABLE, Status

PARAMETERS = ("hurst", "amplitude", "noise")
NONE_GIVEN = np.full(3, np.nan)

_ALIASING_EVIDENCE = 7.0  # in deviance. Noise resembles aliases, and is the commoner of the two
_ALIASED_LOG_ODDS = -1.0
_FIELD_EVIDENCE = 14.0  # in deviance, over white noise alone
_MISFIT_CHANCE = 1e-4
_LEAST_MISFIT = 0.05  # rms, as a share of the power. A large image would otherwise be flagged for a trifle
_FULL_SAY = 100  # a bin's count
_LARGEST_HURST_SD = 0.5
_LONGER_LAGS, _SIDES_PER_LAG = (2, 4, 8), 8
_GOOD_ENOUGH, _CLEARLY_BETTER = 0.02, 0.75


class Fit(NamedTuple):
    mean: np.ndarray  # in the order of `PARAMETERS`
    sd: np.ndarray
    aliased: bool
    status: int
    stats: Statistics | None = None  # its counts are divided by the overdispersion

    @property
    def doubt(self) -> float:
        """The larger of the error of H and the relative error of the amplitude."""
        return np.inf if self.status & UNUSABLE else max(self.sd[0], self.sd[1] / self.mean[1])

    def flags(self) -> dict[str, Any]:
        return {"aliased": np.int8(self.aliased), "status": np.int32(self.status)}

    def variables(self) -> dict[str, Any]:
        sds = {f"{name}_sd": sd for name, sd in zip(PARAMETERS, self.sd, strict=True)}
        return dict(zip(PARAMETERS, self.mean, strict=True)) | sds | self.flags()


def _unusable(status: int) -> Fit:
    return Fit(NONE_GIVEN, NONE_GIVEN, False, int(status))


def fit_image(image: np.ndarray, given: np.ndarray, psf: np.ndarray | None) -> Fit:
    """`given` has NaN for each parameter that is to be estimated. Call it with float64 available."""
    if min(image.shape) < SMALLEST_SIDE:
        return _unusable(Status.TOO_SMALL)
    fit = _fit_at_lag(image, given, psf, 1)
    if not np.isfinite(image).all():
        for lag in _LONGER_LAGS:
            if _SIDES_PER_LAG * lag > min(image.shape) or fit.status == Status.FLAT or fit.doubt <= _GOOD_ENOUGH:
                break
            other = _fit_at_lag(image, given, psf, lag)
            # It must be clearly better, or the choice would favour whichever error bar is small by chance.
            fit = other if other.doubt < _CLEARLY_BETTER * fit.doubt else fit
    return fit


def _fit_at_lag(image: np.ndarray, given: np.ndarray, psf: np.ndarray | None, lag: int) -> Fit:
    stats = statistics(image.astype(np.float64, copy=False), psf=psf, lag=lag)
    status = int(stats.status)
    if not status & UNUSABLE and image.dtype.kind == "f" and _only_rounding(image, float(stats.scale)):
        status = Status.FLAT
    if status & UNUSABLE:
        return _unusable(status)

    posterior, aliased = _best_sampling(stats, NONE_GIVEN)
    if (
        _misfits(posterior, stats)
        or float(_deviance_of_noise_alone(stats)) - posterior.deviances.sum() < _FIELD_EVIDENCE
    ):
        status |= Status.NO_POWER_LAW
    if not np.isnan(given).all():
        posterior, aliased = _best_sampling(stats, given)
        if _misfits(posterior, stats) and not status & Status.NO_POWER_LAW:
            status |= Status.POOR_FIT
    stats = stats._replace(counts=stats.counts / _dispersion(posterior))
    posterior = _summarise(stats, given, aliased)
    sd = _allowing_for(_summarise(stats, given, not aliased), posterior, rival_aliased=not aliased)
    status |= Status.AT_BOUND * bool(posterior.at_bound) | Status.NOT_IDENTIFIABLE * bool(sd[0] > _LARGEST_HURST_SD)
    return Fit(np.asarray(posterior.mean), sd, aliased, int(status), stats)


@jax.jit
def _deviance_of_noise_alone(stats: Statistics) -> jax.Array:
    return likelihood.deviances(likelihood.noise_alone(stats) ** 2 * stats.white, stats).sum()


def _only_rounding(image: np.ndarray, spread: float) -> bool:
    """A plane in float32 is textured in float64."""
    return spread <= np.finfo(image.dtype).eps * np.max(abs(image), where=np.isfinite(image), initial=0)


def _summarise(stats: Statistics, given: np.ndarray, aliased: bool) -> Posterior:
    return jax.device_get(summarise_posterior(stats, given, aliased))


def _best_sampling(stats: Statistics, given: np.ndarray) -> tuple[Posterior, bool]:
    smooth = _summarise(stats, given, False)
    if given[0] < likelihood.LOWEST_ALIASED_HURST:
        return smooth, False
    points = _summarise(stats, given, True)
    aliased = smooth.deviances.sum() - points.deviances.sum() > _ALIASING_EVIDENCE * _dispersion(points)
    return (points, True) if aliased else (smooth, False)


def _allowing_for(rival: Posterior, chosen: Posterior, rival_aliased: bool) -> np.ndarray:
    """Standard deviations that include the chance of the other sampling. To that of the noise it adds nothing: aliases
    that cannot be told from noise count as noise."""
    log_odds = (chosen.deviances.sum() - rival.deviances.sum()) / 2 + _ALIASED_LOG_ODDS * (1 if rival_aliased else -1)
    chance = expit(log_odds) * np.array([1, 1, 0])
    return np.hypot(chosen.sd, np.sqrt(chance) * (rival.mean - chosen.mean))


def _freedom(posterior: Posterior) -> int:
    return len(posterior.deviances) - int(np.count_nonzero(posterior.sd))


def _dispersion(posterior: Posterior) -> float:
    return max(1.0, float(posterior.deviances.sum()) / _freedom(posterior))


def _misfits(posterior: Posterior, stats: Statistics) -> bool:
    """Whether the misfit is both significant and large. Well-filled bins have an equal say in its size."""
    count = np.asarray(stats.counts)
    excess = np.average((posterior.deviances - 1) / count, weights=np.minimum(count, _FULL_SAY) ** 2)
    return bool(chdtrc(_freedom(posterior), posterior.deviances.sum()) < _MISFIT_CHANCE and excess > _LEAST_MISFIT**2)
