"""Find the best optimum of one image: descend from each promising start, and give up those that cannot win."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtex.carma.fitting.batched.coordinates import Box
from jaxtex.carma.fitting.batched.newton import Local, step

_TOLERANCE = 2e-4  # in ln L, which is a fiftieth of a standard error
_MOST_STEPS = 60  # of a descent. An image that ends unsettled goes to the general search
# With the next five, 1 to 2% of the patches of photographs miss the best optimum of descents from every start.
_MOST_STARTS = 8
# A start is not tried if it scores this much worse than the best on both axes, in ln L a pixel. The second term, over
# the side of the image, allows for the borders, which the scores ignore.
_MARGIN, _BORDER_MARGIN = 0.04, 2.5
_HOPE = 6  # a descent that is behind by so many times its next gain is given up
_NEAR = 0.6  # so is one that is behind and comes so near the best point, since it would end there
_FIRST_RADIUS, _LARGEST_RADIUS = 1.0, 2.0  # of the trust region, in the logarithms of the coefficients
_GOOD, _POOR, _SHRINKING = 0.6, 0.25, 2.5  # the region grows, or shrinks so, if a step keeps this share of its promise


class _State(NamedTuple):
    """One loop runs all descents, so that images which share it need not wait for each other between starts."""

    best: Local
    anchor: Local  # the best of this descent
    trial: Float[Array, "2 3"]
    promised: Array
    radius: Array
    steps: Array
    starts_left: Array


def best_optimum(
    examine: Callable[[Array], Local], starts: Float[Array, "2 kind 3"], excess: Array, box: Box, side: int
) -> Local:
    """The starts of each axis are in order of merit, and `excess` is their score less that of the first."""
    count = (excess[:, :_MOST_STARTS].min(0) <= _MARGIN + _BORDER_MARGIN / side).sum()

    def advance(state: _State) -> _State:
        found, fresh = examine(state.trial), state.steps == 0
        kept = (state.anchor.value - found.value) / state.promised
        length = jnp.abs(state.trial - state.anchor.point).max()
        grown = jnp.where(kept > _GOOD, jnp.clip(2 * length, state.radius, _LARGEST_RADIUS), state.radius)
        radius = jnp.where(fresh, _FIRST_RADIUS, jnp.where(kept > _POOR, grown, length / _SHRINKING))
        anchor = _either(fresh | (kept > 0), found, state.anchor)
        best = _either(anchor.value < state.best.value, anchor, state.best)
        trial, promised = step(anchor, box, radius)
        behind = anchor.value - best.value
        hopeful = (behind == 0) | ((_HOPE * promised > behind) & (jnp.abs(trial - best.point).max() > _NEAR))
        going = hopeful & (promised > _TOLERANCE) & (state.steps < _MOST_STEPS)
        left = state.starts_left - ~going
        following = jax.lax.dynamic_index_in_dim(starts, count - left, 1, keepdims=False)
        return _State(
            best, anchor, jnp.where(going, trial, following), promised, radius, going * (state.steps + 1), left
        )

    one = jnp.ones(())
    none = Local(starts[:, 0], np.inf * one, jnp.zeros((8, 6)))
    first = _State(none, none, none.point, one, one, 0 * count, count)
    return jax.lax.while_loop(lambda state: state.starts_left > 0, advance, first).best


def _either(condition: Array, first: Local, second: Local) -> Local:
    return Local(*(jax.lax.select(condition, *pair) for pair in zip(first, second, strict=True)))
