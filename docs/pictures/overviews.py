"""The pictures that belong to no one family."""

import numpy as np
import pywt.data
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from docs.pictures.panels import row, show
from docs.pictures.textures import RIPPLES, STREAKS
from jaxtex import carma, fbm, flow, multifractal


def overview() -> Figure:
    """Each family's input above its answer."""
    photograph, pair = pywt.data.aero(), flow.simulate(192, displacement=2.5, smallest_eddy=5)
    texture = carma.simulate(RIPPLES, 128, step=2)
    finer = carma.simulate(carma.Model.from_result(carma.estimate(texture, step=2)), 256, step=0.25, seed=1)
    noisy = np.random.default_rng(0).normal(fbm.simulate(128, 0.5, seed=2), 0.4)
    noisy[40:56, 30:70] = np.nan
    panels = {
        "aerial photograph": (photograph[28:-28, 28:-28], "gray"),
        "a coarse texture": (texture[:32, :32], "gray"),
        "noise and a hole": (noisy, "cividis"),
        "particles, one of two frames": (pair["first"], "gray"),
        "multifractal: its c2": (multifractal.estimate_map(photograph, stride=8).c2, "viridis"),
        "carma: its model, finer": (finer, "gray"),
        "fbm: restored": (fbm.restore(noisy).restored, "cividis"),
        "flow: the vorticity": (flow.estimate(pair["first"], pair["second"]).vorticity, "RdBu_r"),
    }
    figure = Figure((10, 5.4), layout="constrained")
    for axes, (title, (values, colours)) in zip(figure.subplots(2, 4).flat, panels.items(), strict=True):
        show(axes, values, title, colours)
    return figure


def models() -> Figure:
    figure, axes = row(3, 3.6)
    show(axes[0], fbm.simulate(256, 0.3, seed=3), "fbm: equally rough everywhere")
    show(axes[1], multifractal.simulate(256, -0.12, hurst=0.3, seed=3), "multifractal: calm and busy parts")
    show(axes[2], carma.simulate(STREAKS, 256, step=0.5), "carma: lengths and periods of its own")
    return figure


def windows() -> Figure:
    """A sketch of a job that is under way."""
    scene, (figure, (left, right)) = multifractal.simulate((512, 768), -0.06, hurst=0.3), row(2, 3.6)
    c2 = multifractal.estimate_map(scene, patch=64).c2.values.copy()
    c2[4:, 4:] = np.nan
    show(left, scene, "the scene stays on disk, and is read by windows", extent=(0, 12, 8, 0))
    show(right, c2, "the map has a cell for each patch", "viridis", extent=(0, 12, 8, 0))
    for y, x in np.ndindex(2, 3):
        left.add_patch(Rectangle((4 * x, 4 * y), 4, 4, fill=False, color="white", linewidth=2))
    for y, x in np.ndindex(4, 4):
        left.add_patch(Rectangle((4 + x, 4 + y), 1, 1, fill=False, color="gold", linewidth=1.5))
    box = {"facecolor": "white", "linewidth": 0}
    for (x, y), text in {(6, 2): "finished, and kept on disk", (6, 6): "being measured", (10, 6): "being read"}.items():
        right.text(x, y, text, ha="center", va="center", bbox=box)
    return figure
