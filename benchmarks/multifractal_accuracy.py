"""Error of c2 and coverage of its 95% interval, on images of known c2."""

import warnings

import numpy as np

import jaxtex
from benchmarks.reporting import print_header, print_row
from jaxtex import multifractal

METHODS = ("hankel", "dft", "regression", "auto")
IMAGES_FOR_EACH_C2 = {64: 1024, 128: 512, 256: 256, 512: 128, 1024: 48}


def draw(process, side, c2, count, seed):
    if process != "crops":
        return multifractal.simulate((count, side, side), c2, process=process, seed=seed)
    across = 8 if side <= 128 else 4 if side <= 512 else 2
    large = multifractal.simulate((count // across**2, across * side, across * side), c2, seed=seed)
    return large.reshape(-1, across, side, across, side).swapaxes(2, 3).reshape(-1, side, side)


def study(process, side):
    truths = (0, -0.02, -0.04, -0.08) if process == "mrw" else (-0.02, -0.04, -0.08)
    errors, covered, flagged = {method: [] for method in METHODS}, {method: [] for method in METHODS}, []
    for position, c2 in enumerate(truths):
        images = draw(process, side, c2, IMAGES_FOR_EACH_C2[side], seed=10 * side + position)
        for method in METHODS:
            result = multifractal.estimate(images, method=method)
            errors[method].append(result.c2.values - c2)
            covered[method].append((result.c2_low.values <= c2) & (c2 <= result.c2_high.values))
        flagged.append(result.status.values != 0)
    print_row(
        process,
        side,
        *(f"{np.sqrt(np.mean(np.square(errors[name]))):.4f} ({np.mean(covered[name]):.0%})" for name in METHODS),
        f"{np.mean(covered['auto'], axis=1).min():.0%}",
    )
    return np.ravel(flagged)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxtex.StatusWarning)
    print_header("process", "N", *METHODS, "auto, worst c2")
    flags = np.concatenate(
        [study(process, side) for process in ("mrw", "crops", "cascade") for side in IMAGES_FOR_EACH_C2]
    )
    print(f"\n{flags.sum()} of {flags.size} images were flagged")
