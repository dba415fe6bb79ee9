"""Drivers and diagnostics that all families share."""

from jaxtex.inference.diagnostics import DIAGNOSTICS, diagnose
from jaxtex.inference.nuts import SamplerSettings, run_nuts

__all__ = ["DIAGNOSTICS", "SamplerSettings", "diagnose", "run_nuts"]
