"""Each file in docs/images/, and what draws it."""

from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure

from docs.pictures import measurements, motion, overviews, textures
from docs.pictures.files import figure_of

PICTURES: dict[str, Callable[[], Figure]] = {
    "overview.jpg": overviews.overview,
    "choosing.jpg": overviews.models,
    "large-jobs.jpg": overviews.windows,
    "multifractal.jpg": textures.intermittency,
    "roughness.jpg": textures.roughness,
    "restoration.jpg": textures.restoration,
    "carma.jpg": textures.poles,
    "carma-applications.jpg": textures.segmentation,
    "regions.jpg": textures.regions,
    "sampling.jpg": textures.draws,
    "flow.jpg": motion.pair,
    "flow-runs.jpg": motion.run,
    "terrain.jpg": partial(figure_of, "walk-throughs/terrain.md"),
    "terrain-spectrum.jpg": partial(figure_of, "walk-throughs/terrain.md", "spectrum"),
    "tissue.jpg": partial(figure_of, "walk-throughs/tissue.md"),
    "groups.jpg": partial(figure_of, "walk-throughs/groups.md"),
    "piv.jpg": partial(figure_of, "walk-throughs/piv.md"),
    "multifractal-accuracy.png": measurements.multifractal_accuracy,
    "resampling.png": measurements.resampling,
}
