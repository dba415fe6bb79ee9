"""What lies under the noise? Fractional Brownian motion as a prior for images and flows.

Héas, Kadri-Harouna and Dérian, "Effective wavelet-based regularization of divergence-free fractional Brownian
motion", hal-00649989, 2011.
"""

from typing import TYPE_CHECKING

from jaxtex.fbm.estimation import estimate
from jaxtex.fbm.fitting import fit, statistics
from jaxtex.fbm.likelihood import log_likelihood, numpyro_model
from jaxtex.fbm.prior import analyse, fractional_laplacian, penalty, synthesise
from jaxtex.fbm.simulation import simulate
from jaxtex.lazy import loaded_on_use

if TYPE_CHECKING:
    from jaxtex.fbm.restoration.posterior import map_estimate, objective
    from jaxtex.fbm.restoration.restoring import restore
    from jaxtex.fbm.sampling import sample

# SciPy and the solvers take longer to import than `estimate` takes to run.
_LOADED_ON_USE = {
    "map_estimate": "restoration.posterior",
    "objective": "restoration.posterior",
    "restore": "restoration.restoring",
    "sample": "sampling",
}

__all__ = [
    "analyse",
    "estimate",
    "fit",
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

__getattr__ = loaded_on_use(__name__, _LOADED_ON_USE)


def __dir__() -> list[str]:
    return list(__all__)
