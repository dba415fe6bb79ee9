"""The levels of reported intervals, and the thresholds of flags, each tried from both sides."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from jaxtex import multifractal
from jaxtex.carma.optimum import Residuals
from jaxtex.data.results import summarise_draws
from jaxtex.data.status import Status
from jaxtex.inference import diagnose, diagnostics
from jaxtex.multifractal import singularity_spectrum

SCORES = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)


def test_draws_are_summarised_by_their_95_percent_interval():
    draws = xr.Dataset(
        {"c2": (("chain", "draw"), 3 + 2 * SCORES.reshape(4, -1))}, {"status": 0}, {"item_variables": "status"}
    )
    summary = summarise_draws(draws)
    found = [float(summary[f"c2{ending}"]) for ending in ("", "_sd", "_low", "_high")]
    assert found == pytest.approx([3, 2, 3 - 3.92, 3 + 3.92], abs=0.01)


def test_the_regression_reports_a_95_percent_interval(patches):
    result = multifractal.estimate(patches, method="regression")
    np.testing.assert_allclose([result.c2 - result.c2_low, result.c2_high - result.c2], [1.96 * result.c2_sd] * 2, 1e-3)


def test_the_spectrum_reports_95_percent_intervals(monkeypatch, patches):
    monkeypatch.setattr(singularity_spectrum, "_RESAMPLES", 4000)
    result = multifractal.spectrum(patches[0]).sel(scale=1, order=1)
    assert float((result.cumulant_high - result.cumulant_low) / result.cumulant_sd) == pytest.approx(3.92, abs=0.15)


@pytest.mark.parametrize(
    ("r_hat", "bulk", "tail", "sound"),
    [(1.009, 401, 401, True), (1.011, 401, 401, False), (1.0, 399, 401, False), (1.0, 401, 399, False)],
)
def test_the_limits_of_convergence(r_hat, bulk, tail, sound, monkeypatch):
    monkeypatch.setattr(diagnostics, "_diagnose_one", lambda _: (r_hat, bulk, tail))
    status = diagnose([SCORES.reshape(4, -1)], np.zeros((4, 1000), bool))["status"]
    assert status == (0 if sound else Status.NOT_CONVERGED)


def test_chains_that_disagree_a_little_are_flagged():
    draws = np.random.default_rng(0).normal(size=(4, 20_000)) * np.array([[1.7], [1], [1], [1]])
    found = diagnose([draws], np.zeros(draws.shape, bool))
    assert 1.01 < found["r_hat"] < 1.05
    assert min(found["ess_bulk"], found["ess_tail"]) > 100
    assert found["status"] == Status.NOT_CONVERGED


@pytest.mark.parametrize(
    ("name", "sound", "flagged", "flag"),
    [
        ("p_value", 0.0011, 0.0009, Status.NOT_WHITE),
        ("largest", 299, 301, Status.OUTLIER),
        ("clustering", 1.37, 1.39, Status.POOR_FIT),
    ],
)
def test_the_limits_on_carma_residuals(name, sound, flagged, flag):
    plain = Residuals(0.0, 100**2, 0.5, 10.0, 1.0, 0.0, 0.0)
    assert plain._replace(**{name: sound}).status == 0
    assert plain._replace(**{name: flagged}).status == flag


@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
@pytest.mark.parametrize(("share", "flagged"), [(0.008, False), (0.012, True)])
def test_the_limit_of_saturation(share, flagged, patches):
    rng = np.random.default_rng(0)
    clipped = patches.copy()
    clipped[0].flat[rng.choice(64**2, round(share * 64**2), replace=False)] = patches[0].max()
    assert bool(multifractal.estimate(clipped, method="hankel").status[0] & Status.SATURATED.value) == flagged
