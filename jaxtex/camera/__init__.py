"""The spectrum of a rough scene as a camera records it, and its fit. `multifractal` and `fbm` both build on it."""

from jaxtex.camera.fitting import SpectrumFit, fit_spectrum, spectrum
