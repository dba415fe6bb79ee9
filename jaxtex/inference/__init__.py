"""Drivers and diagnostics that all families share."""

from jaxtex.inference.chains import items_at_once, sample_chunk, sample_one
from jaxtex.inference.diagnostics import DIAGNOSTICS, diagnose
from jaxtex.inference.draws import SamplerSettings
from jaxtex.inference.lbfgs import Minimum, Outcome, minimise
