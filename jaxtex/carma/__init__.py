from jaxtex.carma.aliasing import aliases
from jaxtex.carma.estimation import estimate
from jaxtex.carma.likelihood import log_likelihood, statistics
from jaxtex.carma.model import Axis, Model
from jaxtex.carma.posterior import numpyro_model
from jaxtex.carma.sampling import sample
from jaxtex.carma.simulation import simulate
