"""What lies under the noise? Fractional Brownian motion as a prior for images and flows.

Héas, Kadri-Harouna and Dérian, "Effective wavelet-based regularization of divergence-free fractional Brownian
motion", hal-00649989, 2011.
"""

from jaxtex.fbm.coefficients import analyse, synthesise
from jaxtex.fbm.prior import fractional_laplacian, penalty
from jaxtex.fbm.simulation import simulate

__all__ = ["analyse", "fractional_laplacian", "penalty", "simulate", "synthesise"]
