"""Error and coverage of `fbm.estimate`."""

import numpy as np
from scipy.signal import fftconvolve

from benchmarks.fbm.fields import crop, gaussian_psf, holes, point_samples, with_noise
from benchmarks.reporting import many, print_header, print_row, run
from jaxtex import fbm

TITLES = "image", "H", "images", "bias", "RMSE", "mean `hurst_sd`", "95% covers", "`aliased`", "flagged"

rng = np.random.default_rng(1)


def study(name, hurst, draw, count, **options):
    count = many(count)
    result = fbm.estimate(np.stack([draw(hurst) for _ in range(count)]), **options)
    errors = result.hurst.values - hurst
    print_row(
        name,
        hurst,
        count,
        f"{errors.mean():+.3f}",
        f"{np.sqrt(np.mean(errors**2)):.3f}",
        f"{float(result.hurst_sd.mean()):.3f}",
        f"{np.mean(abs(errors) < 1.96 * result.hurst_sd.values):.0%}",
        int(result.aliased.sum()),
        np.count_nonzero(result.status),
    )


def noisy(hurst, side=256, share=0.02, field=crop):
    return with_noise(field(side, hurst, rng), share, rng)


def without(mask):
    return lambda hurst: np.where(mask(), np.nan, noisy(hurst))


def blurred(hurst):
    return with_noise(fftconvolve(crop(262, hurst, rng), gaussian_psf(1), "valid"), 0.02, rng)


def crops():
    print_header(*TITLES)
    for hurst in (0.2, 0.4, 0.6, 0.8):
        study("crop", hurst, noisy, 100)


def others():
    print_header(*TITLES)
    study("point samples", 0.2, lambda hurst: noisy(hurst, field=point_samples), 40)
    study("point samples", 0.7, lambda hurst: noisy(hurst, field=point_samples), 40)
    study("no noise", 0.5, lambda hurst: noisy(hurst, share=0), 40)
    study("noise of 50%", 0.5, lambda hurst: noisy(hurst, share=0.5), 40)
    study("smooth", 2, noisy, 40)
    study("20% missing in holes", 0.5, without(lambda: holes((256, 256), 0.2, (4, 16), rng)), 40)
    study("50% missing at random", 0.5, without(lambda: rng.random((256, 256)) < 0.5), 40)
    study("blur of 1 pixel, given", 0.5, blurred, 20, psf=gaussian_psf(1))
    study("blur of 1 pixel, not given", 0.5, blurred, 10)
    study("32 × 32", 0.5, lambda hurst: noisy(hurst, side=32), 200)


if __name__ == "__main__":
    run(crops, others)
