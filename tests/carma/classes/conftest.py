"""Textures that are not Gaussian, drawn on a fine grid with no jaxtex code and then averaged over pixels."""

import numpy as np
import pytest
from scipy import ndimage

from jaxtex import carma

SHAPES = {
    "dark spots": lambda field: -np.exp(field),
    "light spots": np.exp,  # the same spectrum: only the shape tells them apart
    "veins": lambda field: np.sqrt(np.abs(field)),
    "patches": lambda field: np.tanh(6 * field),
}


@pytest.fixture(scope="session")
def material():
    def photograph(name, step=1.0, side=96, seed=0, stretch=1.0):
        cell, rng = round(4 * step), np.random.default_rng([seed, list(SHAPES).index(name)])
        field = ndimage.gaussian_filter(rng.normal(size=(side * cell,) * 2), (7, 7 * stretch), mode="wrap")
        pixels = SHAPES[name](field / field.std()).reshape(side, cell, side, cell).mean((1, 3))
        return pixels / pixels.std() + 0.02 * rng.normal(size=pixels.shape)

    return photograph


@pytest.fixture(scope="session")
def materials(material):
    """It has never seen "patches"."""
    names = np.repeat(list(SHAPES)[:3], 3)
    images = [material(name, seed=seed, stretch=1.15 ** (seed % 3 - 1)) for seed, name in enumerate(names)]
    return carma.Classifier().fit(images, names)
