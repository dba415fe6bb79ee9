"""One power law for all wavelengths of one image, with square pixels and no unknown blur: the prior of `restore`."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtex.data.images import working_dtype
from jaxtex.data.status import UNUSABLE, Status
from jaxtex.fbm.roughness.kernel.posterior import ALIASED
from jaxtex.fbm.roughness.measuring import PARAMETERS, Plan
from jaxtex.fbm.roughness.reduction import SMALLEST_SIDE, Statistics

NONE_GIVEN = np.full(3, np.nan)


class Fit(NamedTuple):
    mean: np.ndarray  # in the order of `PARAMETERS`
    sd: np.ndarray
    aliased: bool
    status: int
    stats: Statistics | None = None  # its counts are divided by the overdispersion

    def variables(self) -> dict[str, Any]:
        sds = {f"{name}_sd": sd for name, sd in zip(PARAMETERS, self.sd, strict=True)}
        flags = {"aliased": np.int8(self.aliased), "status": np.int32(self.status)}
        return dict(zip(PARAMETERS, self.mean, strict=True)) | sds | flags


def fit_image(image: np.ndarray, given: np.ndarray, psf: np.ndarray | None) -> Fit:
    """`given` has NaN for each parameter that is to be estimated. Call it with float64 available."""
    if min(image.shape) < SMALLEST_SIDE:
        return Fit(NONE_GIVEN, NONE_GIVEN, False, int(Status.TOO_SMALL))
    plan, free = (Plan(np.append(values, 0.0), psf, describes_all=True) for values in (given, NONE_GIVEN))
    found, stats = plan.measure(image.astype(working_dtype(image.dtype), copy=False)[np.newaxis], np.ones((1, 2)))
    status = int(found.status[0])
    if status & UNUSABLE:
        return Fit(NONE_GIVEN, NONE_GIVEN, False, status)
    if status & Status.NO_POWER_LAW and not np.isnan(given).all() and free.fit(stats).fit.accepted[0]:
        status = status ^ Status.NO_POWER_LAW | Status.POOR_FIT
    # The prior is Gaussian, so heavy tails count against it as well.
    status |= int(found.stats.status[0])
    fit, stats = jax.tree.map(lambda field: field[0], (found.fit, found.stats))
    units = np.array([1, stats.scale, stats.scale])
    mean = np.where(np.isnan(given), fit.mean[:3] * units, given)
    sd = np.where(np.isnan(given), fit.sd[:3] * units, 0)
    return Fit(mean, sd, bool(fit.rival == ALIASED), int(status), stats._replace(counts=fit.weights))
