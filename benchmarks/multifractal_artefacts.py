"""What artefacts do to the estimate of a 128² multifractal random walk, and how often they are flagged."""

import warnings

import numpy as np

import jaxtex
from benchmarks.reporting import print_header, print_row
from jaxtex import multifractal


def cases(count=200):
    images = multifractal.simulate((count, 128, 128), -0.04, seed=1)
    monofractal = multifractal.simulate(images.shape, 0, seed=2)
    rows, columns = np.indices((128, 128))
    block = (rows // 16 == 3) & (columns // 16 == 3)
    level = images[:, block].mean(1)[:, None, None]
    pixel = (rows == 60) & (columns == 41)
    edge = monofractal[..., 63:64]
    yield "none", -0.04, images
    yield "white noise at 3% of the sd", -0.04, images + 0.03 * np.random.default_rng(0).normal(size=images.shape)
    yield "one pixel raised by 2 sd", -0.04, images + 2 * pixel
    yield "one pixel raised by 10 sd", -0.04, images + 10 * pixel
    yield "a 16² block at 3% contrast", -0.04, np.where(block, level + 0.03 * (images - level), images)
    yield "the top 2% of values clipped", -0.04, np.minimum(images, np.quantile(images, 0.98, (1, 2), keepdims=True))
    yield "none", 0, monofractal
    yield "contrast doubled on one half", 0, np.where(columns > 63, edge + 2 * (monofractal - edge), monofractal)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxtex.StatusWarning)
    print_header("artefact", "true c2", "mean c2", "mean c2, `scales=(2, 3)`", "flagged", "interval excludes 0")
    for name, c2, images in cases():
        result, coarse = multifractal.estimate(images), multifractal.estimate(images, scales=(2, 3))
        shares = (f"{share.mean():.0%}" for share in (result.status != 0, result.c2_high.dropna("image") < 0))
        print_row(name, c2, f"{result.c2.mean():.3f}", f"{coarse.c2.mean():.3f}", *shares)
