"""Error and coverage of `fbm.estimate`, on images that were made without jaxtex."""

from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter, uniform_filter
from scipy.signal import fftconvolve

from benchmarks.fbm.fields import crop, gaussian_psf, holes, on_grid, point_samples, stretched, with_noise
from benchmarks.reporting import cases, many, print_header, print_row, run
from jaxtex import fbm

TITLES = "image", "bias", "RMSE", "mean `hurst_sd`", "±2 sd covers", "flagged"
HURSTS = (0.2, 0.5, 0.8)

rng = np.random.default_rng(1)


def study(name, draw, count=48, hursts=HURSTS, steps=None, more=lambda result: (), **options):
    truth = np.resize(hursts, many(count))
    images = np.stack([draw(hurst) for hurst in truth])
    result = fbm.estimate(images if steps is None else on_grid(images, *steps), **options)
    print_errors(name, result, truth, *more(result))


def print_errors(name, result, truth, *more):
    errors, sd = result.hurst.values - truth, result.hurst_sd.values
    sizes = f"{errors.mean():+.3f}", f"{np.sqrt(np.mean(errors**2)):.3f}", f"{sd.mean():.3f}"
    print_row(name, *sizes, f"{np.mean(abs(errors) < 2 * sd):.0%}", f"{np.mean(result.status.values != 0):.0%}", *more)


def noisy(hurst, side=256, share=0.02, field=crop):
    return with_noise(field(side, hurst, rng), share, rng)


def without(mask):
    return lambda hurst: np.where(mask(), np.nan, noisy(hurst))


def seen_through(blur):
    return lambda hurst: with_noise(blur(crop(270, hurst, rng))[7:-7, 7:-7], rng.uniform(0.01, 0.05), rng)


def cameras():
    blurs = {"none": lambda image: image}
    blurs |= {f"Gaussian, {sd}": partial(gaussian_filter, sigma=sd) for sd in (0.4, 0.6, 0.9, 1.2)}
    blurs |= {
        f"box of {size}, {((size**2 - 1) / 12) ** 0.5:.2f}": partial(uniform_filter, size=size) for size in (2, 3, 4)
    }
    print_header("blur and its sd in pixels", *TITLES[1:], "median `blur`")
    for name, blur in cases(blurs.items(), 2):
        study(name, seen_through(blur), more=lambda result: [f"{float(result.blur.median()):.2f}"])


def clean():
    def blurred(hurst):
        return with_noise(fftconvolve(crop(262, hurst, rng), gaussian_psf(1), "valid"), 0.02, rng)

    print_header(*TITLES)
    study("crop", noisy)
    study("crop, with `blur=0`", noisy, blur=0)
    study("no noise", partial(noisy, share=0))
    study("no noise, with `blur=0`", partial(noisy, share=0), blur=0)
    study("noise of 50%", partial(noisy, share=0.5))
    study("point samples", partial(noisy, field=point_samples), 24, (0.2, 0.5, 0.7))
    study("H = 2", noisy, 24, (2,))
    study("offsets between rows", lambda hurst: noisy(hurst) + rng.normal(0, 10, (256, 1)), 24)
    study("20% missing in holes", without(lambda: holes((256, 256), 0.2, (4, 16), rng)), 16)
    study("50% missing at random", without(lambda: rng.random((256, 256)) < 0.5), 24)
    study("blur of 1 pixel, as `psf`", blurred, 24, psf=gaussian_psf(1))


def small():
    print_header(*TITLES)
    study("64 × 64", partial(noisy, side=64), 768)
    study(
        "64 × 64, blur of 0.6",
        lambda hurst: with_noise(gaussian_filter(crop(72, hurst, rng), 0.6)[4:-4, 4:-4], 0.02, rng),
        384,
    )


def pixels():
    def anisotropy(result):
        found = float((result.anisotropy - 1 > 2 * result.anisotropy_sd).mean())
        return f"{float(result.anisotropy.mean()):.2f} ± {float(result.anisotropy_sd.mean()):.2f}", f"{found:.0%}"

    def halved(combine):
        return lambda hurst: with_noise(combine(crop(512, hurst, rng)[:, :256].reshape(256, 2, 256)), 0.01, rng)

    def drawn(**shape):
        return lambda hurst: with_noise(stretched(256, hurst, rng, **shape), 0.01, rng)

    print_header(*TITLES, "`anisotropy`", "over 1 by 2 sd")
    options = {"count": 24, "more": anisotropy}
    study("pixels of 2:1, band-limited", drawn(tall=2), steps=(2, 1), **options)
    study("pixels of 2:1, every second row", halved(lambda pairs: pairs[:, 0]), steps=(2, 1), **options)
    study("pixels of 2:1, means of two rows", halved(lambda pairs: pairs.mean(1)), steps=(2, 1), **options)
    for ratio in (1.3, 3):
        study(f"square pixels, stretched by {ratio}", drawn(ratio=ratio, direction=30), **options)


def regions():
    """Two halves of an image, which meet along a wavy line."""
    rows, columns = np.indices((256, 256))
    labels, truths = 1 + (columns > 128 + 20 * np.sin(rows / 20)), (0.3, 0.8)
    fields = np.array([[noisy(hurst) for _ in range(many(24))] for hurst in truths])
    together = fbm.estimate(np.where(labels == 1, *fields), regions=labels)
    print_header(*TITLES)
    for label, (hurst, own) in enumerate(zip(truths, fields, strict=True), 1):
        print_errors(f"H = {hurst}, as a region", together.sel(region=label), hurst)
        print_errors(f"H = {hurst}, alone", fbm.estimate(own, mask=labels != label), hurst)


def maps():
    """How much the patches of an even surface differ, which they should do by chance alone."""
    print_header("instrument", "bias", "standard deviation between patches", "largest step", "mean `hurst_sd`")
    for name, width in cases({"noise": 0, "blur of 0.4, and noise": 0.4, "blur of 1, and noise": 1}.items()):
        result = fbm.estimate(with_noise(gaussian_filter(crop(768, 0.5, rng), width), 0.005, rng), patch=64)
        hurst = result.hurst.values
        sizes = hurst.std(), max(abs(np.diff(hurst, axis=axis)).max() for axis in (0, 1)), result.hurst_sd.values.mean()
        print_row(name, f"{hurst.mean() - 0.5:+.3f}", *(f"{size:.3f}" for size in sizes))


if __name__ == "__main__":
    run(cameras, clean, small, pixels, regions, maps)
