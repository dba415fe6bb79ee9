"""Test images for the fBm studies and tests, made without jaxtex."""

import numpy as np


def crop(side, hurst, rng):
    """A corner of a periodic band-limited field twice as large, with unit amplitude."""
    radius = 2 * np.pi * np.hypot(np.fft.fftfreq(2 * side)[:, None], np.fft.rfftfreq(2 * side))
    radius[0, 0] = np.inf
    return np.fft.irfft2(np.fft.rfft2(rng.normal(size=(2 * side, 2 * side))) * radius ** -(hurst + 1))[:side, :side]


def point_samples(side, hurst, rng):
    """Exact fBm with E(u(x + h) − u(x))² = |h|^2H in pixels, by Stein's circulant embedding, for H ≤ 0.75."""
    unit = int(np.ceil(side * np.sqrt(2)))  # the embedding is exact up to this distance
    lags = np.fft.fftfreq(2 * unit) * 2
    distance = np.minimum(np.hypot(lags[:, None], lags), 1)
    spectrum = np.fft.rfft2(1 - hurst - distance ** (2 * hurst) + hurst * distance**2).real
    field = np.fft.irfft2(np.sqrt(np.maximum(spectrum, 0)) * np.fft.rfft2(rng.normal(size=distance.shape)))
    plane = np.tensordot(rng.normal(size=2), np.mgrid[:side, :side] / unit, 1) * np.sqrt(2 * hurst)
    return (field[:side, :side] + plane) * unit**hurst / np.sqrt(2)


def with_noise(image, share, rng):
    return image + rng.normal(0, share * image.std(), image.shape)


def holes(shape, share, radii, rng):
    """Discs that cover `share` of the pixels."""
    mask, (rows, columns) = np.zeros(shape, bool), np.indices(shape)
    while mask.mean() < share:
        mask |= np.hypot(rows - rng.uniform(0, shape[0]), columns - rng.uniform(0, shape[1])) < rng.uniform(*radii)
    return mask


def gaussian_psf(width):
    line = np.exp(-((np.arange(-np.ceil(3 * width), np.ceil(3 * width) + 1) / width) ** 2) / 2)
    return np.outer(line, line) / line.sum() ** 2


def stretched(side, hurst, rng, ratio=1, direction=0, tall=1):
    """`crop` with features `ratio` times as long towards `direction`, in degrees, on pixels `tall` times as high."""
    down, along = 2 * np.pi * np.fft.fftfreq(2 * side)[:, None] / tall, 2 * np.pi * np.fft.rfftfreq(2 * side)
    cosine, sine = np.cos(np.radians(direction)), np.sin(np.radians(direction))
    radius = np.hypot(ratio * (along * cosine + down * sine), down * cosine - along * sine)
    radius[0, 0] = np.inf
    return np.fft.irfft2(np.fft.rfft2(rng.normal(size=(2 * side, 2 * side))) * radius ** -(hurst + 1))[:side, :side]


def two_exponents(side, along_x, along_y, rng):
    """A corner of an operator-scaling field, whose profiles along x and along y have these H."""
    down, along = abs(2 * np.pi * np.fft.fftfreq(2 * side)[:, None]), 2 * np.pi * np.fft.rfftfreq(2 * side)
    distance = along ** (2 * along_x) + down ** (2 * along_y)
    distance[0, 0] = np.inf
    gains = distance ** -((1 + 0.5 / along_x + 0.5 / along_y) / 2)
    return np.fft.irfft2(np.fft.rfft2(rng.normal(size=(2 * side, 2 * side))) * gains)[:side, :side]


def with_spectrum(side, density, rng):
    """A corner of a periodic field whose density is that function of |k|."""
    radius = 2 * np.pi * np.hypot(np.fft.fftfreq(2 * side)[:, None], np.fft.rfftfreq(2 * side))
    radius[0, 0] = radius[0, 1]
    return np.fft.irfft2(np.fft.rfft2(rng.normal(size=(2 * side, 2 * side))) * np.sqrt(density(radius)))[:side, :side]


def on_grid(images, down, along, units="m"):
    """With coordinates of these steps."""
    import xarray as xr

    height, width = np.shape(images)[-2:]
    coords = {
        "y": ("y", down * np.arange(height), {"units": units}),
        "x": ("x", along * np.arange(width), {"units": units}),
    }
    return xr.DataArray(np.asarray(images), coords, ("image", "y", "x")[-np.ndim(images) :])
