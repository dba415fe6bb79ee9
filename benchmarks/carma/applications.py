"""Classification, segmentation and resampling."""

from collections import defaultdict

import numpy as np
from PIL import Image
from scipy import ndimage

from benchmarks.carma.models import CAMERAS, EXPERIMENTS, pair, photographs
from benchmarks.carma.texture_peers import peer_predictions, rescaled
from benchmarks.reporting import cases, many, print_header, print_row, run
from jaxtex import carma
from jaxtex.carma.kriging import coarsen, new_centres

PATCH = 32


def patches(image, rows=8, columns=4):
    ys, xs = (
        np.linspace(0, side - PATCH, count).astype(int)
        for side, count in zip(image.shape, (rows, columns), strict=True)
    )
    return [image[y : y + PATCH, x : x + PATCH] for y in ys for x in xs]


def classify():
    """Trained on one half of each photograph and tested on the other, both ways round."""
    images = photographs().values()
    methods = {"decimated": None, "box": Image.BOX, "Lanczos": Image.LANCZOS}
    tasks = cases([("decimated", 2), ("decimated", 3), ("box", 2), ("box", 3), ("Lanczos", 1.6), ("Lanczos", 2.75)])
    shares = defaultdict(lambda: np.zeros(len(tasks)))
    truth = np.repeat([0, 1, 2], 32)
    for train, test in ((np.s_[:, :256], np.s_[:, 256:]), (np.s_[:, 256:], np.s_[:, :256])):
        classifier = carma.Classifier().fit([image[train] for image in images], [0, 1, 2])
        for column, (method, step) in enumerate(tasks):
            examples, tests = (
                [patch for image in images for patch in patches(rescaled(image[half], step, methods[method]))]
                for half in (train, test)
            )
            result = classifier.classify(tests, step)
            predictions = {"jaxtex": result.label.values.astype(int)} | peer_predictions(examples, truth, tests)
            for name, labels in predictions.items():
                shares[name][column] += 50 * np.mean(labels == truth)
            shares["jaxtex, flagged"][column] += 50 * np.mean(result.status.values != 0)
    print_header("per cent right", *(f"{method}, {step}" for method, step in tasks))
    for name, row in shares.items():
        print_row(name, *(f"{share:.0f}" for share in row))


def power_law(hurst, side, rng):
    frequencies = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    frequencies[0, 0] = np.inf
    return np.fft.irfft2(np.fft.rfft2(rng.normal(size=(side, side))) * frequencies ** -(hurst + 1))


def area_means(field, cell):
    count = len(field) // cell
    return field[: count * cell, : count * cell].reshape(count, cell, count, cell).mean((1, 3))


def steps(side=64):
    """Pixels are exact means over cells of a fine field: 10 × 10 for the examples, and up to 30 × 30 for the tests."""
    rng, hursts = np.random.default_rng(0), (0.3, 0.5, 0.7)
    examples = [area_means(power_law(hurst, 1280, rng), 10) for hurst in hursts for _ in range(3)]
    cameras = {"camera given": True, "camera not given": None}
    fitted = [carma.Classifier(aperture=each).fit(examples, np.repeat(hursts, 3)) for each in cameras.values()]
    cells, right, flagged = range(10, 31), [], []
    for hurst in np.repeat(hursts, many(8)):
        field = power_law(hurst, 30 * side, rng)
        tests = [area_means(field[: cell * side, : cell * side], cell) for cell in cells]
        results = [classifier.classify(tests, [cell / 10 for cell in cells]) for classifier in fitted]
        right.append([result.label == str(hurst) for result in results])
        flagged.append([result.status != 0 for result in results])
    print_header("steps 1 to 3, in tenths", "right", "right at the worst step", "flagged")
    for name, hits, flags in zip(cameras, np.mean(right, axis=0), np.mean(flagged, axis=0), strict=True):
        print_row(name, f"{hits.mean():.1%}", f"{hits.min():.1%}", f"{flags.mean():.1%}")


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
            [rescaled(images[name], 2, Image.BOX) for name in names],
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
    run(classify, steps, segment, resample)
