"""Find the widest band of rings that one power law fits. The batch is the last axis."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxtex.fbm.roughness.kernel.posterior import BandFit, fit_band
from jaxtex.fbm.roughness.periodogram import zeros_like_result
from jaxtex.fbm.roughness.reduction import Statistics
from jaxtex.fbm.roughness.rings import CORNER_RINGS, RINGS_PER_OCTAVE

_NARROWEST = 2 * RINGS_PER_OCTAVE
_STEP = RINGS_PER_OCTAVE // 2


class Request(NamedTuple):
    """What is asked of every image. None of it causes a compilation."""

    given: ArrayLike  # H, amplitude, noise and blur, with NaN for each that is to be estimated
    first: ArrayLike  # the band is at most the rings from `first` to before `end`
    end: ArrayLike
    search: ArrayLike  # whether it may be narrower
    even: ArrayLike  # as in `fit_band`


def widest_band(stats: Statistics, usable: Array, request: Request) -> BandFit:
    """The fit of the widest band that is accepted, or of the whole one if there is none.

    Each round fits as many bands as there are images, and gives all its places to the images that are still unsettled.
    """
    count, images = stats.counts.shape
    rings, own = np.arange(count)[:, None], np.arange(images)
    cuts = range(0, max(count - _NARROWEST, 1), _STEP)
    short_cuts, long_cuts = np.array([(total - long, long) for total in cuts for long in cuts if long <= total]).T
    ranks, unranked = np.arange(len(short_cuts))[:, None], len(short_cuts)
    firsts = jnp.asarray(request.first) + short_cuts
    ends = jnp.minimum(jnp.where(stats.counts > 0, rings + 1, 0).max(0), request.end) - long_cuts[:, None]
    wide = ends - jnp.maximum(firsts, CORNER_RINGS)[:, None] >= _NARROWEST

    def one_round(state: tuple[Array, Array, BandFit]) -> tuple[Array, Array, BandFit]:
        pending, best_rank, best = state
        # Spare places repeat a whole band, which changes nothing.
        tasks = jax.lax.top_k(pending.ravel().astype(np.float32), images)[1]
        rank, image = tasks // images, tasks % images
        chosen = _take(stats, image)
        inside = (rings >= firsts[rank]) & (rings < ends.ravel()[tasks]) & (chosen.counts > 0)
        fit = fit_band(chosen, inside, request.given, request.even)
        scores = jnp.where(image == own[:, None], jnp.where(fit.accepted, rank, unranked + (rank > 0)), unranked + 1)
        better = scores.min(1) < best_rank
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), _take(fit, scores.argmin(1)), best)
        best_rank = jnp.minimum(scores.min(1), best_rank)
        done = jnp.arange(pending.size).reshape(pending.shape) <= tasks.max()
        return pending & ~done & (ranks < best_rank), best_rank, best

    blank = zeros_like_result(fit_band, stats, stats.counts > 0, request.given, request.even)
    state = (ranks == 0) | (wide & usable & request.search), jnp.full(images, unranked + 1, np.int32), blank
    return jax.lax.while_loop(lambda state: state[0].any(), one_round, state)[2]


def _take(tree: Any, index: Array) -> Any:
    if len(index) == 1:
        return tree
    return jax.tree.map(
        lambda field: field.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False), tree
    )
