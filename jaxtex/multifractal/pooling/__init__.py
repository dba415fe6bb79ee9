"""Estimate the patches of a map jointly."""
