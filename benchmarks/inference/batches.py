"""NUTS on many patches, beside NumPyro's kernel compiled whole and run on one patch after another."""

import time
from functools import partial

import jax
import numpy as np
import pywt
from numpyro.infer import NUTS

from benchmarks.carma.models import EXPERIMENTS
from benchmarks.reporting import cases, many, print_header, print_row, run
from jaxtex import carma, fbm, multifractal
from jaxtex.engine.cores import on_all_cores
from jaxtex.inference import diagnose

CHAINS, DRAWS, WARMUP, ACCEPTANCE = 4, 1000, 300, 0.96  # as in `multifractal.sample`


def both_times(function):
    """The value, and wall and CPU seconds."""
    start = np.array([time.perf_counter(), time.process_time()])
    value = function()
    return value, np.array([time.perf_counter(), time.process_time()]) - start


@jax.jit
def numpyro_chain(stats, seed):
    kernel = NUTS(multifractal.numpyro_model, dense_mass=True, target_accept_prob=ACCEPTANCE)

    def step(state, _):
        state = kernel.sample(state, (stats,), {})
        return state, state.z

    start = kernel.init(jax.random.key(seed), WARMUP, model_args=(stats,), model_kwargs={})
    positions = jax.tree.map(lambda values: values[WARMUP:], jax.lax.scan(step, start, length=WARMUP + DRAWS)[1])
    return jax.lax.map(kernel.postprocess_fn((stats,), {}), positions)


def with_numpyro(statistics):
    """The sum of the bulk ESS. Each chain has a thread."""
    total = 0
    for stats in statistics:
        with on_all_cores(
            lambda seed, stats=stats: jax.device_get(numpyro_chain(stats, seed)), range(CHAINS), most=CHAINS
        ) as done:
            chains = list(done)
        draws = [np.stack([chain[name] for chain in chains]) for name in ("c2", "c20")]
        total += diagnose(draws, np.zeros((CHAINS, DRAWS), bool))["ess_bulk"]
    return total


def beside_numpyro():
    """NumPyro is handed the statistics. Its rate does not depend on the batch, so it runs 16 patches at most."""
    patches = multifractal.simulate((many(256), 64, 64), -0.04, seed=3)
    with jax.enable_x64(True):
        statistics = [multifractal.statistics(patch, method="auto") for patch in patches[: many(16)]]
    multifractal.sample(patches[0]), with_numpyro(statistics[:1])
    print_header("patches", "ESS a second", "NumPyro's", "ratio", "ratio by CPU time")
    for count in (len(patches), 1):
        ours, seconds = both_times(lambda count=count: multifractal.sample(patches[:count]).ess_bulk.sum().item())
        theirs, their_seconds = both_times(partial(with_numpyro, statistics[:count]))
        rates = np.array([ours / seconds, theirs / their_seconds])
        print_row(count, *(f"{rate:.0f}" for rate in rates[:, 0]), *(f"{ratio:.1f}" for ratio in rates[0] / rates[1]))


def families():
    batches = {
        multifractal: multifractal.simulate((many(256), 64, 64), -0.04, seed=3),
        fbm: fbm.simulate((many(64), 64, 64), 0.5, periodic=False, seed=3),
        carma: carma.simulate(EXPERIMENTS[1], (many(16), 64, 64), seed=3),
    }
    print_header("family", "patches", "ms a patch", "over `wavedec2`", "by CPU time", "median bulk ESS")
    for family, patches in cases(batches.items()):
        family.sample(patches[:1])
        draws, seconds = both_times(partial(family.sample, patches))
        transform = np.median([both_times(partial(pywt.wavedec2, patches, "db2", level=2))[1] for _ in range(5)], 0)
        ratios = (f"{ratio:.0f}" for ratio in seconds / transform)
        each = f"{1000 * seconds[0] / len(patches):.0f}"
        print_row(
            family.__name__.removeprefix("jaxtex."), len(patches), each, *ratios, f"{draws.ess_bulk.median():.0f}"
        )


if __name__ == "__main__":
    run(beside_numpyro, families)
