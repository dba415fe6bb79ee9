"""The closed-form CARMA fit: its optima beside the general search's, float32, gradients, new sizes and speed."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from warnings import simplefilter

import jax
import numpy as np
import pywt

from benchmarks.carma.models import photograph_patches, photographs, random_images
from benchmarks.reporting import cases, many, print_header, print_row, run
from jaxtex import StatusWarning, carma
from jaxtex.carma.parameters import checked_options
from jaxtex.carma.reduction import standardise
from jaxtex.carma.search import solve
from jaxtex.data.status import Status

PATCH = 64


def sets(count):
    """A name, the patches and the camera."""
    yield "random models", random_images(many(count(500))), False
    yield "photographs", photograph_patches(many(count(240))), False
    yield "random models, `aperture`", random_images(many(count(100)), aperture=True), True
    yield "photographs, `aperture`", photograph_patches(many(count(240))), True


def agreement():
    print_header("patches of 64²", "count", "ln L lower by over 0.1", "by at most", "higher by over 0.1", "unfinished")
    for name, patches, aperture in cases(sets(int), 2):
        options = checked_options((PATCH, PATCH), (2, 1), "auto", aperture, False, None)
        with jax.enable_x64(True):
            ours = jax.device_get(carma.fit(patches, aperture=aperture))
            general = [
                solve(image.pixels, options).residuals.log_likelihood - PATCH**2 * np.log(image.scale)
                for image in map(standardise, patches)
            ]
        gains, unfinished = ours.log_likelihood - general, np.count_nonzero(ours.status & Status.FIT_UNFINISHED)
        print_row(
            name, len(patches), (gains < -0.1).sum(), f"{max(-gains.min(), 0):.2f}", (gains > 0.1).sum(), unfinished
        )


def in_float32():
    """`jit(vmap(fit))` beside `estimate`, and the gradient of a pole beside central differences of `estimate`."""
    print_header(
        "patches of 64²", "identifiable", "within 0.1 sd", "gradient within 2%", "others", "within 0.1 sd", "same flags"
    )
    for name, patches, aperture in cases(sets(lambda _: 120), 2):

        def slow_pole(image, aperture=aperture):
            found = carma.fit(image, aperture=aperture)
            return found.pole_real[1, 0], found

        gradients, found = jax.device_get(jax.jit(jax.vmap(jax.grad(slow_pole, has_aux=True)))(np.float32(patches)))
        expected = carma.estimate(patches, aperture=aperture)
        near = np.ones(len(patches), bool)
        for each in ("pole_real", "pole_imag", "zero_real", "intensity"):
            within = np.abs(getattr(found, each) - expected[each].values) <= 0.1 * expected[f"{each}_sd"].values
            near &= within.reshape(len(patches), -1).all(1)
        sound = expected.status.values & Status.NOT_IDENTIFIABLE == 0
        # Along the gradient, far enough to move the pole by a twentieth of its standard error.
        wanted, slopes = expected.pole_real_sd.values[sound, 1, 0] / 20, np.float64(gradients[sound])
        moves = slopes * (wanted / (slopes**2).sum((1, 2)))[:, None, None]
        up, down = (carma.estimate(patches[sound] + sign * moves, aperture=aperture).pole_real for sign in (1, -1))
        right = np.abs((up - down).values[:, 1, 0] / 2 / wanted - 1) < 0.02
        flags = f"{(found.status == expected.status.values).sum()} of {len(patches)}"
        print_row(name, sound.sum(), near[sound].sum(), right.sum(), (~sound).sum(), near[~sound].sum(), flags)


def crops():
    """40 crops with random sides of 64 to 256. Run it alone, with no compilation cache."""
    image, sides = photographs()["grass"], np.random.default_rng(0).integers(64, 257, (many(40), 2))
    seconds = [both_times(partial(carma.estimate, image[:height, :width]))[1] for height, width in sides]
    print_header("first call, CPU s", "all crops", "ratio")
    print_row(f"{seconds[0]:.1f}", f"{sum(seconds):.1f}", f"{sum(seconds) / seconds[0]:.1f}")


def both_times(function):
    start = time.perf_counter(), time.process_time()
    function()
    return np.subtract((time.perf_counter(), time.process_time()), start)


def speed():
    """From pixels to Dataset, warm, taking turns with two levels of PyWavelets' transform."""
    print_header("patches of 64²", "ms a patch", "over PyWavelets", "by CPU time")
    for name, patches, aperture in cases(sets(lambda _: 256), 2):
        works = lambda: carma.estimate(patches, aperture=aperture), lambda: pywt.wavedec2(patches, "db2", level=2)  # noqa: B023
        times = np.array([[both_times(work) for work in works] for _ in range(1 + many(5))])[1:]
        ratios = np.median(times[:, 0] / times[:, 1], axis=0)
        print_row(name, f"{1000 * np.median(times[:, 0, 0]) / len(patches):.1f}", *(f"{ratio:.0f}" for ratio in ratios))


def map_of(rows):
    simplefilter("ignore", StatusWarning)
    scene = np.tile(photographs()["grass"].astype(np.uint8), (rows, 1))
    carma.estimate(scene[:512], patch=PATCH)
    seconds = both_times(lambda: carma.estimate(scene, patch=PATCH))
    return scene.size // PATCH**2, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def growth():
    """A map of one photograph, repeated. Each size runs in a new process, after one that fills JAX's cache, if set."""
    print_header("patches", "ms a patch", "ms of CPU a patch", "peak memory")
    for index, rows in enumerate((1, many(16), 10 * many(16))):
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            count, seconds, peak = process.submit(map_of, rows).result()
        if index:
            print_row(f"{count:,}", *(f"{1000 * value / count:.1f}" for value in seconds), f"{peak:.2f} GB")


if __name__ == "__main__":
    run(crops, speed, growth, agreement, in_float32)
