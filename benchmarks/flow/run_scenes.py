"""Runs with a known flow, drawn without jaxtex. A flow is a function of the positions (x, y), in pixels, v down."""

import numpy as np
from scipy import ndimage


def spots(positions, brightness, shape, diameter=2.5):
    """Gaussian particle images, sampled at the middles of the pixels."""
    rows, columns = (
        np.exp(-8 * (np.arange(side) - along[:, None]) ** 2 / diameter**2).astype(np.float32)
        for side, along in zip(shape, positions[::-1], strict=True)
    )
    return (rows.T * brightness.astype(np.float32)) @ columns


def seeded(random, shape, density, margin=16):
    """The positions and the brightness of particles in and around a frame."""
    size = np.array(shape[::-1]) + 2 * margin
    count = random.poisson(density * size.prod())
    return random.uniform(size=(2, count)) * size[:, None] - margin, np.exp(-2 * random.uniform(-1, 1, count) ** 2)


def double_frame(random, flow, shape, density=0.05, noise=0.02, lost=0.0):
    midpoints, brightness = seeded(random, shape, density)
    half = flow(*midpoints) / 2
    strangers = random.uniform(size=midpoints.shape) * (np.array(shape)[::-1, None] + 32) - 16
    ends = np.where(random.uniform(size=len(brightness)) < lost, strangers, midpoints + half)
    frames = np.stack([spots(positions, brightness, shape) for positions in (midpoints - half, ends)])
    return frames + noise * random.standard_normal(frames.shape, np.float32)


def film(random, flow, shape, frames, density=0.05, noise=0.02):
    """The same particles in every frame."""
    positions, brightness = seeded(random, shape, density, margin=32)
    images = []
    for _ in range(frames):
        images.append(spots(positions, brightness, shape) + noise * random.standard_normal(shape, np.float32))
        positions = positions + flow(*(positions + flow(*positions) / 2))
    return np.stack(images)


def pattern(random, shape, grain=1.0):
    """A still texture of standard deviation 1."""
    texture = ndimage.gaussian_filter(random.standard_normal(shape), grain)
    return ((texture - texture.min()) / texture.std()).astype(np.float32)


def on_pixels(flow, shape):
    return flow(*np.indices(shape, float)[::-1])


def uniform(u, v):
    return lambda x, y: np.stack([u + 0 * x, v + 0 * y])


def channel(height, speed):
    return lambda x, y: np.stack([speed * (1 - (2 * y / (height - 1) - 1) ** 2), 0 * y])


def vortices(wavelength, speed, drift=2.0):
    k = 2 * np.pi / wavelength
    return lambda x, y: np.stack(
        [drift + speed * np.sin(k * x) * np.cos(k * y), -speed * np.cos(k * x) * np.sin(k * y)]
    )


def turbulence(random, rms=1.0, drift=3.0, modes=120, wavelengths=(12, 200), shear=0.4):
    """Random divergence-free waves with Kolmogorov's spectrum. Their directions are uneven, so that uv is not 0."""
    k = 2 * np.pi / np.exp(random.uniform(*np.log(wavelengths), modes))
    angle, phase = random.uniform(0, 2 * np.pi, (2, modes))
    amplitude = k ** (-1 / 3) * np.sqrt(1 - 2 * shear * np.sin(2 * angle))
    amplitude *= rms * np.sqrt(2 / np.sum(amplitude**2))

    def flow(x, y):
        waves = amplitude * np.cos(k * (np.cos(angle) * x[..., None] + np.sin(angle) * y[..., None]) + phase)
        return np.stack([drift - waves @ np.sin(angle), waves @ np.cos(angle)])

    return flow
