import re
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
from jaxtex.inference import SamplerSettings, diagnose, nuts, run_nuts, sample_chunk
from jaxtex.inference.lockstep import _uniforms, advance, before_the_start, restarted

SETTINGS = SamplerSettings(chains=4, draws=1000, warmup=300, target_acceptance=0.8)
COUNTS = np.random.default_rng(0).poisson(np.geomspace(0.1, 300, 16)[:, None], (16, 3))
ALL = np.ones(16, bool)


def rates(counts):
    """Two skewed posteriors, the second tied to the first."""
    rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
    numpyro.sample("counts", dist.Poisson(rate), obs=counts)
    numpyro.deterministic(
        "score", (numpyro.sample("tied", dist.Normal(jax.numpy.log(rate), 0.1)) - jax.numpy.log(rate)) / 0.1
    )


def sampled(counts, positions=np.arange(16), usable=ALL):  # noqa: B008
    return sample_chunk(rates, counts, positions, usable, 0, SETTINGS, cpu_lanes=8)


def test_draws_follow_known_posteriors():
    chains = sampled(COUNTS)
    levels = stats.gamma.cdf(chains.sites["rate"], 2 + COUNTS.sum(1)[:, None, None], scale=1 / 4)
    for uniform in (levels, stats.norm.cdf(chains.sites["score"])):
        for level in (0.025, 0.25, 0.5, 0.75, 0.975):
            shares = (uniform < level).mean(-1).ravel()  # of 64 independent chains
            assert abs(shares.mean() - level) < 4 * stats.sem(shares)
    found = chains.diagnosed([chains.sites["rate"]], 0)
    assert found["ess_bulk"].min() > 800
    assert found["r_hat"].max() < 1.01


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


def test_the_choices_within_a_trajectory_are_uniform_and_independent():
    seeds = np.random.default_rng(0).normal(size=20_000).astype(np.float32).view(np.uint32)
    numbers = np.concatenate([_uniforms(seeds, np.full(seeds.size, step)) for step in range(1, 9)])
    assert stats.kstest(numbers.ravel(), "uniform").pvalue > 1e-3
    assert np.abs(np.corrcoef(numbers) - np.eye(24)).max() < 4.5 / np.sqrt(seeds.size)


def test_a_wall_shows_as_divergences_and_no_start_beyond_it_holds_a_chain():
    def model(limit):
        value = numpyro.sample("value", dist.Normal())
        numpyro.factor("wall", jax.numpy.where(value > limit, -np.inf, 0))

    sites, diverging = run_nuts(model, -1.0, jax.random.key(0), SETTINGS, dense_mass=False)
    assert diverging.any()
    assert sites["value"].mean() == pytest.approx(stats.truncnorm.mean(-np.inf, -1), abs=0.1)
    sites, diverging = run_nuts(model, -9.0, jax.random.key(0), SETTINGS, dense_mass=False)
    assert np.isnan(sites["value"]).all()
    assert diagnose([sites["value"]], diverging)["status"] == Status.NOT_CONVERGED | Status.DIVERGENT


def test_a_whole_chunk_lowers_for_cuda_without_calling_the_host(float64):
    data = multifractal.statistics(multifractal.simulate((4, 64, 64), -0.04), method="auto")
    chunk = partial(nuts.run_groups, multifractal.numpyro_model, settings=SETTINGS)
    inputs = data, jax.random.key(0), np.arange(4), np.arange(16)[None], 1
    program = jax.export.export(jax.jit(chunk), platforms=["cuda"])(*inputs).mlir_module()
    assert "stablehlo.while" in program
    assert not re.search("callback|lapack", program)


@pytest.mark.parametrize("family", [multifractal, carma, fbm])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 10**6 + 1}, "draws must be at most 1000000"),
        ({"warmup": 10**12}, "warmup must be at most 1000000"),
        ({"chains": 1001}, "chains must be at most 1000"),
        ({"chains": 1000, "draws": 9999, "warmup": 2}, "at most 10,000,000, not 10,001,000"),
    ],
)
def test_absurd_settings_are_refused(family, options, message):
    with pytest.raises(InputError, match=message):
        family.sample(np.zeros((64, 64)), **options)
    assert SamplerSettings.checked(1000, 9999, 1, 0.8).iterations == 10**7


@pytest.mark.parametrize("family", [multifractal, carma, fbm])
def test_draws_that_would_not_fit_in_memory_are_refused(family):
    with pytest.raises(InputError, match=r"200,000 images would be .* the limit is 1,000,000,000"):
        family.sample(np.broadcast_to(0.0, (200_000, 64, 64)))
