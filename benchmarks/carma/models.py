"""The two experiments of Bourquard et al. (2011), and the photographs that the studies share."""

import numpy as np

from jaxtex import carma


def pair(damping, frequency):
    return [-damping + 1j * frequency, -damping - 1j * frequency]


EXPERIMENTS = {
    1: carma.Model(y=carma.Axis(pair(0.4, 1), [-1]), x=carma.Axis(pair(0.08, 0.2), [-1])),
    2: carma.Model(y=carma.Axis([-0.02, -0.05], [-3]), x=carma.Axis(pair(0.2, 1), [-1])),
}
CAMERAS = {"decimated": False, "area-averaged": True}


def photographs(names=("brick", "grass", "gravel")):
    from skimage import color, data

    images = {name: getattr(data, name)() for name in names}
    return {name: color.rgb2gray(image) * 255 if image.ndim == 3 else image * 1.0 for name, image in images.items()}


def to_8_bits(image):
    """Rounded to 256 levels over its range, in its own units."""
    level = np.ptp(image) / 255
    return np.round((image - image.min()) / level) * level
