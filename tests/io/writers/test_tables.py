import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxtex
from jaxtex import InputError


@pytest.fixture
def result():
    variables = {
        "c2": ("image", [-0.1 / 3, np.nan]),
        "pole": (("image", "axis"), [[1, 2], [3, np.inf]]),
        "status": ("image", np.int32([0, 5])),
    }
    coords = {"image": ["=1+1", "b"], "axis": ["y", "x"], "date": ("image", np.array(["2020-01-02"] * 2, "M8[ns]"))}
    return xr.Dataset(variables, coords, {"scales": np.array([1, 2])})


def test_csv_keeps_every_digit_and_no_formula(tmp_path, result):
    jaxtex.save(result, tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().splitlines() == [
        "image,date,c2,pole_y,pole_x,status,flags",
        f"'=1+1,2020-01-02,{-0.1 / 3},1.0,2.0,0,",
        "b,2020-01-02,,3.0,,5,missing flat",
    ]
    assert pd.read_csv(tmp_path / "a.csv").c2.dtype == float


def test_json_is_valid(tmp_path, result):
    jaxtex.save(result, tmp_path / "a.json")
    saved = json.loads((tmp_path / "a.json").read_text(), parse_constant=pytest.fail)
    assert saved["attrs"] == {"scales": [1, 2]}
    values = {"c2": None, "pole": [3, None], "status": 5}
    assert saved["rows"][1] == {"image": "b", "date": "2020-01-02", **values, "axis": ["y", "x"]}


def test_npz_opens_without_pickle(tmp_path, result):
    jaxtex.save(result.assign_coords(file=("image", np.array(["a", "b"], object))), tmp_path / "a.NPZ")
    with np.load(tmp_path / "a.NPZ", allow_pickle=False) as saved:
        np.testing.assert_array_equal(saved["pole"], result.pole)
        assert saved["file"].tolist() == ["a", "b"]
        assert json.loads(saved["jaxtex_metadata"].item())["variables"]["pole"]["dims"] == ["image", "axis"]


def test_a_geotiff_needs_a_map(tmp_path, result):
    with pytest.raises(InputError, match="holds a map"):
        jaxtex.save(result, tmp_path / "a.tif")
    assert not any(tmp_path.iterdir())
