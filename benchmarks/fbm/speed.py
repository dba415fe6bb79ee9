"""Time and memory of `fbm.restore`."""

import resource

import jax
import numpy as np
from scipy.signal import fftconvolve

from benchmarks.fbm.fields import crop, gaussian_psf, holes, with_noise
from benchmarks.reporting import QUICK, cases, print_header, print_row, run, timed
from jaxtex import fbm

rng = np.random.default_rng(3)


def beside_bm3d():
    from bm3d import bm3d

    side = 256 if QUICK else 1024
    image = crop(side, 0, rng) + rng.normal(0, 0.5, (side, side))
    fbm.restore(image), bm3d(image[:64, :64], 0.5)
    ours, theirs = (
        np.median([timed(lambda: fbm.restore(image))[1] for _ in range(5)]),
        timed(lambda: bm3d(image, 0.5))[1],
    )
    print_header("jaxtex", "BM3D", "ratio")
    print_row(f"{ours:.2f} s", f"{theirs:.1f} s", f"{theirs / ours:.0f}")


def tasks():
    jax.config.update("jax_enable_compilation_cache", False)
    psf = gaussian_psf(1.5)
    image = with_noise(crop(256, 0.5, rng), 0.05, rng)
    problems = {
        "denoise": (image, None),
        "fill": (np.where(holes(image.shape, 0.2, (4, 16), rng), np.nan, image), None),
        "deblur": (with_noise(fftconvolve(crop(266, 0.5, rng), psf, "valid"), 0.01, rng), psf),
    }
    print_header("256 × 256", "first call", "later calls", "with `draws=0`")
    for name, (pixels, kernel) in cases(problems.items()):
        seconds = [timed(lambda: fbm.restore(pixels, psf=kernel, draws=draws))[1] for draws in (32, 32, 0)]  # noqa: B023
        print_row(name, *(f"{value:.2f} s" for value in seconds))


def memory():
    image = fbm.simulate(1024 if QUICK else 4096, 0.5, amplitude=1)
    image += rng.normal(0, 0.5, image.shape)
    result, seconds = timed(lambda: fbm.restore(image))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print_header("size", "H", "first call", "peak memory of the process")
    print_row(
        f"{len(image)}²",
        f"{float(result.hurst):.4f} ± {float(result.hurst_sd):.4f}",
        f"{seconds:.1f} s",
        f"{peak:.2f} GB",
    )


if __name__ == "__main__":
    run(beside_bm3d, tasks, memory)
