"""The batched CARMA fit: its optima beside those of the general search, its speed, and how it grows."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from warnings import simplefilter

import jax
import numpy as np
import pywt

from benchmarks.carma.models import photograph_patches, photographs, random_images
from benchmarks.reporting import cases, many, print_header, print_row, run
from jaxtex import StatusWarning, carma
from jaxtex.carma.fitting.batched.chunk import batched_optima, chunk_size
from jaxtex.carma.fitting.one_image import fit
from jaxtex.carma.fitting.options import checked_options
from jaxtex.carma.likelihood.pixels import standardise_each

PATCH = 64


def sets(count):
    """A name, the patches and the camera."""
    yield "random models", random_images(many(count(500))), False
    yield "photographs", photograph_patches(many(count(240))), False
    yield "random models, `aperture`", random_images(many(count(100)), aperture=True), True
    yield "photographs, `aperture`", photograph_patches(many(count(240))), True


def agreement():
    print_header("patches of 64²", "count", "ln L lower by over 0.1", "by at most", "higher by over 0.1", "fell back")
    size = chunk_size((PATCH, PATCH))
    for name, patches, aperture in cases(sets(int), 2):
        options = checked_options((PATCH, PATCH), (2, 1), "auto", aperture, False, None)
        images, ours, settled = standardise_each(patches)[0].pixels, [], []
        with jax.enable_x64(True):
            for start in range(0, len(images), size):
                chunk, wanted = np.resize(images[start:], (size, PATCH, PATCH)), start + np.arange(size) < len(images)
                optima, kept = batched_optima(chunk, wanted, options.layout)
                ours, settled = [*ours, *optima.residuals.log_likelihood], [*settled, *kept]
            general = [fit(image, options).residuals.log_likelihood for image in images]
        gains = np.where(settled, np.subtract(ours, general), 0)
        counts = (gains < -0.1).sum(), f"{max(-gains.min(), 0):.2f}", (gains > 0.1).sum(), len(images) - sum(settled)
        print_row(name, len(images), *counts)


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
    run(speed, growth, agreement)
