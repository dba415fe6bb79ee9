"""Convergence diagnostics of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), as in Stan and ArviZ."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxtex.data.results import describe
from jaxtex.data.status import Status

DIAGNOSTICS = {
    "r_hat": describe("largest rank-normalised split R-hat"),
    "ess_bulk": describe("smallest bulk effective sample size"),
    "ess_tail": describe("smallest tail effective sample size"),
    "divergences": describe("divergent transitions after warm-up"),
    "cut_trajectories": describe("trajectories after warm-up that were cut at their greatest length"),
    "evaluations": describe("gradients, or likelihoods for Metropolis, of all chains with their warm-up"),
}
DIVERGED, CUT = 1, 2  # the faults of a transition
_LARGEST_R_HAT = 1.01  # this and the next are those that the paper recommends
_SMALLEST_ESS_PER_CHAIN = 100
_DRAWS_AT_ONCE = 2**16  # few enough to stay near the cache


def diagnose(
    parameters: Iterable[np.ndarray], faults: np.ndarray, sampled: np.ndarray | bool = True
) -> dict[str, np.ndarray]:
    """The worst diagnostics over scalar parameters, each shaped (..., chain, draw), and the `status` they earn.

    Items that were not `sampled` get NaN and no flag. `faults` broadcasts against the parameters.
    """
    parameters = list(parameters)
    shape = parameters[0].shape[:-2]
    sampled, each = np.broadcast_to(sampled, shape), np.full((3, len(parameters), *shape), np.nan)
    indices, at_once = np.flatnonzero(sampled), max(1, _DRAWS_AT_ONCE // math.prod(parameters[0].shape[-2:]))
    for number, draws in enumerate(parameters):
        rows = draws.reshape(-1, *draws.shape[-2:])
        for part in (indices[start : start + at_once] for start in range(0, indices.size, at_once)):
            each.reshape(3, len(parameters), -1)[:, number, part] = np.reshape(_diagnose_one(rows[part]), (3, -1))
    r_hat, (bulk, tail) = each[0].max(0), each[1:].min(1)
    least = _SMALLEST_ESS_PER_CHAIN * faults.shape[-2]
    converged = (r_hat <= _LARGEST_R_HAT) & (bulk >= least) & (tail >= least)  # false for NaN too
    divergences, cuts = (np.count_nonzero(faults == fault, axis=(-2, -1)) * sampled for fault in (DIVERGED, CUT))
    flags = {Status.NOT_CONVERGED: sampled & ~converged, Status.DIVERGENT: divergences > 0, Status.MAX_DEPTH: cuts > 0}
    counts = {"divergences": divergences, "cut_trajectories": cuts}
    status: Any = sum(flag.value * raised for flag, raised in flags.items())
    return {"r_hat": r_hat, "ess_bulk": bulk, "ess_tail": tail, **counts, "status": status}


def _diagnose_one(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """R-hat and the bulk and tail ESS of one parameter, from draws over (item, chain, draw)."""
    half = draws.shape[-1] // 2
    split = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    levels = np.quantile(draws, [0.05, 0.95], axis=(1, 2))[..., None, None]
    with np.errstate(divide="ignore", invalid="ignore"):  # a stuck chain has no variance
        bulk, median = _rank_normalise(split)
        spread, _ = _rank_normalise(np.abs(split - median[:, None, None]))
        found = np.maximum(_r_hat(bulk), _r_hat(spread)), _ess(bulk), _ess(split <= levels).min(0)
    r_hat, bulk_size, tail_size = np.where(np.isfinite(draws).all((1, 2)), found, np.nan)
    return r_hat, bulk_size, tail_size


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Within chains, and of the posterior as their spread also counts."""
    within, length = draws.var(-1, ddof=1).mean(-1), draws.shape[-1]
    return within, within * (length - 1) / length + draws.mean(-1).var(-1, ddof=1)


def _r_hat(draws: np.ndarray) -> np.ndarray:
    within, overall = _variances(draws)
    return np.sqrt(overall / within)


def _ess(draws: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence. Single precision is ample, and twice as fast."""
    values, length = draws.astype(np.float32), draws.shape[-1]
    from scipy import fft  # slow to import, and only sampling needs it

    size, padded = draws.shape[-2] * length, fft.next_fast_len(2 * length, real=True)
    spectra = fft.rfft(values - values.mean(-1, keepdims=True), padded)
    covariances = fft.irfft((spectra.real**2 + spectra.imag**2).mean(-2), padded)[..., : length // 2 * 2] / length
    within, overall = _variances(values)
    correlations = 1 - (within[..., None] - covariances) / overall[..., None]
    correlations[..., 0] = 1
    pairs = np.minimum.accumulate(np.maximum(correlations[..., ::2] + correlations[..., 1::2], 0), axis=-1)
    following = np.take_along_axis(correlations, 2 * np.argmin(pairs, -1)[..., None], -1)[..., 0]
    time = 2 * pairs.sum(-1, dtype=float) - 1 + np.maximum(following, 0) * (pairs[..., -1] == 0)
    # Antithetic chains can drive the estimate to infinity and beyond; Stan caps it in the same way.
    return size / np.maximum(time, 1 / np.log10(size))


def _rank_normalise(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Normal scores within each item, and its median. SciPy's `rankdata` needs a slower, stable sort."""
    flat = draws.reshape(len(draws), -1)
    size = flat.shape[1]
    order = (np.argsort(flat) + size * np.arange(len(flat))[:, None]).ravel()
    ordered, is_first = flat.ravel()[order].reshape(flat.shape), np.ones(flat.shape, bool)
    is_first[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    first = np.flatnonzero(is_first)
    ties = np.diff(first, append=flat.size)
    from scipy.special import ndtri

    table = ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))  # ties share a rank, which may end in a half
    scores = np.empty(flat.size)
    scores[order] = np.repeat(table[2 * (first % size) + ties - 1], ties)
    return scores.reshape(draws.shape), ordered[:, [size // 2 - 1, size // 2]].mean(1)
