import arviz
import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from jaxtex.inference import diagnose
from jaxtex.status import Status

NOISE = np.random.default_rng(0).normal(size=(4, 1001))
SMOOTH = np.zeros(NOISE.shape, bool)


@pytest.mark.parametrize("correlation", [-0.3, 0, 0.8])
def test_against_arviz(correlation):
    draws = np.exp(lfilter([1], [1, -correlation], NOISE))
    ours, posterior = diagnose([draws], SMOOTH), xr.Dataset({"value": (("chain", "draw"), draws)})
    assert ours["r_hat"] == pytest.approx(float(arviz.rhat(posterior).value), abs=1e-6)
    for kind in ("bulk", "tail"):
        assert ours[f"ess_{kind}"] == pytest.approx(float(arviz.ess(posterior, method=kind).value), rel=0.1)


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
