"""The samplers that NUTS is compared with. Each returns draws over (chain, draw, parameter)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

BURN_IN = DRAWS = 1000
CHAINS, WALKERS = 4, 16


class Target(NamedTuple):
    """Both samplers start in the bulk of the posterior and know its widths, which favours them."""

    log_density: Callable  # of one point
    log_densities: Callable  # of an array of points
    centre: np.ndarray
    widths: np.ndarray


def metropolis_within_gibbs(target, rng):
    """The sampler of Combrexelle et al. (2015), section 2.4."""
    return np.array([_metropolis_chain(target, rng) for _ in range(CHAINS)])


def _metropolis_chain(target, rng):
    """Burn-in tunes each random walk towards an acceptance rate of one half."""
    state, widths = target.centre, target.widths
    current, accepted = target.log_density(state), np.zeros(len(state))
    steps = rng.standard_normal((BURN_IN + DRAWS, len(state)))
    thresholds = np.log(rng.random(steps.shape))
    chain = []
    for iteration in range(len(steps)):
        for parameter in range(len(state)):
            proposal = state.copy()
            proposal[parameter] += widths[parameter] * steps[iteration, parameter]
            candidate = target.log_density(proposal)
            if candidate - current > thresholds[iteration, parameter]:
                state, current = proposal, candidate
                accepted[parameter] += 1
        if iteration < BURN_IN and iteration % 25 == 24:
            widths, accepted = widths * np.exp(2 * (accepted / 25 - 0.5)), np.zeros(len(state))
        chain.append(state)
    return np.array(chain[BURN_IN:])


def ensemble(target, rng):
    """emcee's stretch move, with each half of the walkers evaluated in one call."""
    import emcee

    start = target.centre + 0.01 * target.widths * rng.standard_normal((WALKERS, len(target.centre)))
    sampler = emcee.EnsembleSampler(*start.shape, target.log_densities, vectorize=True)
    sampler.random_state = np.random.RandomState(rng.integers(2**32)).get_state()
    sampler.run_mcmc(start, BURN_IN // 4 + DRAWS)
    return sampler.get_chain(discard=BURN_IN // 4).swapaxes(0, 1)
