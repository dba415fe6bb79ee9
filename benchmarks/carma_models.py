"""The two experiments of Bourquard et al. (2011), and what the studies of them share."""

import numpy as np

from jaxtex import carma


def pair(damping, frequency):
    return [-damping + 1j * frequency, -damping - 1j * frequency]


EXPERIMENTS = {
    1: carma.Model(y=carma.Axis(pair(0.4, 1), [-1]), x=carma.Axis(pair(0.08, 0.2), [-1])),
    2: carma.Model(y=carma.Axis([-0.02, -0.05], [-3]), x=carma.Axis(pair(0.2, 1), [-1])),
}


def area_average(image, factor):
    height, width = np.array(image.shape) // factor
    return image[: height * factor, : width * factor].reshape(height, factor, width, factor).mean((1, 3))


def decimate(image, factor):
    return image[::factor, ::factor]
