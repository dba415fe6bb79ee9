import numpy as np
import pytest
import xarray as xr

from jaxtex.cli.tables import band_text, p_text, print_items
from jaxtex.data import results
from jaxtex.engine import as_items


@pytest.mark.parametrize(
    ("p", "cell", "sentence"),
    [(0.0312, "0.031", "= 0.031"), (1.1e-15, "1.1e-15", "= 1.1e-15"), (9e-16, "<1e-15", "< 1e-15"), (1, "1", "= 1")],
)
def test_p_values_in_words(p, cell, sentence):
    assert (p_text(p), p_text(p, sentence=True)) == (cell, sentence)


@pytest.mark.parametrize("count", [2, 99])
def test_no_table_prints_a_p_value_as_0(capsys, count):
    summary = xr.Dataset({"p_value": ("image", np.resize([0, 2e-7], count)), "status": ("image", [0] * count)})
    print_items(summary, [("p", "{p_value:.3f}")], ["p_value"])
    assert {"<1e-15", "2e-07"} <= set(capsys.readouterr().out.split())


@pytest.mark.parametrize(("value", "text"), [(3e-10, "3e-10"), (-0.04, "-0.0400"), (12345678.0, "1.235e+07")])
def test_the_spread_of_many_items_shows_numbers_of_any_size(capsys, value, text):
    print_items(xr.Dataset({"size": ("image", [value] * 99), "status": ("image", [0] * 99)}), [], ["size"])
    assert capsys.readouterr().out.splitlines()[1].split() == ["size", text, text, text]


def test_no_result_holds_a_p_value_of_0():
    values = {"p_value": np.array([0, 0.5, np.nan], "f4")}
    kept = results.item_variables(as_items(np.zeros((3, 9, 9))), values, {"p_value": {}})["p_value"].values
    np.testing.assert_array_equal(kept, np.array([np.finfo("f4").tiny, 0.5, np.nan], "f4"), strict=True)


def test_a_label_cannot_forge_a_row(capsys):
    summary = xr.Dataset({"name": ("site", ["\r\x9b2J"]), "status": ("site", [0])}, {"site": ["a\nb\x1b[31m"]})
    print_items(summary, [("name", "{name}")], [])
    assert capsys.readouterr().out.splitlines()[1].split() == ["site", r"a\nb\x1b[31m", r"\r\x9b2J", "ok"]


def test_one_large_value_does_not_hide_the_small_ones(capsys):
    print_items(
        xr.Dataset({"size": ("image", [2e-6] * 79 + [250.0] * 20), "status": ("image", [0] * 99)}), [], ["size"]
    )
    assert capsys.readouterr().out.splitlines()[1].split() == ["size", "2e-06", "2e-06", "250"]


@pytest.mark.parametrize(
    ("band", "text"),
    [
        ((3200, 12800, "metre"), "3200 to 12800 m"),
        ((0.125, 0.5, "1"), "0.125 to 0.5"),
        ((0.01, 0.5, "degree"), "0.01 to 0.5 degrees of latitude, about 1.11 to 55.5 km"),
    ],
)
def test_a_band_in_words(band, text):
    assert band_text(*band) == text
