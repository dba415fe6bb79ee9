"""Images of known c2 for the multifractal studies."""

import numpy as np
from scipy import fft, ndimage

from jaxtex import multifractal

# The constants of "auto" were chosen on other seeds of these.
PROCESSES = ("mrw", "crops", "cascade", "log-poisson", "fif", "sharp mrw", "off-grid cascade", "discs")


def draw(process, side, c2, count, seed):
    if process in ("mrw", "cascade", "log-poisson"):
        return multifractal.simulate((count, side, side), c2, process=process, seed=seed)
    if process == "decimated":  # every second pixel, and so with aliases
        return multifractal.simulate((count, 2 * side, 2 * side), c2, seed=seed)[:, ::2, ::2]
    if process == "crops":
        across = 8 if side <= 128 else 4 if side <= 512 else 2
        large = multifractal.simulate((-(-count // across**2), across * side, across * side), c2, seed=seed)
        return large.reshape(-1, across, side, across, side).swapaxes(2, 3).reshape(-1, side, side)[:count]
    one = {"fif": _fif, "sharp mrw": _sharp_walk, "off-grid cascade": _off_grid_cascade, "discs": _discs}[process]
    rng = np.random.default_rng(seed)
    return np.stack([one(side, c2, rng) for _ in range(count)])


def blobs(shape, share, width, rng):
    """Masks that cover `share` of each image."""
    field = ndimage.gaussian_filter(rng.normal(size=shape), width, mode="wrap", axes=(-2, -1))
    return field < np.quantile(field, share, axis=(-2, -1), keepdims=True)


def _fif(side, c2, rng):
    """Lovejoy and Schertzer's fractionally integrated flux, from an outside generator."""
    import scaleinvariance

    np.random.seed(rng.integers(2**32))  # noqa: NPY002, it draws from NumPy's global generator
    return np.asarray(scaleinvariance.FIF_ND((side, side), 2.0, -c2 / 2, 0.72), float)


def _sharp_walk(side, c2, rng):
    """A random walk with H = 0.5 whose covariance is logarithmic down to a quarter of a pixel."""
    spectrum = np.maximum(fft.rfft2(np.maximum(np.log(side / 2 / (_lags(side) + 0.25)), 0)).real, 0)
    volatility = fft.irfft2(np.sqrt(-c2 * spectrum) * fft.rfft2(rng.normal(size=(side, side))))
    return _integrate(rng.normal(size=(side, side)) * np.exp(volatility), 1.5)


def _off_grid_cascade(side, c2, rng):
    """A cascade with uniform log-weights and H = 0.5, cropped so that its cells do not line up with the wavelets."""
    logs, bound = np.zeros((1, 1)), np.sqrt(-3 * c2 * np.log(2))
    while len(logs) < 2 * side:
        logs = logs.repeat(2, 0).repeat(2, 1) + rng.uniform(-bound, bound, (2 * len(logs),) * 2)
    top, left = rng.integers(side, size=2)
    return _integrate(np.exp(logs), 0.5)[top : top + side, left : left + side]


def _discs(side, c2, rng):
    """A compound Poisson cascade, which has no grid: random discs scale the noise, one over each point an octave."""
    spectrum = 0
    for radius in 2 ** np.arange(-0.25, np.log2(side / 4), 0.5):
        disc = _lags(side) <= radius
        counts = rng.poisson(0.5 / disc.sum(), (side, side))
        spectrum += fft.rfft2(disc) * fft.rfft2(np.sqrt(-c2 * np.log(2) * counts) * rng.normal(size=counts.shape))
    return _integrate(rng.normal(size=(side, side)) * np.exp(fft.irfft2(spectrum)), 1.6)


def _lags(side):
    steps = np.minimum(np.arange(side), side - np.arange(side))
    return np.hypot(steps[:, None], steps)


def _integrate(field, order):
    frequency = np.hypot(fft.fftfreq(len(field))[:, None], fft.rfftfreq(len(field)))
    frequency[0, 0] = np.inf
    return fft.irfft2(fft.rfft2(field) * frequency**-order)
