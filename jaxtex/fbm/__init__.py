"""What lies under the noise? Fractional Brownian motion as a prior for images and flows.

Héas, Kadri-Harouna and Dérian, "Effective wavelet-based regularization of divergence-free fractional Brownian
motion", hal-00649989, 2011.
"""

from jaxtex.fbm.estimation import estimate
from jaxtex.fbm.prior.coefficients import analyse, synthesise
from jaxtex.fbm.prior.penalties import fractional_laplacian, penalty
from jaxtex.fbm.restoration.posterior import map_estimate, objective
from jaxtex.fbm.restoration.restoring import restore
from jaxtex.fbm.roughness.likelihood import log_likelihood, numpyro_model
from jaxtex.fbm.roughness.reduction import statistics
from jaxtex.fbm.sampling import sample
from jaxtex.fbm.simulation import simulate

__all__ = [
    "analyse",
    "estimate",
    "fractional_laplacian",
    "log_likelihood",
    "map_estimate",
    "numpyro_model",
    "objective",
    "penalty",
    "restore",
    "sample",
    "simulate",
    "statistics",
    "synthesise",
]
