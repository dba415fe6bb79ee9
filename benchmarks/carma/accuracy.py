"""The accuracy of `carma.estimate`."""

import jax
import numpy as np
from scipy import linalg

from benchmarks.carma.models import EXPERIMENTS, pair, random_axis, to_8_bits
from benchmarks.reporting import cases, many, print_header, print_row, run
from jaxtex import carma
from jaxtex.carma.kriging import coarsen, covariance
from jaxtex.data.status import Status

SIDE = 512
STEPS = (1, 1.5, 2, 2.5, 3)


def cells(poles, zeros):
    """The three numbers that Table 1 gives for an axis: a complex pair or two real poles, and the zero."""
    poles = np.asarray(poles)
    second = np.where(poles[..., 0].imag > 0, poles[..., 0].imag, poles[..., 1].real)
    return np.stack([poles[..., 0].real, second, np.real(zeros)[..., 0]], -1)


def truth_of(model):
    return np.array([cells(axis.poles, axis.zeros) for axis in (model.y, model.x)])


def estimates_of(result):
    return cells(result.pole_real.values + 1j * result.pole_imag.values, result.zero_real.values)


def errors_of(result):
    second = np.where(result.pole_imag[..., 0] > 0, result.pole_imag_sd[..., 0], result.pole_real_sd[..., 1])
    return np.stack([result.pole_real_sd[..., 0], second, result.zero_real_sd[..., 0]], -1)


def cramer_rao(model, step):
    """From the dense Fisher information, with W = Σ⁻¹ ∂Σ for each axis. ln σ² acts as W = I."""

    def matrix(numbers):
        first, second, zero = numbers * step
        poles = pair(-first, second) if second > 0 else [first, second]
        # Covariance is linear in an intensity, so the change of unit moves no root's bound.
        return linalg.toeplitz(covariance(carma.Axis(poles, [zero]), np.arange(SIDE, dtype=float), None))

    slopes = [
        np.linalg.solve(matrix(numbers), (matrix(numbers + move) - matrix(numbers - move)) / (2 * move.sum()))
        for numbers in truth_of(model)
        for move in np.diag(1e-4 * numbers)
    ] + [np.eye(SIDE)]
    traces = np.array([np.trace(slope) for slope in slopes])
    information = np.outer(traces, traces) / 2
    for block in ([0, 1, 2], [3, 4, 5]):
        information[np.ix_(block, block)] = [[SIDE / 2 * np.sum(slopes[a] * slopes[b].T) for b in block] for a in block]
    return np.sqrt(np.diag(np.linalg.inv(information)))[:6].reshape(2, 3)


def flagged(result, flag):
    return int(np.count_nonzero(result.status.values & flag))


def table():
    draws = many(40)
    print_header(
        "experiment",
        "step",
        "y: RMSE over bound",
        "x: RMSE over bound",
        "within 1.96 sd",
        "zero open, y / x",
        "flagged",
    )
    for number, model in EXPERIMENTS.items():
        for row, step in cases(enumerate(STEPS)):
            images = carma.simulate(model, (draws, SIDE, SIDE), step=step, seed=100 * number + row)
            result = carma.estimate(images, step=step)
            misses, errors = estimates_of(result) - truth_of(model), errors_of(result)
            ratios = np.sqrt(np.mean(misses**2, 0)) / cramer_rao(model, step)
            left_open = np.isinf(errors[..., 2]).sum(0)
            known = left_open < draws / 2
            texts = [
                " ".join(f"{ratio:.2f}" for ratio in axis) if keep else "not identifiable"
                for axis, keep in zip(ratios, known, strict=True)
            ]
            covered = np.mean((np.abs(misses) < 1.96 * errors)[:, known])
            print_row(number, step, *texts, f"{covered:.0%}", "{} / {}".format(*left_open), flagged(result, ~0))


def whitening():
    draws = many(10)
    images = carma.simulate(EXPERIMENTS[2], (draws, SIDE, SIDE), seed=1)
    print_header("likelihood", "zero along y, true −3: mean", "range")
    for name, options in (
        ("exact", {}),
        ("whitening", {"likelihood": "whitening"}),
        ("whitening, margin 0", {"likelihood": "whitening", "margin": 0}),
    ):
        zeros = carma.estimate(images, **options).zero_real.sel(axis="y").values
        print_row(name, f"{zeros.mean():.3f}", f"{zeros.min():.3f} to {zeros.max():.3f}")


def cameras():
    draws = many(5)
    first, second = EXPERIMENTS.values()
    fine = [carma.simulate(first, 4 * SIDE, step=0.25, aperture=True, seed=seed) for seed in range(draws)]
    spoilt = {
        "nugget": (
            "2, rounded to 8 bits",
            second,
            [to_8_bits(carma.simulate(second, SIDE, seed=seed)) for seed in range(draws)],
        ),
        "aperture": ("1, area-averaged", first, [coarsen(image, 4, True) for image in fine]),
    }
    print_header("experiment", "term", "worst complex pole error", "worst zero error", "flagged not_white")
    for term, (name, model, images) in cases(spoilt.items()):
        for used in (False, True):
            result = carma.estimate(images, **{term: used})
            truth = truth_of(model)
            misses = estimates_of(result) - truth
            pole = np.hypot(misses[..., 0], misses[..., 1])[:, truth[:, 1] > 0].max()
            zero = np.abs(misses[..., 2] / truth[:, 2]).max()
            print_row(
                name,
                term if used else "none",
                f"{pole:.3f}",
                f"{zero:.0%}",
                f"{flagged(result, Status.NOT_WHITE)} of {draws}",
            )


def optima(side=128):
    """The true model is one candidate, so a fit that it beats has missed the global optimum."""
    print_header("order", "fits at least as likely as the truth", "BIC finds both orders")
    random = np.random.default_rng(0)
    for order in cases(((1, 0), (2, 0), (2, 1), (3, 1), (3, 2), (4, 1), (4, 3)), 3):
        draws = many(20 if order[0] < 3 else 10)
        models = [carma.Model(random_axis(order, random), random_axis(order, random)) for _ in range(draws)]
        images = np.array([carma.simulate(model, side, seed=seed) for seed, model in enumerate(models)])
        with jax.enable_x64(True):
            truths = [
                float(carma.log_likelihood(model, image, mean=image.mean()))
                for model, image in zip(models, images, strict=True)
            ]
        shortfall = truths - carma.estimate(images, order=order).log_likelihood.values
        right = ""
        if order in ((2, 0), (2, 1)):
            chosen = carma.estimate(images, order="bic")
            right = int(
                ((chosen.pole_real.count("pole") == order[0]) & (chosen.zero_real.count("zero") == order[1]))
                .all("axis")
                .sum()
            )
        print_row(order, f"{np.count_nonzero(shortfall < 0)} of {draws}", right)


if __name__ == "__main__":
    run(table, whitening, cameras, optima)
