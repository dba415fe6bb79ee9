import json

import pytest
import xarray as xr

from jaxtex.cli import devices


def test_every_family_is_checked_and_timed(run):
    code, out, _ = run("devices --size 64 --json")
    records = [json.loads(line) for line in out.splitlines()]
    assert code == 0
    assert [(record["agrees"], record["seconds"] > 0) for record in records] == [(True, True)] * 8


@pytest.mark.parametrize("wrong", [1.2, float("nan")])
def test_a_device_that_disagrees_fails_the_check(run, monkeypatch, wrong):
    values = iter([1.0, 1.0, wrong, wrong])
    case = ("a case", "u", lambda: xr.Dataset({"u": ("x", [0, next(values)]), "u_sd": 1.0, "status": 0}))
    monkeypatch.setattr(devices, "_cases", lambda size, seed: [case])
    code, out, err = run("devices")
    assert code == 1
    assert "False" in out
    assert "differs from the CPU" in err


@pytest.mark.parametrize(("shift", "agrees"), [(0.37, True), (0.39, False)])
def test_draws_may_differ_by_their_monte_carlo_error(shift, agrees):
    draws = xr.Dataset(
        {"c2": (("chain", "draw"), [[-1.0, 1.0] * 500])},
        {"status": 0, "ess_bulk": 400},
        {"item_variables": "status ess_bulk"},
    )
    shifted = draws.assign(c2=draws.c2 + shift)
    assert (devices._largest_gap(shifted, draws, "c2") <= devices._TOLERANCE) == agrees
