import json

import pytest
import xarray as xr

from jaxtex.cli.commands import devices


def test_every_family_is_checked_and_timed(run):
    code, out, _ = run("devices --size 64 --json")
    records = [json.loads(line) for line in out.splitlines()]
    assert code == 0
    assert [(record["agrees"], record["seconds"] > 0) for record in records] == [(True, True)] * 4


@pytest.mark.parametrize("wrong", [1.2, float("nan")])
def test_a_device_that_disagrees_fails_the_check(run, monkeypatch, wrong):
    values = iter([1.0, 1.0, wrong, wrong])
    case = ("a case", "u", lambda: xr.Dataset({"u": ("x", [0, next(values)]), "u_sd": 1.0}))
    monkeypatch.setattr(devices, "_cases", lambda size, seed: [case])
    code, out, err = run("devices")
    assert code == 1
    assert "False" in out
    assert "differs from the CPU" in err
