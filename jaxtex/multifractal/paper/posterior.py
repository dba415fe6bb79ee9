"""The posterior of (c2, c20) under a flat prior, by quadrature.

Write (c2, c20) = s v, where v = (1 − u) e0 + u e1 runs between the edges of the admissible cone. With M frequencies:

    ψ = v · (f, g)        Q = Σ I / ψ        k = M − 2
    s | u ~ InverseGamma(k, Q)        p(logit u) ∝ u (1 − u) Q^−k Π ψ^−1

So only u needs a grid. ln Q and Σ ln ψ are smooth in logit(u) however sharp the posterior is: they are computed at
a few Chebyshev nodes and interpolated to a grid that resolves the posterior.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from jaxtex.multifractal.layout import Layout
from jaxtex.multifractal.paper.spectral_density import spectral_density
from jaxtex.multifractal.quadrature import summarise_mixture, value_at_peak

_NODES_PER_LOGIT = 2.5  # Chebyshev nodes
_WIDEST_STEP = 0.25  # of the grid, in logits
_STEP_IN_SD = 0.6  # the trapezoid rule is then exact to many digits
_BLOCK = 2**18  # values of ψ held at once


class Quadrature(NamedTuple):
    """Constants for one layout. They are passed as arguments: as literals they would slow compilation down."""

    edges: np.ndarray | Array  # (2, 2): e0 and e1
    edge_densities: np.ndarray | Array  # (2, frequency): ψ at u = 0 and u = 1
    node_mixes: np.ndarray | Array  # (node, 2): 1 − u and u
    interpolation: np.ndarray | Array  # (node, grid)
    grid_mixes: np.ndarray | Array  # (2, grid)
    log_determinant: np.ndarray | Array  # (grid,): Σ ln ψ
    log_jacobian: np.ndarray | Array  # (grid,): ln du/dlogit


@lru_cache(maxsize=16)
def quadrature_for(layout: Layout) -> Quadrature:
    model = spectral_density(layout)
    edge_densities = np.maximum(model.edges @ model.basis, 0)
    # c2 = 0 lies at logit 0. Data that the model fits badly press the posterior to within 1/M of the far edge.
    start, stop = -9.0, math.log(model.edges[:, 1].sum() * edge_densities.shape[1]) + 6
    nodes = chebyshev.chebpts1(math.ceil(_NODES_PER_LOGIT * (stop - start)))
    node_mixes = _mixes(start + (stop - start) * (nodes + 1) / 2)

    log_determinant, information = np.empty((2, len(nodes)))
    for node, mix in enumerate(node_mixes):
        density = mix @ edge_densities
        log_determinant[node] = np.log(density).sum()
        information[node] = density.size * np.var(mix[1] * edge_densities[1] / density)
    step = min(_WIDEST_STEP, _STEP_IN_SD / math.sqrt(information.max()))

    grid = np.linspace(-1, 1, math.ceil((stop - start) / step) + 1)
    grid_mixes = _mixes(start + (stop - start) * (grid + 1) / 2)
    degree = len(nodes) - 1
    interpolation = np.linalg.solve(chebyshev.chebvander(nodes, degree).T, chebyshev.chebvander(grid, degree).T)
    return Quadrature(
        model.edges,
        edge_densities,
        node_mixes,
        interpolation,
        grid_mixes.T.copy(),
        log_determinant @ interpolation,
        np.log(grid_mixes).sum(-1),
    )


def summarise_posterior(
    periodogram: Float[Array, "batch frequency"], quadrature: Quadrature
) -> dict[str, Float[Array, " batch"]]:
    """The mean, mode, sd and 95% interval of the posterior."""
    count = periodogram.shape[-1]
    log_misfit = _log_misfit(periodogram, quadrature)
    profile = -count * log_misfit - quadrature.log_determinant
    probabilities = jax.nn.softmax(profile + 2 * log_misfit + quadrature.log_jacobian, axis=-1)
    c2, c20 = jnp.exp(log_misfit) * (quadrature.edges.T @ quadrature.grid_mixes)[:, None]
    return {
        **summarise_mixture(probabilities, c2 / (count - 3), float(count - 2), periodogram.dtype),
        "c2_mode": value_at_peak(profile, c2 / count),
        "c20": (probabilities * c20).sum(-1) / (count - 3),
    }


def _mixes(logits: np.ndarray) -> np.ndarray:
    from scipy.special import expit  # slow to import, and only the paper's methods need it

    return expit(np.stack([-logits, logits], axis=-1))


def _log_misfit(periodogram: Array, quadrature: Quadrature) -> Array:
    # ln Q is multiplied by the number of frequencies, so this takes float64 wherever it is on.
    periodogram = periodogram.astype(float)

    def misfit(mix: Array) -> Array:
        return periodogram @ (1 / (mix[0] * quadrature.edge_densities[0] + mix[1] * quadrature.edge_densities[1]))

    if len(quadrature.node_mixes) * periodogram.shape[-1] <= _BLOCK:
        at_nodes = jax.vmap(misfit)(jnp.asarray(quadrature.node_mixes))
    else:
        at_nodes = jax.lax.map(misfit, quadrature.node_mixes)
    return jnp.log(at_nodes).T @ quadrature.interpolation
