"""Errors and error bars of `flow.estimate` with its defaults."""

import warnings
from collections import defaultdict

import numpy as np
from scipy import ndimage

from benchmarks.flow.peers import dis, known_pairs, openpiv, rmse, tv_l1, unpack, vectors
from benchmarks.reporting import cases, print_header, print_row, run
from jaxtex import flow
from jaxtex.data.status import flag_names

SEED = 101
SIMULATED = (
    {},
    {"density": 0.01},
    {"density": 0.02},
    {"density": 0.2, "diameter": 3},
    {"diameter": 1.3},
    {"diameter": 4},
    {"noise": 0.05},
    {"noise": 0.15},
    {"lost": 0.2, "noise": 0.03},
    {"displacement": 0.4},
    {"displacement": 5, "smallest_eddy": 5},
    {"displacement": 10, "hurst": 2},
    {"smallest_eddy": 1},
    {"tracer": "dye"},
    {"tracer": "dye", "diameter": 6, "noise": 0.05},
)


def over_sd(result, truth, where=True):
    """The root mean square of the valid vectors' errors over their error bars."""
    scores = (vectors(result) - truth) / np.stack([result.u_sd, result.v_sd])
    return f"{np.sqrt(np.mean(scores[:, result.valid.values & where] ** 2)):.2f}"


def geometric_mean(values):
    return f"{np.exp(np.mean(np.log(values))):.2f}"


def known():
    print_header("pair", "jaxtex", "mean error", "smoothing", "error over sd", "with a ramp", "OpenPIV", "DIS", "TV-L1")
    ratios = []
    for name, first, second, truth in cases(known_pairs()):
        result = flow.estimate(first, second, uncertainty=True)
        down, across = np.indices(first.shape) / len(first)
        ramped = flow.estimate(first, second * (0.5 + across) + 0.3 * second.max() * down)
        found = [vectors(result), vectors(ramped), *(peer(first, second) for peer in (openpiv, dis, tv_l1))]
        errors = [rmse(field, truth) for field in found]
        ours, *others = (f"{error:.3f}" for error in errors)
        mean = f"{np.hypot(*(found[0] - truth)).mean():.3f}"
        print_row(name, ours, mean, result.smoothing.item(), over_sd(result, truth), *others)
        ratios.append(errors[0] / errors[2])
    print(f"\njaxtex / OpenPIV, geometric mean: {geometric_mean(ratios)}")


def simulated():
    print_header("`flow.simulate(256, …)`", "jaxtex", "OpenPIV", "ratio", "error over sd", "valid")
    ratios = defaultdict(list)
    for options in cases(SIMULATED):
        first, second, truth = unpack(flow.simulate(256, seed=SEED, **options))
        result = flow.estimate(first, second, uncertainty=True)
        floor = min(first.min(), second.min()) * ("tracer" in options)  # OpenPIV wants light to be positive
        ours, theirs = rmse(vectors(result), truth), rmse(openpiv(first - floor, second - floor), truth)
        score, valid = over_sd(result, truth), result.valid_fraction.item()
        label = ", ".join(f"{name}={value!r}" for name, value in options.items()) or "defaults"
        print_row(label, f"{ours:.3f}", f"{theirs:.3f}", f"{ours / theirs:.2f}", score, f"{valid:.0%}")
        ratios[options.get("tracer", "particles")].append(ours / theirs)
    for tracer, values in ratios.items():
        print(
            f"\njaxtex / OpenPIV on {tracer}: geometric mean {geometric_mean(values)}, median {np.median(values):.2f}"
        )


def hard_cases():
    def pair(**options):
        return unpack(flow.simulate(256, seed=SEED, **options))

    random = np.random.default_rng(SEED)
    down, across = np.indices((256, 256)) / 256
    yield "uniform shift of 24 pixels", *pair(displacement=0, drift=(24, 0)), {}
    yield "uniform shift of 32 pixels, 20% of particles lost", *pair(displacement=0, drift=(-19.3, 25.5), lost=0.2), {}
    first, second, truth = pair(drift=(22, -12))
    yield "turbulence with a drift of 25 pixels", first, second, truth, {}
    glow = np.exp(-((down - 0.4) ** 2 + (across - 0.6) ** 2) / 0.1)
    yield "the same over a still glow", first + glow, second + glow, truth, {}
    first, second, truth = pair()
    yield "turbulence", first, second, truth, {}
    yield "the same, `robust=False`", first, second, truth, {"robust": False}
    spots = 30 * ndimage.gaussian_filter(1.0 * (random.random(first.shape) < 0.001), 1.2)
    yield "with bright spots in one frame", first, second + spots, truth, {}
    yield "the same, `robust=False`", first, second + spots, truth, {"robust": False}
    yield "10% of pixels missing", *np.where(random.random((2, 256, 256)) < 0.1, np.nan, [first, second]), truth, {}
    yield "masked disc", first, second, truth, {"mask": np.hypot(down - 0.5, across - 0.5) < 0.15}
    yield "40% unseeded", *np.where(across < 0.6, [first, second], random.normal(0, 0.01, (2, 256, 256))), truth, {}
    yield "uniform shift of 80 pixels", *pair(displacement=0, drift=(80, 0)), {}
    yield "unrelated frames", first, second[::-1], truth, {}


def hard():
    print_header("case", "RMSE", "RMSE of valid vectors", "valid", "status")
    for name, first, second, truth, options in cases(hard_cases(), 3):
        with warnings.catch_warnings(action="ignore"):
            result = flow.estimate(first, second, **options)
            of_valid = np.sqrt(2 * np.mean((vectors(result) - truth)[:, result.valid] ** 2))
        status = ", ".join(flag_names(result.status)) or "ok"
        print_row(
            name, f"{rmse(vectors(result), truth):.3f}", f"{of_valid:.3f}", f"{result.valid_fraction:.0%}", status
        )


if __name__ == "__main__":
    run(known, simulated, hard)
