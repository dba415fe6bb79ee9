"""How did the fluid move? Dense flow between two images, under a fractional Brownian prior.

Héas, Kadri-Harouna and Dérian, "Effective wavelet-based regularization of divergence-free fractional Brownian
motion", hal-00649989.
"""

from jaxtex.flow.estimation import estimate
from jaxtex.flow.frames.warping import warp
from jaxtex.flow.likelihood import objective
from jaxtex.flow.runs.averaging import statistics
from jaxtex.flow.runs.run import Run
from jaxtex.flow.runs.steady.estimation import ensemble
from jaxtex.flow.simulation import simulate

__all__ = ["Run", "ensemble", "estimate", "objective", "simulate", "statistics", "warp"]
