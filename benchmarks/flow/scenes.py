"""Particle pairs with the defects of a laboratory. They share no code with jaxtex, and their flows are formulas."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

SIDE, MARGIN = 256, 24
DOWN, ACROSS = np.indices((SIDE, SIDE), float)


class Scene(NamedTuple):
    frames: np.ndarray
    truth: np.ndarray
    fluid: np.ndarray
    mask: np.ndarray | None = None


def spots(places, peaks, diameter):
    """A Gaussian spot is a product of a column and a row, so all of them are one product of matrices."""
    rows, columns = (
        np.exp(-8 * ((np.arange(SIDE) - part[:, None]) / diameter).clip(-3, 3) ** 2) for part in places[::-1]
    )
    return (rows.T * peaks) @ columns


class Laboratory:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def record(self, motion, density=0.04, diameter=2.5, lost=0.05, jitter=0.0, seeded_to=np.inf):
        """Frames without noise, and the flow at the midpoints. Each frame loses its own share of the particles."""
        count = round(density * (SIDE + 2 * MARGIN) ** 2)
        places = self.random.uniform(-MARGIN, SIDE + MARGIN, (2, count))
        steps = np.stack(np.broadcast_arrays(*motion(*places), places[0])[:2]) + self.random.normal(
            0, jitter, (2, count)
        )
        peaks = np.exp(-2 * self.random.random(count) ** 2) * (places[1] < seeded_to)
        shown = self.random.random((2, count)) >= lost
        frames = [spots(places + (n - 0.5) * steps, peaks * shown[n], diameter) for n in (0, 1)]
        return np.stack(frames), np.stack(np.broadcast_arrays(*motion(ACROSS, DOWN), DOWN)[:2])

    def scene(self, motion, spoil=lambda frames: frames, noise=0.02, **options):
        frames, truth = self.record(motion, **options)
        frames = spoil(frames) + self.random.normal(0.1, noise, frames.shape)
        return Scene(frames.astype("f4"), truth, np.ones((SIDE, SIDE), bool))

    def pattern(self, strength, grain=2.0):
        still = ndimage.gaussian_filter(self.random.standard_normal((SIDE, SIDE)), grain)
        return lambda frames: frames + still * (strength * frames.std() / still.std())

    def strangers(self, frames, count=600):
        places, peaks = self.random.uniform(0, SIDE, (2, 2, count)), self.random.lognormal(0.3, 0.7, (2, count))
        return frames + [spots(*one, 2.5) for one in zip(places, peaks, strict=True)]

    def body(self, brightness):
        scene, solid = self.scene(uniform(3, 1)), np.hypot(ACROSS - SIDE / 2, DOWN - SIDE / 2) < 50
        return Scene(np.where(solid, np.float32(brightness), scene.frames), scene.truth, ~solid)

    def wall(self, row=216):
        scene = self.scene(lambda x, y: (8 * np.tanh((row - y).clip(0) / 10), 0), noise=0.04, lost=0.1, seeded_to=row)
        return scene._replace(fluid=row > DOWN, mask=row <= DOWN)


def uniform(u, v):
    return lambda x, y: (u, v)


def shadow(frames):
    from_middle = abs(ACROSS + 0.3 * DOWN - 0.65 * SIDE)
    return (frames + 0.6) * (0.3 + 0.7 * special.ndtr((from_middle - 15) / 1.5))


def shear(x, y):
    return 0.03 * (y - SIDE / 2), 0


def rotation(x, y):
    return 0.02 * (SIDE / 2 - y), 0.02 * (x - SIDE / 2)


def waves(x, y):
    return np.sin(y / 30) - 3, np.sin(x / 25) / 2


def jet(x, y):
    return 16 * np.exp(-((y - SIDE / 2) ** 2) / 144), 0


SCENES = {
    "shear": lambda lab: lab.scene(shear, noise=0.05, lost=0.15),
    "rotation": lambda lab: lab.scene(rotation, noise=0.05, lost=0.15),
    "still pattern, 0.5 of the particles": lambda lab: lab.scene(uniform(4, 0), lab.pattern(0.5), density=0.02),
    "still pattern, 0.8": lambda lab: lab.scene(uniform(4, 0), lab.pattern(0.8), density=0.02),
    "laser shadow": lambda lab: lab.scene(uniform(2, 0), shadow),
    "particles stray by 0.3 pixels": lambda lab: lab.scene(uniform(2, 0), density=0.02, diameter=3, jitter=0.3),
    "by 0.8, in a wavy flow": lambda lab: lab.scene(waves, density=0.02, jitter=0.8),
    "70% of particles lost": lambda lab: lab.scene(uniform(0.5, -2), noise=0.08, density=0.15, lost=0.7),
    "bright unpaired particles": lambda lab: lab.scene(uniform(0.5, -2), lab.strangers, 0.08, density=0.15, lost=0.45),
    "65 particles in all": lambda lab: lab.scene(
        lambda x, y: (3 + np.sin(y / 40), 0), noise=0.03, density=0.001, diameter=3
    ),
    "masked wall": Laboratory.wall,
    "black body, unmasked": lambda lab: lab.body(0),
    "bright body, unmasked": lambda lab: lab.body(2),
    "narrow jet of 16 pixels a frame": lambda lab: lab.scene(jet, noise=0.04, density=0.03, lost=0.15),
}
