"""Convergence diagnostics of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), as in Stan and ArviZ."""

from collections.abc import Iterable

import numpy as np
from scipy.special import ndtri

from jaxtex.results import describe
from jaxtex.status import Status

DIAGNOSTICS = {
    "r_hat": describe("largest rank-normalised split R-hat"),
    "ess_bulk": describe("smallest bulk effective sample size"),
    "ess_tail": describe("smallest tail effective sample size"),
    "divergences": describe("divergent transitions after warm-up"),
}
_LARGEST_R_HAT = 1.01
_SMALLEST_ESS_PER_CHAIN = 100


def diagnose(parameters: Iterable[np.ndarray], diverging: np.ndarray) -> dict[str, float]:
    """The worst diagnostics over scalar parameters, each shaped (chain, draw), and the `status` they earn."""
    each = np.array([_diagnose_one(draws) for draws in parameters])
    r_hat, (bulk, tail) = each[:, 0].max(), each[:, 1:].min(0)
    least = _SMALLEST_ESS_PER_CHAIN * len(diverging)
    converged = r_hat <= _LARGEST_R_HAT and bulk >= least and tail >= least  # false for NaN too
    status = (0 if converged else Status.NOT_CONVERGED.value) | (Status.DIVERGENT.value if diverging.any() else 0)
    return {"r_hat": r_hat, "ess_bulk": bulk, "ess_tail": tail, "divergences": diverging.sum(), "status": status}


def _diagnose_one(draws: np.ndarray) -> tuple[float, float, float]:
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])

    def ess(values: np.ndarray) -> float:
        # Antithetic chains can drive the estimate to infinity and beyond; Stan caps it in the same way.
        cap = values.size * np.log10(values.size)
        size = float(effective_sample_size(values))
        return cap if size < 0 or size > cap else size

    with np.errstate(divide="ignore", invalid="ignore"):  # a stuck chain has no variance
        bulk, spread = _rank_normalise(split), _rank_normalise(np.abs(split - np.median(split)))
        tails = [ess((split <= level).astype(float)) for level in np.quantile(draws, [0.05, 0.95])]
        return float(np.maximum(gelman_rubin(bulk), gelman_rubin(spread))), ess(bulk), float(np.min(tails))


def _rank_normalise(draws: np.ndarray) -> np.ndarray:
    from scipy.stats import rankdata

    return ndtri((rankdata(draws).reshape(draws.shape) - 3 / 8) / (draws.size + 1 / 4))
