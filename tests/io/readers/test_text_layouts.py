"""Text that is more than one plain grid: lists of points, the grids of a GIS, channels and axes."""

import numpy as np
import pandas as pd
import pytest
import rasterio

import jaxtex
from jaxtex import InputError
from jaxtex.data.images import pixel_steps

RANDOM = np.random.default_rng(0)
GRID = RANDOM.normal(100, 20, (12, 10)).round(2)
HOLED = np.where(np.eye(12, 10), np.nan, GRID)
Y, X = np.mgrid[:12, :10] * np.reshape([0.5, 0.25], (2, 1, 1)) + 3
POINTS = np.c_[X.ravel(), Y.ravel(), GRID.ravel()]
ESRI = "ncols 10\nnrows 12\nxllcorner 100\nyllcorner 200\ncellsize 5\nNODATA_value -99\n"
GRASS = "north: 260\nsouth: 200\neast: 150\nwest: 100\nrows: 12\ncols: 10\n"


def text(grid, separator=" ", missing="nan"):
    return "".join(separator.join(map(str, row)) + "\n" for row in np.asarray(grid).tolist()).replace("nan", missing)


def from_a_spreadsheet(content, separator):
    rows = [(line.split() + [""] * 10)[:10] for line in content.splitlines()]
    return text(rows, separator).replace(".", "," if separator == ";" else ".")


@pytest.fixture
def read(tmp_path):
    def from_text(content, encoding="utf-8", **options):
        (tmp_path / "grid.txt").write_bytes(content.encode(encoding))
        return jaxtex.read_image(tmp_path / "grid.txt", **options)

    return from_text


@pytest.mark.parametrize(
    "content",
    [
        text(POINTS),
        "x,y,z\n" + text(POINTS, ","),
        "Height;Y;X\n" + text(POINTS[:, ::-1], ";").replace(".", ","),
        "# y x z\n" + text(POINTS[:, [1, 0, 2]]),
        pd.DataFrame(POINTS, columns=list("xyz")).to_csv(),
        text(np.c_[np.arange(120), POINTS]),
        text(POINTS[np.lexsort(POINTS.T[1::-1])]),
        text(RANDOM.permutation(POINTS)),
        text(POINTS + RANDOM.normal(0, 0.003, POINTS.shape) * [1, 1, 0]),
        "\n".join(text(line) for line in POINTS.reshape(12, 10, 3)),
        "Exposure 20\n" + text(POINTS),
        "Height map\n" + text(POINTS),
        "120\n" + text(POINTS),
        text(POINTS.T),
    ],
    ids=lambda content: repr(content[:24]),
)
def test_a_list_of_points_is_gridded(read, content):
    image = read(content)
    np.testing.assert_array_equal(image, GRID)
    np.testing.assert_allclose(np.r_[image.y, image.x], np.r_[Y[:, 0], X[0]], atol=0.005)


def test_a_list_keeps_its_gaps_its_direction_and_its_units(read):
    listed = np.c_[X.ravel(), -Y.ravel(), HOLED.ravel()][np.isfinite(HOLED.ravel())]
    image = read("x [um]\ty [um]\tz (nm)\n" + text(listed, "\t"))
    np.testing.assert_array_equal(image, HOLED)
    assert (pixel_steps(image), image.units, image.y[0]) == ((0.5, 0.25, "µm"), "nm", -3)
    image = read("# Channel: Height\n# Lateral units: m\n# Value units: V\n" + text(POINTS * [1e-9, 1e-9, 1]))
    assert (pixel_steps(image), image.units) == ((5e-10, 2.5e-10, "m"), "V")
    assert pixel_steps(read("lat,lon,rain\n" + text(POINTS[:, [1, 0, 2]], ","))) == (0.5, 0.25, "degrees")


@pytest.mark.parametrize("ending", ["", "# end\n"], ids=["plain", "footnote"])
def test_a_long_list_with_rounded_coordinates(read, ending):
    heights = RANDOM.uniform(100, 900, (50, 60)).round(3)
    y, x = np.mgrid[:50, :60] * 0.390625
    image = read("x y z\n" + "".join(map("{:.1f} {:.1f} {:.3f}\n".format, x.flat, y.flat, heights.flat)) + ending)
    np.testing.assert_array_equal(image, heights)
    assert pixel_steps(image)[:2] == pytest.approx((0.390625,) * 2, rel=1e-3)


def test_whole_coordinates_do_not_make_three_decimals_ambiguous(read):
    lines = (f"{x} {y} {GRID[y, x]:.3f}\n" for y, x in np.ndindex(12, 10))
    np.testing.assert_array_equal(read("".join(lines)), GRID)


@pytest.mark.parametrize(
    "points",
    [
        RANDOM.uniform(0, 9, (120, 3)),
        np.r_[POINTS, POINTS],
        np.c_[np.exp(2 * X.ravel()), POINTS[:, 1:]],
        POINTS @ [[0.8, 0.6, 0], [-0.6, 0.8, 0], [0, 0, 1]],
        POINTS[:, 1:],
        POINTS[:, 2:],
    ],
    ids=["scattered", "repeated", "uneven", "rotated", "profile", "column"],
)
def test_other_lists_are_no_images(read, points):
    with pytest.raises(InputError, match=r"list of \d+ points"):
        read(text(points))


@pytest.mark.parametrize("kernel", [np.outer([1, 2, 1], [1, 2, 1]), RANDOM.integers(0, 9, (9, 3))])
def test_a_small_kernel_is_no_list(read, kernel):
    np.testing.assert_array_equal(read(text(kernel)), kernel)


@pytest.mark.parametrize(
    ("content", "second"),
    [
        (f"# Channel: Height\n{text(GRID)}\n# Channel: Phase\n{text(-GRID)}", "Phase"),
        (f"# Channel: Height\n{text(GRID[:7, :8])}# Channel: Phase\n{text(-GRID)}", "Phase"),
        (f"Height\n{text(GRID, ',')}Phase\n{text(-GRID, ',')}", "Phase"),
        (f"{text(GRID)}\n{text(-GRID)}", "2"),
        (f"{text(GRID)}\f{text(-GRID)}", "2"),
        (f"{text(GRID[:7])}# Channel: Phase\n{text(-GRID)}", "2"),
        (pd.DataFrame(GRID).to_csv() + pd.DataFrame(-GRID).to_csv(), "2"),
        (f"{text(GRID, ';')};;;;;;;;;\n{text(-GRID, ';')}", "2"),
        (f"# Channel: Height\n{text(POINTS)}# Channel: Phase\n{text(POINTS * [1, 1, -1])}", "Phase"),
        ("x,y,height,phase\n" + text(np.c_[POINTS, -GRID.ravel()], ","), "phase"),
    ],
    ids=range(10),
)
def test_two_channels_are_never_one_image(read, content, second):
    with pytest.raises(InputError, match=rf"several images: .*{second} \(.*variable="):
        read(content)
    np.testing.assert_array_equal(read(content, variable=second), -GRID)


def test_a_stray_line_parts_nothing_and_an_empty_column_is_ambiguous(read):
    for stray in ("\n", "# checked\n"):
        np.testing.assert_array_equal(read(text(GRID[:5]) + stray + text(GRID[5:])), GRID)
    with pytest.raises(InputError, match="several channels"):
        read("# Channel: Height\n# Channel: Phase\n" + text(np.r_[GRID, -GRID]))
    with pytest.raises(InputError, match="column 11 is empty"):
        read(text(np.c_[GRID, np.full(12, np.nan), GRID], ",", ""))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "content",
    [
        ESRI + text(HOLED, missing="-99"),
        "\n" + ESRI.upper() + text(HOLED, missing="-99.0"),
        ESRI + text(HOLED, missing="NA"),
        ESRI + text(HOLED.reshape(-1, 8), missing="-99"),
        ESRI.replace("NODATA_value -99\n", "") + text(HOLED, missing="-9999"),
        ESRI.replace("corner 100", "center 102.5").replace("corner 200", "center 202.5") + text(HOLED),
        from_a_spreadsheet(ESRI + text(HOLED, missing="-99"), ","),
        from_a_spreadsheet(ESRI + text(HOLED, missing="-99"), ";"),
        GRASS + text(HOLED, missing="*"),
        GRASS + "null: none_given\nmultiplier: 0.5\n" + text(HOLED * 2, missing="none_given"),
        from_a_spreadsheet(GRASS + "null: -1\n" + text(HOLED, missing="-1"), "\t"),
        "DSAA\n10 12\n102.5 147.5\n202.5 257.5\n0 200\n" + text(HOLED[::-1], missing="1.70141e+38"),
    ],
    ids=range(12),
)
def test_the_grid_of_a_gis_keeps_its_gaps_and_its_place(read, tmp_path, content, encoding):
    (tmp_path / "grid.prj").write_text(rasterio.CRS.from_epsg(32633).to_wkt(version="WKT1_ESRI"))
    image = read(content, encoding)
    np.testing.assert_array_equal(image, HOLED)
    assert (image.x[0], image.y[0], pixel_steps(image)) == (102.5, 257.5, (5, 5, "metre"))
    assert rasterio.CRS.from_wkt(image.spatial_ref.crs_wkt).to_epsg() == 32633


def test_a_gis_grid_with_a_word_or_too_few_cells_is_refused(read):
    with pytest.raises(InputError, match="line 7, column 1: 'oops'"):
        read(ESRI + text(HOLED, missing="oops"))
    with pytest.raises(InputError, match=r"holds 110\. The file may be cut short"):
        read(GRASS + text(GRID[:-1]))


@pytest.mark.parametrize("corner", [0, np.nan, 10, -999])
@pytest.mark.parametrize("pixels", [GRID, X + 2 * Y + 50], ids=["rough", "plane"])
@pytest.mark.parametrize("x", [X[0], (np.arange(10) * 0.390625).round(2), np.geomspace(1, 9, 10)], ids=range(3))
def test_axes_are_coordinates_whatever_is_in_the_corner(read, corner, pixels, x):
    image = read(text(np.block([[corner, x], [Y[:, :1], pixels]])))
    np.testing.assert_array_equal(image, pixels)
    np.testing.assert_array_equal(np.r_[image.y, image.x], np.r_[Y[:, 0], x])


def test_a_lone_uneven_axis_and_a_point_with_no_place_are_named(read):
    with pytest.raises(InputError, match=r"first column .* in order"):
        read(text(np.c_[np.geomspace(1, 90, 24), np.r_[GRID, GRID]]))
    with pytest.raises(InputError, match="point 121 has no x"):
        read(text(np.r_[POINTS, [[np.nan, 3, 3]]]))


@pytest.mark.parametrize("noise", [0, 1e-3, 0.02, 0.1])
def test_a_tilted_surface_keeps_its_edges(read, noise):
    for surface in (X + Y, np.exp(X + Y / 2), np.hypot(X, Y)):
        surface = surface + RANDOM.normal(0, noise, X.shape)
        np.testing.assert_array_equal(read(text(surface)), surface)


@pytest.mark.parametrize(
    ("header", "encoding"),
    [
        ("# Channel: Z\n# Width: 2.500 µm\n# Height: 6.000 µm\n# Value units: m\n", "utf-8"),
        ("# Channel: Z\n# Width: 2.500 µm\n# Height: 6000 nm\n# Value units: m\n", "cp1252"),
        ("# Kanal: Z\n# Breite: 2,500 μm\n# Höhe: 6,000 μm\n# Werteinheiten: m\n", "utf-8"),
    ],
)
def test_gwyddions_header_gives_the_pixel_size(read, header, encoding):
    image = read(header + text(GRID, "\t"), encoding)
    assert (pixel_steps(image), image.units) == ((0.5, 0.25, "µm"), "m")


@pytest.mark.parametrize("line", ["# nodata: -99", "Missing value = -99.0", "NODATA_value -99"])
def test_any_header_may_name_the_nodata_value(read, line):
    np.testing.assert_array_equal(read(f"{line}\n{text(HOLED, missing='-99')}"), HOLED)
