"""The power law, and the penalties and wavelet bases made from it."""
