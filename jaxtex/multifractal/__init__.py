"""How intermittent is this texture, and where? Bayesian estimation of the multifractality c2.

Combrexelle, Wendt, Tourneret, Abry and McLaughlin, "Bayesian estimation of the multifractality parameter for images
via a closed-form Whittle likelihood", EUSIPCO 2015.
"""

from jaxtex.multifractal.estimation import estimate, estimate_map
from jaxtex.multifractal.fitting import fit
from jaxtex.multifractal.likelihood import log_likelihood, numpyro_model
from jaxtex.multifractal.reduction import log_leaders, statistics
from jaxtex.multifractal.sampling import sample
from jaxtex.multifractal.simulation import simulate
from jaxtex.multifractal.singularity_spectrum import spectrum

__all__ = [
    "estimate",
    "estimate_map",
    "fit",
    "log_leaders",
    "log_likelihood",
    "numpyro_model",
    "sample",
    "simulate",
    "spectrum",
    "statistics",
]
