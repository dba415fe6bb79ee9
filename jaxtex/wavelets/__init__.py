"""Wavelet transforms in JAX, with filters from PyWavelets."""

from jaxtex.wavelets.filters import FilterBank, filter_bank
from jaxtex.wavelets.leaders import leader_shapes, leaders, transform_step
