"""The two experiments of Bourquard et al. (2011), and the photographs that the studies share."""

import itertools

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


def random_axis(order, random):
    def roots(count, lowest, highest):
        sizes = np.exp(random.uniform(np.log(lowest), np.log(highest), count))
        pairs = random.binomial(count // 2, 0.7)
        return [root for size in sizes[:pairs] for root in pair(size / 2, random.uniform(0.1, 2.8))] + list(
            -sizes[2 * pairs :]
        )

    return carma.Axis(roots(order[0], 0.05, 1), roots(order[1], 0.3, 3))


def random_images(count, order=(2, 1), aperture=False, side=64, seed=0):
    """One image each of `count` random models."""
    random = np.random.default_rng(seed)
    models = [carma.Model(random_axis(order, random), random_axis(order, random)) for _ in range(count)]
    return np.array([carma.simulate(model, side, aperture=aperture, seed=index) for index, model in enumerate(models)])


def photograph_patches(count, side=64, seed=0):
    """Patches at random places, from each of twelve photographs in turn."""
    names = "brick grass gravel camera moon astronaut coffee page cell coins chelsea immunohistochemistry"
    random, patches = np.random.default_rng(seed), []
    for image in itertools.islice(itertools.cycle(photographs(names.split()).values()), count):
        y, x = (random.integers(length - side + 1) for length in image.shape)
        patches.append(image[y : y + side, x : x + side])
    return np.array(patches)
