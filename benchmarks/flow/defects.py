"""`flow.estimate` with its defaults on pairs with the defects of a laboratory, beside OpenPIV. Every pixel counts."""

import numpy as np

from benchmarks.flow.accuracy import geometric_mean, over_sd
from benchmarks.flow.peers import openpiv, rmse, vectors
from benchmarks.flow.scenes import SCENES, Laboratory, uniform
from benchmarks.reporting import cases, print_header, print_row, run
from jaxtex import flow
from jaxtex.data.status import flag_names

WINDOWS = ((64, 64), (64, 32, 32), (64, 32, 16, 16))


def misleading(result, scene):
    """The share of the frame that is valid, and yet in a body or over a pixel wrong."""
    return np.mean(result.valid.values & (~scene.fluid | (np.hypot(*(vectors(result) - scene.truth)) > 1)))


def defects():
    print_header("pair", "jaxtex", "OpenPIV", "ratio", "valid", "misleading", "error over sd")
    ratios = []
    for seed, (name, draw) in enumerate(cases(SCENES.items())):
        frames, truth, fluid, mask = scene = draw(Laboratory(seed))
        result = flow.estimate(*frames, mask=mask, uncertainty=True)
        found = [vectors(result), *(openpiv(*frames, windows, overlap=0.5, median=2.0) for windows in WINDOWS)]
        ours, *theirs = (rmse(field[:, fluid], truth[:, fluid]) for field in found)
        valid = result.valid.values & fluid
        ratios.append(ours / min(theirs))
        shares = f"{valid[fluid].mean():.0%}", f"{misleading(result, scene):.1%}", over_sd(result, truth, fluid)
        print_row(name, f"{ours:.3f}", f"{min(theirs):.3f}", f"{ratios[-1]:.2f}", *shares)
    print(f"\njaxtex / OpenPIV, geometric mean: {geometric_mean(ratios)}")


def edges():
    print_header("flow", "smoothing", "vorticity in the outer 8 pixels, over the truth", "worst side")
    for name, vorticity in cases({"shear": -0.03, "rotation": 0.04}.items()):
        frames = SCENES[name](Laboratory(0)).frames
        for smoothing in cases(("auto", 2, 6, 17, 100)):
            ratio = flow.estimate(*frames, smoothing=smoothing).vorticity.values / vorticity
            sides = np.array([ratio[:8].mean(), ratio[-8:].mean(), ratio[:, :8].mean(), ratio[:, -8:].mean()])
            print_row(name, smoothing, f"{sides.mean():.2f}", f"{sides[abs(sides - 1).argmax()]:.2f}")


def still_patterns():
    print_header("grain", "strength", "error", "valid", "misleading", "status")
    for grain, strength in cases([(2, 1), (2, 2), (2, 5), (2, 15), (0.7, 0.5), (0.7, 0.8), (0.7, 1.2), (0.7, 3)]):
        lab = Laboratory(0)
        scene = lab.scene(uniform(3.6, -1.3), lab.pattern(strength, grain))
        result = flow.estimate(*scene.frames)
        shares = f"{result.valid_fraction:.0%}", f"{misleading(result, scene):.1%}"
        status = ", ".join(flag_names(result.status)) or "ok"
        print_row(grain, strength, f"{rmse(vectors(result), scene.truth):.3f}", *shares, status)


if __name__ == "__main__":
    run(defects, edges, still_patterns)
