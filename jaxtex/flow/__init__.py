"""How did the fluid move? Dense flow between two images, under a fractional Brownian prior.

Héas, Kadri-Harouna and Dérian, "Effective wavelet-based regularization of divergence-free fractional Brownian
motion", hal-00649989.
"""

from jaxtex.flow.estimation import estimate
from jaxtex.flow.fitting import fit
from jaxtex.flow.likelihood import objective
from jaxtex.flow.runs.averaging import statistics
from jaxtex.flow.runs.ensemble import ensemble
from jaxtex.flow.runs.run import Run
from jaxtex.flow.simulation import simulate
from jaxtex.flow.warping import warp

__all__ = ["Run", "ensemble", "estimate", "fit", "objective", "simulate", "statistics", "warp"]
