"""The pictures that open the guides to flow."""

import numpy as np
from matplotlib.figure import Figure

from docs.pictures.panels import row, show
from jaxtex import flow

SHAPE = (96, 112)


def pair() -> Figure:
    frames = flow.simulate(SHAPE, displacement=1.5, smallest_eddy=5)
    result, (figure, axes) = flow.estimate(frames["first"], frames["second"]), row(3, 3)
    first, second = (np.clip(frames[name].values, 0, 1) for name in ("first", "second"))
    axes[0].imshow(np.dstack([first, second, second]))
    axes[0].set(xticks=[], yticks=[])
    axes[0].set_title("two frames: first red, second cyan", fontsize="medium")
    for one, field, title in ((axes[1], result, "measured"), (axes[2], frames, "true")):
        u, v = field.u.values, field.v.values
        vorticity = np.gradient(v, axis=1) - np.gradient(u, axis=0)
        show(one, vorticity, f"{title} motion and vorticity", "RdBu_r", vmin=-0.4, vmax=0.4)
        rows, columns = np.mgrid[3 : SHAPE[0] : 6, 3 : SHAPE[1] : 6]
        one.quiver(columns, rows, u[rows, columns], v[rows, columns], angles="xy", scale_units="xy", scale=0.35)
    return figure


def run() -> Figure:
    frames = [flow.simulate(SHAPE, displacement=1, drift=(3, 0), pattern=2, seed=seed) for seed in range(12)]
    measured = flow.Run([(one["first"], one["second"]) for one in frames])
    mean, (figure, axes) = flow.statistics(measured), row(4, 2.5)
    assert measured.background is not None
    show(axes[0], frames[0]["first"], "a frame of one of 12 pairs")
    show(axes[1], measured.background[0], "what stands still")
    show(axes[2], frames[0]["first"] - measured.background[0], "what moves")
    show(axes[3], mean.u, "mean u in pixels; the truth is 3", "RdBu_r", bar=True, vmin=0, vmax=6)
    return figure
