import json
import pickle
import shutil
import sys

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
import xarray as xr
from PIL import Image
from rasterio.warp import transform

from jaxtex import InputError, StatusWarning, read_image, read_regions
from jaxtex.cli.areas import Areas
from jaxtex.engine.regions import as_regions


@pytest.fixture
def image(tmp_path):
    grid = {"crs": "EPSG:32631", "transform": rasterio.Affine(10, 0, 600_000, 0, -10, 5_000_000)}
    with rasterio.open(tmp_path / "scene.tif", "w", "GTiff", 40, 30, 1, dtype="uint8", **grid) as file:
        file.write(np.ones((1, 30, 40), np.uint8))
    return read_image(tmp_path / "scene.tif")


def ring(top, bottom, left, right, crs="EPSG:4326"):
    columns, rows = np.array([[left, right, right, left, left], [top, top, bottom, bottom, top]])
    return np.transpose(transform("EPSG:32631", crs, 600_000 + 10 * columns, 5_000_000 - 10 * rows)).tolist()


def feature(coordinates, kind="Polygon", **properties):
    return {"type": "Feature", "properties": properties, "geometry": {"type": kind, "coordinates": coordinates}}


def written(folder, *features, **members):
    (folder / "regions.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features, **members}))
    return folder / "regions.geojson"


def test_polygons_are_reprojected_and_keep_their_holes_parts_and_names(image, tmp_path):
    path = written(
        tmp_path,
        feature([ring(2, 12, 3, 20), ring(4, 6, 5, 8)], NAME="field"),
        feature([4, 45], "Point", name="well"),
        feature([[ring(15, 20, 0, 5)], [ring(25, 35, 30, 50)]], "MultiPolygon"),
        feature([[[93, 0], [94, 0], [94, 1], [93, 0]]], name="far away"),
        feature([[[4, 45], [4.1, None], [4, 46], [4, 45]]], name="broken"),
    )
    expected = np.zeros((30, 40))
    expected[2:12, 3:20], expected[4:6, 5:8], expected[15:20, :5], expected[25:, 30:] = 1, 0, 3, 3
    with pytest.warns(StatusWarning, match=r"feature 2 \(well\) is Point; feature 5 \(broken\) has coordinates that"):
        labels = read_regions(path, image)
    np.testing.assert_array_equal(labels, expected)
    assert labels.region_names == {1: "field", 3: "", 4: "far away", 5: "broken"}


def test_a_declared_crs_is_followed_and_overlaps_count_for_both(image, tmp_path):
    squares = [feature([ring(start, start + 10, start, start + 10, "EPSG:3857")]) for start in (0, 8)]
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3857"}}
    labels = read_regions(written(tmp_path, *squares, crs=crs), image)
    regions = as_regions(image, labels)
    assert regions.items.coords["pixels"].values.tolist() == [100, 100]
    np.testing.assert_array_equal(regions.centres, [[4.5, 4.5], [12.5, 12.5]])
    with pytest.raises(InputError, match="not in longitude and latitude"):
        read_regions(written(tmp_path, *squares), image)


def box(west, south, east, north):
    return [[[west, south], [east, south], [east, north], [west, north], [west, south]]]


@pytest.mark.parametrize(
    ("first", "west", "east", "expected"),
    [(5, -20, 10, [5, 345, 355]), (-175, 170, 200, [-175, -165, 175]), (-175, 330, 350, [-25, -15])],
)
def test_polygons_and_grids_may_each_run_to_360(tmp_path, first, west, east, expected):
    globe = xr.DataArray(np.ones((18, 36)), {"lat": np.arange(-85.0, 90, 10), "lon": first + np.arange(0.0, 360, 10)})
    labels = read_regions(written(tmp_path, feature(box(west, 0, east, 10))), globe)
    assert (labels.lon[labels.sel(lat=5) == 1].values.tolist(), labels.sum()) == (expected, len(expected))


@pytest.mark.parametrize(
    ("crs", "grid", "boxes"),
    [
        ("EPSG:5070", (3e4, 0, -2.4e6, 0, -2e4, 3.2e6), [(-120, 35, -75, 40)]),
        (
            "EPSG:3413",
            (3e4, 0, -2.21e6, 0, -3e4, 1.9e6),
            [(-180, 80, 180, 90), (-180, 89.5, 180, 90), (170, 70, 190, 78)],
        ),
        ("EPSG:32633", (100, 20, 490_000, 30, -100, 5e6), [(14.9, 45.05, 15.1, 45.1), (-170, -10, -150, 10)]),
        ("+proj=geos +h=35785831", (7e4, 0, -5.6e6, 0, -8e4, 5.6e6), [(60, -30, 120, 20), (-10, 30, 30, 90)]),
    ],
    ids=["parallels", "pole", "far side", "rim of the Earth"],
)
def test_a_box_holds_the_pixels_between_its_parallels_and_meridians(tmp_path, crs, grid, boxes):
    from pyproj import Transformer

    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 160, 140, 1, crs, rasterio.Affine(*grid), "uint8") as file:
        file.write(np.ones((1, 140, 160), np.uint8))
    labels = read_regions(written(tmp_path, *(feature(box(*one)) for one in boxes)), read_image(tmp_path / "a.tif"))
    centres = rasterio.Affine(*grid) * tuple(np.mgrid[0.5:140, 0.5:160][::-1])
    lon, lat = np.nan_to_num(Transformer.from_crs(crs, 4326, always_xy=True).transform(*centres), posinf=999)
    for number, (west, south, east, north) in enumerate(boxes, 1):
        expected = ((lon - west) % 360 < east - west) & (lat > south) & (lat < north)
        np.testing.assert_array_equal((labels.values == number).reshape(-1, 140, 160).any(0), expected)
        assert expected.any() == (west != -170)


@pytest.mark.parametrize("name", ["fields.shp", "fields.gpkg", "fields.zip"])
def test_shapefiles_and_geopackages_keep_their_crs_names_and_overlaps(image, tmp_path, monkeypatch, name):
    rings = [ring(2, 12, 3, 20, "EPSG:3035"), ring(4, 6, 5, 8, "EPSG:3035"), ring(10, 25, 15, 22, "EPSG:3035")]
    shapes = shapely.to_wkb([shapely.Polygon(rings[0], rings[1:2]), shapely.Polygon(rings[2])])
    (folder := tmp_path / "all" / "export").mkdir(parents=True)
    path, names = folder / name.replace("zip", "shp"), np.array(["Wiese", "Forêt"], object)
    pyogrio.raw.write(path, shapes, [names], ["NAME"], crs="EPSG:3035", geometry_type="Polygon")
    if name.endswith("zip"):
        path = shutil.make_archive(tmp_path / "fields", "zip", folder.parent)
    expected = np.zeros((2, 30, 40))
    expected[0, 2:12, 3:20], expected[0, 4:6, 5:8], expected[1, 10:25, 15:22] = 1, 0, 2
    np.testing.assert_array_equal(labels := read_regions(path, image), expected)
    assert labels.region_names == {1: "Wiese", 2: "Forêt"}
    areas = Areas.of([tmp_path / "scene.tif"], tmp_path / path, None)
    np.testing.assert_array_equal(areas.keywords(image)["mask"], expected.any(0))
    with pytest.raises(InputError, match="holds outlines, and no pixels"):
        read_image(path)
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(InputError, match=r"jaxtex\[gis\]"):
        read_regions(path, image)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_qupath_counts_pixels_from_the_corner_and_draws_on_one_plane(image, tmp_path, encoding):
    tumour = feature(box(3, 2, 20, 12), objectType="annotation", classification={"name": "Tumor"})
    halves = [[[[0, 20], corner, [8, 28], [0, 20]]] for corner in ([8, 20], [0, 28])]
    features = [tumour, *(feature(half, objectType="annotation", name="Größe") for half in halves)]
    (path := tmp_path / "slide.geojson").write_text(json.dumps(features, ensure_ascii=False), encoding)
    labels = read_regions(path, image)  # although the image has a CRS
    assert (labels.ndim, labels.region_names) == (2, {1: "Tumor", 2: "Größe", 3: "Größe"})
    expected = np.zeros((30, 40), bool)
    expected[2:12, 3:20] = expected[20:28, :8] = True  # centres on the shared diagonal lie in just one half
    np.testing.assert_array_equal(labels > 0, expected)
    with pytest.warns(StatusWarning, match="full resolution"):
        read_regions(path, image[:25])
    tumour["geometry"]["plane"] = {"c": -1, "z": 2, "t": 0}
    stack = xr.DataArray(np.ones((4, 30, 40)), dims=("z", "y", "x"))
    assert (read_regions(written(tmp_path, *features), stack) > 0).sum(("y", "x")).values.tolist() == [64, 0, 170, 0]
    with pytest.raises(InputError, match="drawn at z 2"):
        read_regions(written(tmp_path, *features), image)


def test_polygons_that_cannot_be_placed_are_refused(image, tmp_path):
    for features, grid, message in [
        ([feature([ring(0, 9, 0, 9)])], xr.DataArray(np.ones((9, 9))), "need an image with a CRS"),
        ([feature([[point[::-1] for point in ring(0, 9, 0, 9)]])], image, "none of its polygons"),
        ([feature([4, 45], "Point")], image, "no polygon"),
    ]:
        with pytest.raises(InputError, match=message):
            read_regions(written(tmp_path, *features), grid)


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_a_palette_gives_its_indices_and_each_input_may_have_its_own_files(image, tmp_path, suffix):
    indices = np.arange(1200, dtype=np.uint8).reshape(30, 40) % 3
    picture = Image.fromarray(indices)
    picture.putpalette([0, 0, 0, 255, 0, 0, 0, 99, 7])
    picture.save(tmp_path / f"scene-labels.{suffix}")
    np.save(tmp_path / "mask.npy", indices == 1)
    areas = Areas.of([tmp_path / "scene.tif"], tmp_path / "mask.npy", tmp_path / f"{{name}}-labels.{suffix}")
    assert areas.inputs == [tmp_path / "mask.npy", tmp_path / f"scene-labels.{suffix}"]
    keywords = pickle.loads(pickle.dumps(areas)).keywords(image)
    np.testing.assert_array_equal(keywords["regions"], indices)
    np.testing.assert_array_equal(keywords["mask"], indices == 1)
    assert Areas.of([tmp_path / "scene.tif"], None, None).keywords(image) == {}
