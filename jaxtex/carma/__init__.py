"""Which continuous texture is this, whatever the pixel size? Separable continuous ARMA models.

Bourquard, Kirshner and Unser, "Resolution-invariant separable ARMA modeling of images", ICIP 2011.
"""

from typing import TYPE_CHECKING

from jaxtex.carma.aliasing import aliases
from jaxtex.carma.estimation import estimate
from jaxtex.carma.fitting import fit
from jaxtex.carma.likelihood import log_likelihood, statistics
from jaxtex.carma.model import Axis, Model
from jaxtex.carma.simulation import simulate
from jaxtex.lazy import loaded_on_use

if TYPE_CHECKING:
    from jaxtex.carma.classes.classification import Classifier
    from jaxtex.carma.classes.segmentation import segment
    from jaxtex.carma.resampling import resample
    from jaxtex.carma.sampling import numpyro_model, sample

__all__ = [
    "Axis",
    "Classifier",
    "Model",
    "aliases",
    "estimate",
    "fit",
    "log_likelihood",
    "numpyro_model",
    "resample",
    "sample",
    "segment",
    "simulate",
    "statistics",
]

# These import much of SciPy, which takes longer than a fit.
_LOADED_ON_USE = {
    "Classifier": "classes.classification",
    "numpyro_model": "sampling",
    "resample": "resampling",
    "sample": "sampling",
    "segment": "classes.segmentation",
}
__getattr__ = loaded_on_use(__name__, _LOADED_ON_USE)


def __dir__() -> list[str]:
    return list(__all__)
