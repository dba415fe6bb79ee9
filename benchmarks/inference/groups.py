"""The model of the walk-through of two groups, on groups that do not differ."""

import ast
import itertools

import numpy as np
import numpyro
from scipy import stats

from benchmarks.instruments import HELD_OUT, MARGIN, through
from benchmarks.reporting import cases, many, print_header, print_row, run
from docs.pictures.files import DOCS, code_of
from jaxtex import fbm, multifractal
from jaxtex.inference import SamplerSettings, sample_chunk

SIDE, IMAGES, GROUPS = 128, 12, 4  # groups for each instrument


def model_of_the_page():
    statements = ast.parse(code_of(DOCS / "walk-throughs" / "groups.md")).body
    names = {"numpyro": numpyro, "dist": numpyro.distributions}
    exec(ast.unparse(next(each for each in statements if isinstance(each, ast.FunctionDef))), names)
    return lambda data: names["two_groups"](*data)


def no_difference():
    rng, side, kinds = np.random.default_rng(0), SIDE + 2 * MARGIN, cases(HELD_OUT.values(), 2)

    def scene():
        return multifractal.simulate(
            side, rng.normal(-0.04, 0.01), hurst=rng.normal(0.6, 0.03), seed=rng.integers(2**31)
        )

    count = many(GROUPS)
    images = np.array([[through(kind, [scene() for _ in range(IMAGES)], rng) for _ in range(count)] for kind in kinds])
    c2, hurst = multifractal.estimate(images), fbm.estimate(images)
    measured = {"c2": np.array([c2.c2, c2.c2_sd]), "H": np.array([hurst.hurst, hurst.hurst_sd])}
    designs = {
        "two": [(pair, (at, at)) for pair in itertools.combinations(range(len(kinds)), 2) for at in range(count)],
        "one": [((at, at), pair) for at in range(len(kinds)) for pair in itertools.combinations(range(count), 2)],
    }
    model, group = model_of_the_page(), np.repeat([0, 1], IMAGES)
    print_header(
        "instruments", "measure", "studies", "95% interval holds 0", "its median half-width", "t-test's holds 0"
    )
    for (design, studies), (name, found) in itertools.product(designs.items(), measured.items()):
        values, errors = np.stack([found[:, *study].reshape(2, -1) for study in studies], 1)
        groups, positions = np.tile(group, (len(studies), 1)), np.arange(len(studies))
        data, settings = (
            (values, errors, groups, groups * (design == "two")),
            SamplerSettings(1, 400, 200, 0.85, "lockstep"),
        )
        draws = sample_chunk(model, data, positions, positions >= 0, 0, settings, cpu_lanes=8).sites["difference"]
        low, high = np.quantile(draws, [0.025, 0.975], (1, 2))
        plain = stats.ttest_ind(*np.split(values, 2, 1), axis=1, equal_var=False).pvalue > 0.05
        cells = f"{np.mean((low < 0) & (high > 0)):.0%}", f"{np.median(high - low) / 2:.3f}", f"{plain.mean():.0%}"
        print_row(design, name, len(studies), *cells)


if __name__ == "__main__":
    run(no_difference)
