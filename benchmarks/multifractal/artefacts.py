"""What gaps and artefacts do to the estimate of a multifractal random walk, and how often they are flagged."""

import numpy as np

from benchmarks.multifractal.processes import blobs
from benchmarks.reporting import many, print_header, print_row, run
from jaxtex import multifractal


def to_8_bits(images):
    return np.round(255 * (images - images.min((1, 2), keepdims=True)) / np.ptp(images, axis=(1, 2), keepdims=True))


def with_gaps(images, rng):
    rows, columns = np.indices(images.shape[1:])
    yield "nothing", images
    for width in (2, 4, 8, 16):
        lost = blobs(images.shape, 0.25, width, rng)
        yield f"a quarter missing, in blobs of σ = {width} pixels", np.where(lost, np.nan, images)
        yield "the same blobs set to 0", np.where(lost, 0, images)
    yield "a flat quadrant", np.where((rows < 128) & (columns < 128), 0.3, images)
    yield "the top 5% of values clipped", np.minimum(images, np.quantile(images, 0.95, (1, 2), keepdims=True))
    yield (
        "all but a disc of 31% of the area missing",
        np.where(np.hypot(rows - 120, columns - 140) > 80, np.nan, images),
    )
    yield "2% of the pixels missing, at random", np.where(rng.random(images.shape) < 0.02, np.nan, images)
    yield "every 16th row missing", np.where(rows % 16 == 5, np.nan, images)


def with_artefacts(count):
    images = multifractal.simulate((count, 128, 128), -0.04, seed=1)
    monofractal = multifractal.simulate(images.shape, 0, seed=2)
    rows, columns = np.indices((128, 128))
    block = (rows // 16 == 3) & (columns // 16 == 3)
    level = images[:, block].mean(1)[:, None, None]
    pixel = (rows == 60) & (columns == 41)
    edge = monofractal[..., 63:64]
    yield "none", -0.04, images
    yield "rounded to 8 bits", -0.04, to_8_bits(images)
    yield "white noise at 3% of the sd", -0.04, images + 0.03 * np.random.default_rng(0).normal(size=images.shape)
    yield "one pixel raised by 2 sd", -0.04, images + 2 * pixel
    yield "one pixel raised by 10 sd", -0.04, images + 10 * pixel
    yield "a 16² block at 3% contrast", -0.04, np.where(block, level + 0.03 * (images - level), images)
    yield "none", 0, monofractal
    yield "contrast doubled on one half", 0, np.where(columns > 63, edge + 2 * (monofractal - edge), monofractal)


def gaps():
    print_header("left out", "mean c2", "sd of c2", "interval covers", "flagged", "no estimate")
    for name, images in with_gaps(multifractal.simulate((many(48), 256, 256), -0.04, seed=3), np.random.default_rng(3)):
        result = multifractal.estimate(images.astype(np.float32))
        shares = (result.c2_low < -0.04) & (result.c2_high > -0.04), result.status != 0, result.c2.isnull()
        print_row(name, f"{result.c2.mean():.4f}", f"{result.c2.std():.4f}", *(f"{x.mean():.0%}" for x in shares))


def artefacts():
    print_header("artefact", "true c2", "auto", "flagged", "p < 0.05", "auto, `scales=(2, 3)`", "hankel")
    for name, c2, images in with_artefacts(many(96)):
        result = multifractal.estimate(images.astype(np.float32))
        shares = (f"{share.mean():.0%}" for share in (result.status != 0, result.p_value < 0.05))
        others = (
            multifractal.estimate(images.astype(np.float32), **options)
            for options in ({"scales": (2, 3)}, {"method": "hankel"})
        )
        print_row(name, c2, f"{result.c2.mean():.3f}", *shares, *(f"{other.c2.mean():.3f}" for other in others))


if __name__ == "__main__":
    run(gaps, artefacts)
