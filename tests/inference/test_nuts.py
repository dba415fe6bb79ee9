import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

from jaxtex.inference import SamplerSettings, diagnose, run_nuts

SETTINGS = SamplerSettings(chains=2, draws=1000, warmup=300, target_acceptance=0.8)


def test_a_conjugate_posterior():
    def model(counts):
        numpyro.sample("counts", dist.Poisson(numpyro.sample("rate", dist.Gamma(2.0, 1.0))), obs=counts)

    sites, diverging = run_nuts(model, np.array([3, 5, 4]), jax.random.key(0), SETTINGS)
    assert sites["rate"].shape == diverging.shape == (2, 1000)
    standard_error = np.sqrt(14 / 4**2 / diagnose([sites["rate"]], diverging)["ess_bulk"])
    assert abs(sites["rate"].mean() - 14 / 4) < 4 * standard_error


def test_a_wall_shows_as_divergences():
    def model(limit):
        value = numpyro.sample("value", dist.Normal())
        numpyro.factor("wall", -1e6 * (value > limit))

    assert run_nuts(model, 1.0, jax.random.key(0), SETTINGS)[1].any()
