"""Real materials, photographed at nine distances: KTH-TIPS, by Fritz, Hayman, Caputo and Eklundh.

$JAXTEX_DATA/real/kth_tips.npz holds grey crops as `images`, `labels` and `scales`. The step is 2^(scale / 4).
"""

import os
import sys
from collections import defaultdict
from itertools import combinations
from pathlib import Path

import numpy as np

from benchmarks.carma.texture_peers import peer_predictions, rescaled
from benchmarks.reporting import cases, many, print_header, print_row, run, timed
from jaxtex import carma

TRAINING_SCALES = (3, 5)


def kth_tips():
    path = Path(os.environ.get("JAXTEX_DATA", ""), "real", "kth_tips.npz")
    if not path.exists():
        print("Skipped: it needs $JAXTEX_DATA/real/kth_tips.npz.", file=sys.stderr)
        return None
    with np.load(path) as file:
        return file["images"], file["labels"], file["scales"]


def on_kth_tips(study):
    def skipping():
        if (data := kth_tips()) is not None:
            study(*data)

    skipping.__name__ = skipping.__qualname__ = study.__name__  # so that a new process can find it
    return skipping


def step(scale):
    return 2 ** (scale / 4)


def fitted(images, labels, scales, chosen):
    return carma.Classifier().fit(images[chosen], labels[chosen], list(step(scales[chosen])))


def poses(labels, scales):
    """The place of each image among those of its material and scale: three lights for each of three poses."""
    return np.array([np.sum((labels[:at] == labels[at]) & (scales[:at] == scales[at])) for at in range(len(labels))])


@on_kth_tips
def scales(images, labels, scales):
    """The peers' examples are rescaled to the step of each test."""
    for trained in cases(TRAINING_SCALES):
        known, others = scales == trained, cases(sorted(set(scales) - {trained}), 2)
        classifier, right = fitted(images, labels, scales, known), defaultdict(list)
        for scale in others:
            tests = images[scales == scale]
            examples = [rescaled(image, step(scale - trained)) for image in images[known]]
            ours = {"jaxtex": classifier.predict(tests, step(scale))}
            for name, predicted in (ours | peer_predictions(examples, labels[known], tests)).items():
                right[name].append(predicted == labels[scales == scale])
        print_header(f"per cent right, trained at scale {trained}", "all", *others)
        for name, each in right.items():
            print_row(name, f"{100 * np.concatenate(each).mean():.1f}", *(f"{100 * hits.mean():.0f}" for hits in each))


@on_kth_tips
def unfamiliar(images, labels, scales):
    """Each material is left out in turn."""
    pose = poses(labels, scales)
    splits = {f"all 9 at scale {each}": (scales == each, scales != each) for each in TRAINING_SCALES}
    splits["6 at scale 5; tested on the third pose"] = (scales == 5) & (pose < 6), pose >= 6
    splits["1 at scale 5"] = (scales == 5) & (pose == 0), scales != 5
    print_header("examples of each material", "right", "mean probability", "known, flagged", "left out, flagged")
    for name, (known, tested) in cases(splits.items()):

        def verdicts(known, tested):
            tested = np.flatnonzero(tested)[:: 8 // many(8)]
            return tested, fitted(images, labels, scales, known).classify(images[tested], list(step(scales[tested])))

        at, result = verdicts(known, tested)
        left_out = [verdicts(known & (labels != each), tested & (labels == each))[1] for each in np.unique(labels)]
        flags = [result.status != 0, np.concatenate([each.status != 0 for each in left_out])]
        shares = [result.label == labels[at], result.probability.max("texture"), *flags]
        print_row(name, *(f"{float(np.mean(each)):.1%}" for each in shares))


@on_kth_tips
def mosaics(images, labels, scales):
    """Every four of the materials as the quarters of 256², at each other scale, with the poses and lights in turn."""
    names, quarter = np.unique(labels), np.kron([[0, 1], [2, 3]], np.ones((128, 128), int))
    for trained in cases(TRAINING_SCALES):
        others, right, flagged = cases(sorted(set(scales) - {trained}), 2), defaultdict(list), defaultdict(list)
        for number, four in enumerate(cases(combinations(names, 4))):
            classifier = fitted(images, labels, scales, (scales == trained) & np.isin(labels, four))
            for scale in others:

                def segmented(materials, classifier=classifier, scale=scale, turn=2 * number + scale):
                    tiles = [images[(scales == scale) & (labels == name)] for name in materials]
                    a, b, c, d = (own[turn % len(own)] for own in tiles)
                    return carma.segment(np.block([[a, b], [c, d]]), classifier, step=step(scale))

                result = segmented(four)
                right[scale].append(np.mean(result.label.values == quarter))
                flagged["mosaics flagged"].append(int(result.status) != 0)
                flagged["known pixels unfamiliar"].append(np.mean(result.unfamiliarity.values > 1))
                intruded = segmented([*np.setdiff1d(names, four), *four[1:]]).unfamiliarity.values
                flagged["pixels of the fifth material unfamiliar"].append(np.mean(intruded[quarter == 0] > 1))
        print_header(f"trained at scale {trained}", "all", *others, *flagged)
        means = [np.mean(list(right.values())), *map(np.mean, [*right.values(), *flagged.values()])]
        print_row("per cent of pixels right", *(f"{100 * mean:.0f}" for mean in means))


@on_kth_tips
def speed(images, labels, scales):
    """Warm, for 45 images of 128²."""
    known = scales == 5
    classifier = fitted(images, labels, scales, known)
    mosaic = np.tile(np.hstack(images[known][::6]), (8, 1))
    tasks = {
        "fit": lambda: fitted(images, labels, scales, known),
        "predict": lambda: classifier.predict(images[scales == 3], step(3)),
        "segment {} × {} pixels".format(*mosaic.shape): lambda: carma.segment(mosaic, classifier, step=step(5)),
    }
    print_header("task", "seconds")
    for name, task in tasks.items():
        print_row(name, f"{np.median([timed(task)[1] for _ in range(many(3))]):.2f}")


if __name__ == "__main__":
    run(scales, unfamiliar, mosaics, speed)
