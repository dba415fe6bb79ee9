"""Denoise, deblur and fill holes under the prior."""
