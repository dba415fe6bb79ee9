import numpy as np
import pandas as pd
import pytest

import jaxtex
from jaxtex import InputError

GRID = np.round(np.random.default_rng(0).normal(500, 700, (12, 10)), 2)
HOLED = np.where(np.eye(12, 10), np.nan, GRID)


def text(grid=GRID, separator=",", cell=str):
    return "".join(separator.join(cell(value) for value in row) + "\n" for row in grid.tolist())


def comma(value):
    return str(value).replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def from_text(content, encoding="utf-8"):
        (tmp_path / "grid.csv").write_bytes(content.encode(encoding))
        return jaxtex.read_image(tmp_path / "grid.csv").values

    return from_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(read, encoding):
    np.testing.assert_array_equal(read("Höhe in µm\r\n" + text().replace("\n", "\r\n"), encoding), GRID)


@pytest.mark.parametrize("grid", [GRID, HOLED], ids=["whole", "holed"])
@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize(("separator", "decimal"), [(",", "."), (",", ","), (";", ","), (";", "."), ("\t", ",")])
@pytest.mark.parametrize("named", [False, True])
def test_what_pandas_writes(read, grid, header, index, separator, decimal, named):
    frame = pd.DataFrame(grid).add_prefix("c").add_prefix("r", axis=0) if named else pd.DataFrame(grid)
    np.testing.assert_array_equal(read(frame.to_csv(sep=separator, decimal=decimal, header=header, index=index)), grid)


@pytest.mark.parametrize(
    "content",
    [
        text(separator=" "),
        text(separator=" ", cell=comma),
        text(separator="", cell="{:12.2f}".format),
        text(separator=", "),
        text(separator=",\t"),
        text(cell=lambda value: f"{value:.8E}".replace("E", "D")),
        text(separator="\t", cell="{:,.2f}".format),
        text(separator=";", cell=lambda value: f"{value:,.2f}".translate(str.maketrans(",.", ".,"))),
        text(separator=";", cell=lambda value: f"{value:,.2f}".translate(str.maketrans(",.-", "\u00a0,\u2212"))),
        text(separator=";", cell=lambda value: comma(f"{value:.3f}")),
        text().replace("\n", "\r"),
        text().replace("\n", ",\n"),
        text().replace("\n", "\n\n"),
        text().replace("\n", ",checked\n"),
        "a,b,c,d,e,f,g,h,i,j\n-,-,-,-,-,-,-,-,-,-\n" + text(),
        "sep=;\n" + text(separator=";"),
        "# made in 2020, run 3\n" + text() + "# end\n",
        "Survey of 2020,,,,,,,,,\nExposure,20,,,,,,,,\n,,,,,,,,,\n" + text() + ",,,,,,,,,\nSource: us,,,,,,,,,\n",
        "Scan 3 of 12\n12 10\n" + text(separator=" "),
        pd.DataFrame(GRID, range(1, 13)).add_prefix("V").to_csv(sep=" ", index_label=False),
        pd.DataFrame(GRID).to_csv(sep=" ", index_label=False),
        pd.DataFrame(GRID, np.arange(12) / 4, np.geomspace(1, 9, 10)).to_csv(),
        pd.DataFrame(GRID, np.arange(12) / 4, np.geomspace(1, 9, 10)).to_csv(index_label="y/x"),
    ],
    ids=lambda content: repr(content[:16]),
)
def test_other_spellings_equal_the_clean_file(read, content):
    np.testing.assert_array_equal(read(content), GRID)


@pytest.mark.parametrize("mark", ["", "NaN", "NA", "#N/A"])
def test_missing_cells_and_rows(read, mark):
    holed = HOLED.copy()
    holed[5] = np.nan
    np.testing.assert_array_equal(read(text(holed).replace("nan", mark)), holed)


def test_three_decimals_everywhere_are_decimals(read):
    grid = np.round(1 + abs(GRID) / 10, 3)
    np.testing.assert_array_equal(read(pd.DataFrame(grid).to_csv(float_format="%.3f")), grid)


def test_a_ramp_keeps_its_first_row_and_column(read):
    ramp = np.add.outer(np.arange(12), np.arange(10))
    np.testing.assert_array_equal(read(text(ramp)), ramp)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text().replace(str(GRID[3, 4]), "4O.5"), "line 4, column 5: '4O.5'"),
        (text().replace(str(GRID[0, 4]), "1_0"), "line 1, column 5"),
        (text().replace(str(GRID[0, 0]), "oops"), "line 1, column 1"),
        (text().replace(str(GRID[11, 0]), "Total"), "line 12, column 1"),
        (text(separator=";").replace(str(GRID[3, 4]), "4,5"), "line 4, column 5"),
        (text()[:-20], "line 12 has 8 cells"),
        (text(HOLED, " ").replace("nan", ""), "cells where most have"),
        (text(abs(GRID), "\t", "{:,.0f}".format), "ambiguous"),
        (text(abs(GRID), ";", "{:,.0f}".format).replace(",", "."), "ambiguous"),
        (text(abs(GRID), "\t", "{:,.0f}".format).replace(",", "."), "ambiguous"),
        (text(GRID[:5]) + ",,,,,,,,,\n" + text(GRID[5:]), "line 6 has only separators"),
        (text(np.c_[np.arange(12) / 4, GRID]), "first column .* evenly spaced"),
        ("Dear all, here are\nmy 2 cents.\n", "no image"),
        ("\n\n", "no image"),
    ],
    ids=lambda value: repr(value[:16]),
)
def test_faults_and_ambiguities_are_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)
