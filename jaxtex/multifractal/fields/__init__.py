"""The logarithms of wavelet magnitudes by scale: their shapes, slopes, spectra and faults."""
