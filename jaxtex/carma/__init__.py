"""Which continuous texture is this, whatever the pixel size? Separable continuous ARMA models.

Bourquard, Kirshner and Unser, "Resolution-invariant separable ARMA modeling of images", ICIP 2011.
"""

from jaxtex.carma.aliasing import aliases
from jaxtex.carma.classes.classification import Classifier
from jaxtex.carma.classes.segmentation import segment
from jaxtex.carma.estimation import estimate
from jaxtex.carma.likelihood.evaluation import log_likelihood, statistics
from jaxtex.carma.model import Axis, Model
from jaxtex.carma.posterior import numpyro_model
from jaxtex.carma.resampling.interpolation import resample
from jaxtex.carma.sampling import sample
from jaxtex.carma.simulation import simulate

__all__ = [
    "Axis",
    "Classifier",
    "Model",
    "aliases",
    "estimate",
    "log_likelihood",
    "numpyro_model",
    "resample",
    "sample",
    "segment",
    "simulate",
    "statistics",
]
