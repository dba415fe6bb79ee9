import re
import signal
import threading
import time
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats

from jaxtex import InputError, carma, fbm, multifractal
from jaxtex.data.status import Status
from jaxtex.engine.cores import on_all_cores
from jaxtex.inference import SamplerSettings, chains, lockstep, sample_chunk, sample_one
from jaxtex.inference.draws import SAMPLERS
from jaxtex.inference.lockstep import _uniforms, advance, before_the_start, restarted

SETTINGS = SamplerSettings(chains=4, draws=1000, warmup=300, target_acceptance=0.8, sampler="lockstep")
COUNTS = np.random.default_rng(0).poisson(np.geomspace(0.1, 300, 16)[:, None], (16, 3))
ALL = np.ones(16, bool)


def rates(counts):
    """Two skewed posteriors, the second tied to the first."""
    rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
    numpyro.sample("counts", dist.Poisson(rate), obs=counts)
    numpyro.deterministic(
        "score", (numpyro.sample("tied", dist.Normal(jax.numpy.log(rate), 0.1)) - jax.numpy.log(rate)) / 0.1
    )


def sampled(counts, positions=np.arange(16), usable=ALL, sampler="lockstep"):  # noqa: B008
    return sample_chunk(rates, counts, positions, usable, 0, replace(SETTINGS, sampler=sampler), cpu_lanes=8)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_draws_follow_known_posteriors(sampler):
    found = sampled(COUNTS, sampler=sampler)
    levels = stats.gamma.cdf(found.sites["rate"], 2 + COUNTS.sum(1)[:, None, None], scale=1 / 4)
    for uniform in (levels, stats.norm.cdf(found.sites["score"])):
        for level in (0.025, 0.25, 0.5, 0.75, 0.975):
            shares = (uniform < level).mean(-1).ravel()  # of 64 independent chains
            assert abs(shares.mean() - level) < 4 * stats.sem(shares)
    diagnostics = found.diagnosed([found.sites["rate"]], 0)
    each = diagnostics["evaluations"] / SETTINGS.iterations
    if sampler == "metropolis":  # it crawls along the tie, which is tight for low counts
        np.testing.assert_allclose(each, 2, rtol=1e-3)
        assert diagnostics["ess_bulk"][-1] > 500 > 5 * diagnostics["ess_bulk"][0]
    else:
        assert ((each > 2) & (each < 30)).all()
        assert diagnostics["ess_bulk"].min() > 800
        assert diagnostics["r_hat"].max() < 1.01


@pytest.mark.parametrize("sampler", ["lockstep", "nuts"])
def test_draws_do_not_depend_on_where_the_slices_end(sampler, monkeypatch):
    long = sampled(COUNTS, usable=np.arange(16) < 3, sampler=sampler)
    monkeypatch.setattr(chains, "_LARGEST_BUDGET", 101)
    np.testing.assert_equal(sampled(COUNTS, usable=np.arange(16) < 3, sampler=sampler), long)


def test_ctrl_c_stops_the_chains(request):
    # A job in the background starts with the signal ignored.
    request.addfinalizer(
        partial(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.default_int_handler))
    )

    def slow(size):
        numpyro.factor("slow", -jax.numpy.cosh(numpyro.sample("value", dist.Normal()) * size).mean())

    def run():
        """For many minutes, and as the verbs do, on a thread of its own."""
        with on_all_cores(lambda _: sample_one(slow, np.ones(10**6), 0, SETTINGS), [0], most=1) as finished:
            next(finished)

    def counted(*given, inner=chains.run_slice):
        slices.append(time.monotonic())
        if len(slices) == 5:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return inner(*given)

    slices = []
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(chains, "run_slice", counted)
        run()
    assert time.monotonic() - slices[4] < 5


def test_draws_depend_on_no_neighbour_and_no_place_in_the_chunk():
    together = sampled(COUNTS).sites["rate"]
    order = np.roll(np.arange(16), 5)
    others = np.where((order == 3)[:, None], COUNTS[order], COUNTS[order] + 7)
    np.testing.assert_array_equal(sampled(others, order, order % 5 != 0).sites["rate"][order == 3], together[[3]])
    alone = sampled(COUNTS[[3] * 16], np.full(16, 3))
    np.testing.assert_array_equal(alone.sites["rate"][0], together[3])
    assert np.isnan(alone.sites["rate"][1:]).all()
    assert not np.allclose(sampled(COUNTS[[3] * 16]).sites["rate"][0], together[3])


def test_trajectories_are_as_long_as_numpyros_and_accept_as_much(float64):
    widths, step, count = np.array([1.0, 0.1, 3.0]), 0.12, 4000
    kernel = NUTS(potential_fn=lambda x: ((x / widths) ** 2).sum() / 2, step_size=step, adapt_step_size=False)
    peer = MCMC(kernel, num_warmup=0, num_samples=count, progress_bar=False)
    peer.run(jax.random.key(0), init_params=widths, extra_fields=("num_steps", "accept_prob"))

    def potential(x):
        return ((x / widths[:, None]) ** 2).sum(0) / 2, x / widths[:, None] ** 2

    random = np.random.default_rng(0)
    start, momentum = random.normal(size=(2, 3, count))
    value, gradient = potential(start * widths[:, None])
    point = np.stack([start * widths[:, None], gradient, np.tile(value, (3, 1))])
    path = restarted(before_the_start(momentum)._replace(chosen=point), True, momentum)
    seeds, found = random.integers(2**32, size=count, dtype=np.uint32), np.zeros((2, count))
    leap = jax.jit(lambda path: advance(path, potential, step, np.ones((3, 1)), seeds, np.True_))
    while not found[0].all():
        path, finished, _ = leap(path)
        steps = np.asarray(path.steps)
        found = np.where(
            np.asarray(finished) & (found[0] == 0), [steps, np.asarray(path.acceptance_sum) / steps], found
        )
    for ours, name in zip(found, ("num_steps", "accept_prob"), strict=True):
        assert abs(ours.mean() - peer.get_extra_fields()[name].mean()) < 4 * np.sqrt(2) * stats.sem(ours)


def errors_after_one_transition(count=30_000):
    """Chains start as exact draws of ln Gamma(½), which is skewed, and a right kernel leaves them so. In standard
    errors: the mean changes of the position, its square and the potential, and of their signs."""

    def potential(x):
        return (jax.numpy.exp(x) - x / 2)[0], jax.numpy.exp(x) - 1 / 2

    def leap(state):
        path, finished, _ = advance(state[0], potential, 0.3, np.ones((1, 1)), seeds, ~state[1])
        return path, state[1] | finished

    random = np.random.default_rng(0)
    start, momentum = np.log(random.gamma(1 / 2, size=(1, count))), random.normal(size=(1, count))
    seeds, (value, gradient) = random.integers(2**32, size=count, dtype=np.uint32), potential(start)
    path = restarted(before_the_start(momentum)._replace(chosen=np.stack([start, gradient, [value]])), True, momentum)
    end = jax.lax.while_loop(lambda state: ~state[1].all(), leap, (path, np.zeros(count, bool)))[0].chosen
    changes = np.array([end[0, 0] - start[0], end[0, 0] ** 2 - start[0] ** 2, end[2, 0] - value])
    assert changes[0].std() > 1  # they do move
    changes = np.vstack([changes, np.sign(changes)])  # a reversible kernel goes up as often as down
    return changes.mean(1) / stats.sem(changes, 1)


def test_a_transition_keeps_a_skewed_posterior_and_one_that_never_doubles_backwards_does_not(float64, monkeypatch):
    assert abs(errors_after_one_transition()).max() < 3.5
    monkeypatch.setattr(lockstep, "_uniforms", lambda *given: _uniforms(*given).at[2].set(1))
    assert abs(errors_after_one_transition()).max() > 20


def test_the_choices_within_a_trajectory_are_uniform_and_independent():
    seeds = np.random.default_rng(0).normal(size=20_000).astype(np.float32).view(np.uint32)
    numbers = np.concatenate([_uniforms(seeds, np.full(seeds.size, step)) for step in range(1, 9)])
    assert stats.kstest(numbers.ravel(), "uniform").pvalue > 1e-3
    assert np.abs(np.corrcoef(numbers) - np.eye(24)).max() < 4.5 / np.sqrt(seeds.size)


@pytest.mark.parametrize("sampler", ["lockstep", "nuts"])
def test_walls_and_endless_trajectories_are_flagged(sampler):
    def model(shape):
        value = numpyro.sample("value", dist.Normal(0, jax.numpy.array([1, shape[1]])))
        numpyro.factor("wall", jax.numpy.where(value[0] > shape[0], -np.inf, 0))

    def diagnosed(wall, width):
        found = sample_one(model, np.array([wall, width]), 0, settings, dense_mass=False)
        return found.sites["value"][..., 0], found.diagnosed([found.sites["value"][..., 0]], 0)

    settings = replace(SETTINGS, sampler=sampler, warmup=19, draws=200)  # too short to learn the widths
    values, found = diagnosed(-1, 1)
    assert found["divergences"]
    assert values.mean() == pytest.approx(stats.truncnorm.mean(-np.inf, -1), abs=0.15)
    values, found = diagnosed(-9, 1)  # no start lies within the wall
    assert np.isnan(values).all()
    assert found["status"] == Status.NOT_CONVERGED | Status.DIVERGENT
    found = diagnosed(99, 1e5)[1]
    assert found["cut_trajectories"] > 100
    assert found["status"] & Status.MAX_DEPTH


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_whole_chunk_lowers_for_cuda_without_calling_the_host(sampler, float64):
    fixed = rates, replace(SETTINGS, sampler=sampler), True
    job = chains.Job(COUNTS, jax.random.key(0), np.arange(16), np.arange(64)[None], 1)
    traced = chains.run_slice.trace(*fixed, job, chains.no_progress.eval_shape(*fixed, job), np.int32(9))
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in program
    assert not re.search("callback|lapack", program)


@pytest.mark.parametrize("family", [multifractal, carma, fbm])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 10**6 + 1}, "draws must be at most 1000000"),
        ({"warmup": 10**12}, "warmup must be at most 1000000"),
        ({"sampler": "gibbs"}, "sampler must be one of auto, nuts, hmc, metropolis, lockstep"),
        ({"chains": 1001}, "chains must be at most 1000"),
        ({"chains": 1000, "draws": 9999, "warmup": 2}, "at most 10,000,000, not 10,001,000"),
    ],
)
def test_absurd_settings_are_refused(family, options, message):
    with pytest.raises(InputError, match=message):
        family.sample(np.zeros((64, 64)), **options)
    assert SamplerSettings.checked(1000, 9999, 1, 0.8, "auto").iterations == 10**7


@pytest.mark.parametrize("family", [multifractal, carma, fbm])
def test_draws_that_would_not_fit_in_memory_are_refused(family):
    with pytest.raises(InputError, match=r"200,000 images would be .* the limit is 1,000,000,000"):
        family.sample(np.broadcast_to(0.0, (200_000, 64, 64)))
