"""What an unknown instrument has done to a spectrum.

A network reads the shape of the spectrum. For each ring it gives the logarithm of the instrument's gain, and the error
of that. H is then the slope of a weighted regression. `calibration/roughness.py` fits the network to simulations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtex.fbm.posterior import K, added, line
from jaxtex.fbm.rings import RINGS, STEPS
from jaxtex.inference.networks import Weights, load, perceptron

FAMILIAR, DIRECTIONAL, UNFAMILIAR = range(3)
_DIRECTED = 19  # rings; longer waves are too few to show a direction
ARRAYS = "instrument.npz"
TERMS = np.stack([-2 * np.log(K), np.full_like(K, 2)])  # of H + 1 and ln amplitude, in the logarithm of the density


class Reading(NamedTuple):
    law: Array  # H and ln amplitude
    covariance: Array
    log_gains: Array  # (ring,)
    doubts: Array  # (ring,): their standard deviations
    weights: Array  # (ring,): what is left of the counts
    kinds: Array  # the log-probabilities of FAMILIAR, DIRECTIONAL and UNFAMILIAR


class Description(NamedTuple):
    features: Array  # the network's input. No flip, quarter turn or unit of the image changes it
    line: Array  # H + 1 and ln amplitude, roughly, from the long waves
    departures: Array  # (ring,): from that line
    counts: Array


def read(density: Array, sectors: Array, sector_counts: Array) -> Reading:
    """`density` is over rings, and the others are as in `Spectrum`."""
    return interpret(load("jaxtex.fbm", ARRAYS), describe(density, sectors, sector_counts))


def interpret(network: Weights, seen: Description) -> Reading:
    outputs = perceptron(network, "layer", seen.features)
    log_gains, doubts = outputs[:RINGS], jnp.exp(8 * jnp.tanh(outputs[RINGS : 2 * RINGS] / 4 + np.log(K) / 8 - 0.15))
    weights = seen.counts / (1 + seen.counts * doubts**2)
    rest, covariance = line(TERMS, seen.departures - log_gains, weights, 0.05)
    law = seen.line + rest - np.array([1, 0], np.float32)
    return Reading(law, covariance, log_gains, doubts, weights, jax.nn.log_softmax(outputs[2 * RINGS :]))


def describe(density: Array, sectors: Array, sector_counts: Array) -> Description:
    counts = added(sector_counts.T)
    heights = jnp.where(counts > 0, jnp.log(density) + 1 / (3 + 3 * counts), 0)  # a logarithm is low on average
    seen = counts / (3 + counts)
    rough, fine = (line(TERMS, heights, counts / (1 + counts * doubt**2))[0] for doubt in (0.15 + K * K, 0.03))
    departures = [heights - added(each[:, None] * TERMS) for each in (rough, fine)]
    pairs = seen[1:] * seen[:-1]
    slopes = jnp.diff(departures[0]) / STEPS[: RINGS - 1]

    logs = jnp.log(jnp.maximum(sectors, 1e-4))
    shown = sector_counts.min(1) / (4 + sector_counts.min(1))
    axes, diagonals = logs[:, 0] - logs[:, 2], logs[:, 1] - logs[:, 3]
    contrasts = [shown * contrast for contrast in (axes, diagonals)]
    contrasts = [contrast * jnp.tanh(3 * (seen * contrast).sum()) for contrast in contrasts]
    contrasts.append(shown * (logs[:, 0] + logs[:, 2] - logs[:, 1] - logs[:, 3]))
    features = [
        jnp.stack([rough[0] - 1.5, _squashed(fine[0] - rough[0])]),
        seen * _squashed(departures[0]),
        pairs * _squashed(slopes),
        _squashed(departures[1] * jnp.sqrt(counts / (1 + counts * 0.02**2) + 1e-9)) / 2,
        jnp.log1p(counts) / 4,
        *(_squashed(3 * contrast[:_DIRECTED]) / 1.5 for contrast in contrasts),
    ]
    return Description(jnp.concatenate(features), rough, departures[0], counts)


def _squashed(values: Array) -> Array:
    """Linear near 0, and a square root far from it."""
    return values * jax.lax.rsqrt(jnp.sqrt(1 + values * values))
