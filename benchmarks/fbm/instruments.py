"""H through instruments that `fbm.estimate` is not told of: on simulated surfaces, and on real images."""

import numpy as np

from benchmarks.fbm.fields import crop, two_exponents
from benchmarks.instruments import HELD_OUT, INSTRUMENTS, MARGIN, through
from benchmarks.multifractal.real_images import crops as real_crops
from benchmarks.reporting import cases, many, print_header, print_row, run
from jaxtex import fbm, multifractal
from jaxtex.data.status import Status

SIDES = 128, 256

rng = np.random.default_rng(26)


def scores(instruments):
    """For each instrument and side: the mean square error, and the shares that mislead and that are flagged."""
    found = {name: [] for name, _ in cases(instruments.items())}
    for side in SIDES:
        truth = np.resize([0.3, 0.7], many(4096 // side))
        for name, row in found.items():
            scenes = [crop(side + 2 * MARGIN, hurst, rng) for hurst in truth]
            result = fbm.estimate(through(instruments[name], scenes, rng))
            errors, sound = result.hurst.values - truth, result.status.values == 0
            row.append(
                [np.mean(errors**2), np.mean(sound & (abs(errors) > 2 * result.hurst_sd.values)), 1 - sound.mean()]
            )
    print_header("instrument", *(title for side in SIDES for title in (f"{side}²: RMSE", "misleading", "flagged")))
    for name, row in (found | {"**all**": np.mean(list(found.values()), 0)}).items():
        print_row(name, *(f"{squared**0.5:.2f} | {wrong:.0%} | {flagged:.0%}" for squared, wrong, flagged in row))


def in_view():
    scores(INSTRUMENTS)


def held_out():
    scores(HELD_OUT)


def directions():
    print_header("H along x and y", *(f"flagged `directional` at {side}²" for side in SIDES))
    for exponents in cases([(0.8, 0.4), (0.7, 0.5), (0.6, 0.6)]):
        found = (fbm.estimate([two_exponents(side, *exponents, rng) for _ in range(many(16))]) for side in SIDES)
        print_row(exponents, *(f"{np.mean(result.status.values & Status.DIRECTIONAL > 0):.0%}" for result in found))


def real_images():
    """They have no true H. It should stay put when they pass through an instrument, and agree with c1."""
    crops = list(real_crops(rng))
    original = fbm.estimate(plain := through(lambda image, _: image, crops, rng))
    sound, shifts, spreads = original.status.values == 0, [], []
    for _, instrument in cases(INSTRUMENTS.items()):
        result = fbm.estimate(through(instrument, crops, rng))
        both = sound & (result.status.values == 0)
        shifts += list(abs(result.hurst - original.hurst).values[both])
        spreads += list(np.hypot(result.hurst_sd, original.hurst_sd).values[both])
    other = multifractal.estimate(plain)
    apart = abs(other.c1 - original.hurst) > 2 * np.hypot(other.c1_sd, original.hurst_sd)
    print_header("crops", "sound", "median `hurst_sd`", "median shift", "shifts over 2 sd", "c1 differs by over 2 sd")
    sizes = f"{float(original.hurst_sd.median()):.2f}", f"{np.median(shifts):.2f}"
    shares = np.mean(np.divide(shifts, spreads) > 2), apart.values[sound & (other.status.values == 0)].mean()
    print_row(len(crops), f"{sound.mean():.0%}", *sizes, *(f"{share:.0%}" for share in shares))


if __name__ == "__main__":
    run(in_view, held_out, directions, real_images)
