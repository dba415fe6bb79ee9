import arviz
import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from jaxtex.data.status import Status
from jaxtex.inference import diagnose

NOISE = np.random.default_rng(0).normal(size=(4, 1001))
SMOOTH = np.zeros(NOISE.shape, bool)


@pytest.mark.parametrize("correlation", [-0.3, 0, 0.8])
def test_against_arviz(correlation):
    draws = np.exp(lfilter([1], [1, -correlation], NOISE))
    ours, posterior = diagnose([draws], SMOOTH), xr.Dataset({"value": (("chain", "draw"), draws)})
    assert ours["r_hat"] == pytest.approx(float(arviz.rhat(posterior).value), abs=1e-6)
    for kind in ("bulk", "tail"):
        assert ours[f"ess_{kind}"] == pytest.approx(float(arviz.ess(posterior, method=kind).value), rel=0.01)


@pytest.mark.parametrize(
    "draws",
    [
        NOISE + np.array([[1], [0], [0], [0]]),
        NOISE * np.array([[3], [1], [1], [1]]),
        NOISE + np.linspace(0, 2, 1001),
        NOISE * 0,
    ],
    ids=["shifted", "wider", "drifting", "stuck"],
)
def test_one_bad_parameter_is_flagged(draws):
    assert diagnose([NOISE, draws], SMOOTH)["status"] == Status.NOT_CONVERGED


def test_one_divergence_is_flagged():
    assert diagnose([NOISE], SMOOTH)["status"] == 0
    result = diagnose([NOISE], NOISE.max() == NOISE)
    assert (result["divergences"], result["status"]) == (1, Status.DIVERGENT)


def test_a_chunk_with_ties_and_unsampled_items_against_arviz():
    random = np.random.default_rng(1)
    draws = np.stack([lfilter([1], [1, -pole], random.normal(size=(3, 400))) for pole in np.linspace(-0.5, 0.9, 60)])
    draws = np.round(draws, 1).reshape(6, 10, 3, 400)
    sampled = np.arange(60).reshape(6, 10) != 7
    ours = diagnose([np.where(sampled[..., None, None], draws, np.nan)], np.zeros((3, 400), bool), sampled)
    posterior = xr.Dataset({"value": (("y", "x", "chain", "draw"), draws)}).transpose("chain", "draw", ...)
    np.testing.assert_allclose(ours["r_hat"], arviz.rhat(posterior).value.where(sampled), atol=1e-9)
    for kind in ("bulk", "tail"):
        np.testing.assert_allclose(ours[f"ess_{kind}"], arviz.ess(posterior, method=kind).value.where(sampled), 0.01)
    assert (ours["status"][0, 7], ours["status"][-1, -1]) == (0, Status.NOT_CONVERGED)
