"""Measure H from the spectrum of an image."""
