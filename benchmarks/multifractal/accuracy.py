"""Error of c2 and coverage of its 95% interval, on images of known c2."""

import numpy as np
import xarray as xr

from benchmarks.multifractal.processes import PROCESSES, draw
from benchmarks.reporting import cases, many, print_header, print_row, run
from jaxtex import multifractal
from jaxtex.data.status import Status

METHODS = ("auto", "hankel", "regression")
NAMES = ["c2", "c2_low", "c2_high", "status"]
TRUTHS = (-0.02, -0.04, -0.08)
IMAGES_FOR_EACH_C2 = {64: 256, 128: 96, 256: 32, 512: 10}


def study(process, side):
    """Results over (c2, method, image)."""
    by_truth = []
    for position, c2 in enumerate(TRUTHS):
        images = draw(process, side, c2, many(IMAGES_FOR_EACH_C2[side]), seed=100 * side + position)
        results = [multifractal.estimate(images.astype(np.float32), method=method)[NAMES] for method in METHODS]
        by_truth.append(xr.concat(results, xr.DataArray(list(METHODS), dims="method")))
    return xr.concat(by_truth, xr.DataArray(list(TRUTHS), dims="truth"))


def report(name, side, results):
    errors = np.sqrt(((results.c2 - results.truth) ** 2).mean(("truth", "image"), skipna=False))
    covered = ((results.c2_low <= results.truth) & (results.truth <= results.c2_high)).mean(("truth", "image"))
    auto = results.sel({"method": "auto"})
    print_row(
        side,
        name,
        *(f"{error:.4f} ({share:.0%})" for error, share in zip(errors.values, covered.values, strict=True)),
        ", ".join(f"{mean:.3f}" for mean in auto.c2.mean("image").values),
        f"{(auto.c2_high - auto.c2_low).mean() / 2:.4f}",
        f"{(auto.status & Status.POOR_FIT.value != 0).mean():.1%}",
    )


def accuracy():
    print_header("N", "process", *METHODS, "mean of auto", "half-width", "`poor_fit`")
    for side in cases(IMAGES_FOR_EACH_C2):
        for title, processes in (("**these eight**", PROCESSES), ("", ("decimated",))):
            results = [study(process, side) for process in processes]
            for process, result in zip(processes, results, strict=True):
                report(process, side, result)
            if title:
                report(title, side, xr.concat(results, "image"))


if __name__ == "__main__":
    run(accuracy)
