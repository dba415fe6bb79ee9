"""Drivers and diagnostics that all families share."""

from jaxtex.inference.diagnostics import DIAGNOSTICS, diagnose
from jaxtex.inference.draws import SamplerSettings
from jaxtex.inference.lbfgs import Minimum, Outcome, minimise
from jaxtex.inference.nuts import items_at_once, run_nuts, sample_chunk
