"""Classification, segmentation and resampling."""

from collections import defaultdict
from copy import copy

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage.feature import local_binary_pattern

from benchmarks.carma.models import CAMERAS, EXPERIMENTS, pair, photographs
from benchmarks.reporting import cases, print_header, print_row, run
from jaxtex import carma
from jaxtex.carma.resampling.kriging import coarsen, new_centres

PATCH = 32


def patches(image, rows=8, columns=4):
    ys, xs = (
        np.linspace(0, side - PATCH, count).astype(int)
        for side, count in zip(image.shape, (rows, columns), strict=True)
    )
    return [image[y : y + PATCH, x : x + PATCH] for y in ys for x in xs]


def lbp(image, radius):
    """The histogram of the 256 patterns of 8 neighbours, away from the border."""
    edge = int(np.ceil(radius))
    codes = local_binary_pattern(np.round(image).astype(np.uint8), 8, radius)[edge:-edge, edge:-edge]
    return np.bincount(codes.astype(int).ravel(), minlength=256) / codes.size


def lbp_predict(known, tests):
    """The nearest histogram by the χ² distance."""
    seen = np.array([lbp(patch, 1) for patch in tests])[:, None]
    return ((known - seen) ** 2 / (known + seen + 1e-12)).sum(-1).argmin(1)


def finest_only(classifier):
    single = copy(classifier)
    single._references = [own[:1] for own in classifier._references]
    return single


def classify():
    """Trained on one half of each photograph and tested on the other, both ways round."""
    images = photographs().values()
    tasks = [(step, aperture) for step in (2, 3) for aperture in CAMERAS.values()] + [(1.6, True), (2.75, True)]
    tasks = cases(tasks)
    right = defaultdict(lambda: np.zeros(len(tasks)))
    for train, test in ((np.s_[:, :256], np.s_[:, 256:]), (np.s_[:, 256:], np.s_[:, :256])):
        halves = [image[train] for image in images]
        fitted = {camera: carma.Classifier(aperture=camera).fit(halves, [0, 1, 2]) for camera in (False, True, None)}
        for column, (step, aperture) in enumerate(tasks):
            tests = [patch for image in images for patch in patches(coarsen(image[test], step, aperture))]
            predictions = {
                "camera given": fitted[aperture].predict(tests, step),
                "camera not given": fitted[None].predict(tests, step),
                "one model a class": finest_only(fitted[aperture]).predict(tests, step),
                "LBP, radius = step": lbp_predict([lbp(half, step) for half in halves], tests),
                "LBP, coarsened examples": lbp_predict(
                    [lbp(coarsen(half, step, aperture), 1) for half in halves], tests
                ),
            }
            for name, labels in predictions.items():
                right[name][column] += 50 * np.mean(labels == np.repeat([0, 1, 2], len(tests) // 3))
    print_header("per cent right", *(f"{list(CAMERAS)[aperture]}, {step}" for step, aperture in tasks))
    for name, row in right.items():
        print_row(name, *(f"{share:.0f}" for share in row))


def segment(side=256):
    """With the default options, so the camera is not given."""
    y, x = np.indices((side, side))
    masks = {"halves": x >= side // 2, "disc": np.hypot(y - side / 2, x - side / 2) < side / 3}
    masks["4 × 4 squares"] = (4 * y // side + 4 * x // side) % 2 == 1
    first = EXPERIMENTS[1]
    pairs = {
        "experiments 1 and 2": (first, EXPERIMENTS[2]),
        "experiment 1 and its transpose": (first, carma.Model(first.x, first.y)),
        "experiment 1, and with y at 0.7 for 1 rad": (first, carma.Model(carma.Axis(pair(0.4, 0.7), [-1]), first.x)),
    }
    scenes = {
        name: (
            [carma.simulate(model, side, seed=seed) for seed, model in enumerate(models)],
            [carma.simulate(model, side, step=2, seed=2 + seed) for seed, model in enumerate(models)],
        )
        for name, models in pairs.items()
    }
    images = photographs()
    for names in (("brick", "grass"), ("grass", "gravel")):  # the example is a part of the scene
        scenes[" and ".join(names)] = (
            [images[name][:side, :side] for name in names],
            [coarsen(images[name], 2, True) for name in names],
        )
    print_header("per cent of pixels right", *masks)
    for name, (examples, (outside, inside)) in cases(scenes.items()):
        classifier = carma.Classifier().fit(examples, [0, 1])
        labels = carma.segment([np.where(mask, inside, outside) for mask in masks.values()], classifier, step=2).label
        print_row(
            name,
            *(f"{100 * np.mean(label == mask):.1f}" for label, mask in zip(labels.values, masks.values(), strict=True)),
        )


def resample():
    tasks = [
        (f"experiment {number}, step {step} to {step / 2:g}", carma.simulate(model, 512, step=step / 2), False)
        for number, model in EXPERIMENTS.items()
        for step in (1, 2, 3)
    ]
    for name, image in photographs(
        ("brick", "grass", "gravel", "camera", "moon", "astronaut", "coffee", "page", "cell", "coins")
    ).items():
        tasks += [
            (f"{name}, {camera}", image[: len(image) // 2 * 2, : image.shape[1] // 2 * 2], aperture)
            for camera, aperture in CAMERAS.items()
        ]
    print_header(
        "dB over the cubic spline", "jaxtex", "jaxtex, without 8 border pixels", "Lanczos", "order", "model's share"
    )
    for name, truth, aperture in cases(tasks, 2):
        coarse = coarsen(truth, 2, aperture)
        result = carma.resample(coarse, 2, aperture=aperture)
        grid = np.meshgrid(*(new_centres(side, 2, aperture) for side in coarse.shape), indexing="ij")
        # Whichever border rule suits the spline best.
        cubics = [
            ndimage.map_coordinates(coarse, grid, order=3, mode=mode) for mode in ("mirror", "reflect", "nearest")
        ]

        def gain(image, part=np.s_[:, :], truth=truth, cubics=cubics):
            errors = [np.mean((each - truth)[part] ** 2) for each in (image, *cubics)]
            return f"{10 * np.log10(min(errors[1:]) / errors[0]):+.2f}"

        lanczos = np.array(Image.fromarray(coarse.astype(np.float32)).resize(truth.shape[::-1], Image.LANCZOS))
        order = f"({int(result.poles)}, {int(result.zeros)})" if result.poles else "spline"
        ours = result.resampled.values
        print_row(
            name,
            gain(ours),
            gain(ours, np.s_[8:-8, 8:-8]),
            gain(lanczos) if aperture else "",
            order,
            float(result.model_share),
        )


if __name__ == "__main__":
    run(classify, segment, resample)
