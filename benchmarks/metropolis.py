"""The Metropolis-within-Gibbs sampler of Combrexelle et al. (2015), section 2.4, in NumPy."""

import numpy as np


def metropolis_within_gibbs(periodogram, density, rng, *, burn_in=1000, draws=1000):
    """One chain of (c2, c20). Burn-in tunes each random walk towards an acceptance rate of one half."""
    walls = density.edges[:, 1] / density.edges[:, 0]
    least, most = walls.min(), walls.max()

    def log_posterior(c2, c20):
        if c20 <= least * c2 or c20 <= most * c2:
            return -np.inf
        spectrum = c2 * density.basis[0] + c20 * density.basis[1]
        return -(np.log(spectrum) + periodogram / spectrum).sum()

    state = [0.0, float(np.mean(periodogram / density.basis[1]))]
    current = log_posterior(*state)
    widths, accepted = np.array([0.01, 0.03]), np.zeros(2)
    steps = rng.standard_normal((burn_in + draws, 2))
    thresholds = np.log(rng.random((burn_in + draws, 2)))
    chain = []
    for iteration in range(burn_in + draws):
        for parameter in (0, 1):
            proposal = state.copy()
            proposal[parameter] += widths[parameter] * steps[iteration, parameter]
            candidate = log_posterior(*proposal)
            if candidate - current > thresholds[iteration, parameter]:
                state, current = proposal, candidate
                accepted[parameter] += 1
        if iteration < burn_in and iteration % 25 == 24:
            widths, accepted = widths * np.exp(2 * (accepted / 25 - 0.5)), np.zeros(2)
        chain.append(state)
    return np.array(chain[burn_in:])
