import json
import pickle

import numpy as np
import pytest
import rasterio
import xarray as xr
from PIL import Image
from rasterio.warp import transform

from jaxtex import InputError, StatusWarning, read_image
from jaxtex.cli.areas import Areas
from jaxtex.io.regions import read_regions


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
        feature([4, 45], "Point"),
        feature([[ring(15, 20, 0, 5)], [ring(25, 35, 30, 50)]], "MultiPolygon"),
        feature([[[93, 0], [94, 0], [94, 1], [93, 0]]], name="far away"),
    )
    expected = np.zeros((30, 40))
    expected[2:12, 3:20], expected[4:6, 5:8], expected[15:20, :5], expected[25:, 30:] = 1, 0, 3, 3
    labels = read_regions(path, image)
    np.testing.assert_array_equal(labels, expected)
    assert labels.region_names == {1: "field", 3: "", 4: "far away"}


def test_a_declared_crs_is_followed_and_overlaps_are_told(image, tmp_path):
    squares = [feature([ring(start, start + 10, start, start + 10, "EPSG:3857")]) for start in (0, 8)]
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3857"}}
    with pytest.warns(StatusWarning, match="overlap on 4 pixels"):
        assert np.bincount(read_regions(written(tmp_path, *squares, crs=crs), image).values.ravel())[1:].tolist() == [
            96,
            100,
        ]
    with pytest.raises(InputError, match="not in longitude and latitude"):
        read_regions(written(tmp_path, *squares), image)


def test_western_polygons_reach_a_grid_that_runs_to_360(tmp_path):
    globe = xr.DataArray(np.ones((18, 36)), {"lat": np.arange(-85.0, 90, 10), "lon": np.arange(5.0, 360, 10)})
    labels = read_regions(written(tmp_path, feature([[[-20, 0], [10, 0], [10, 10], [-20, 10], [-20, 0]]])), globe)
    assert labels.lon[labels.sel(lat=5) == 1].values.tolist() == [5, 345, 355]


def test_polygons_that_cannot_be_placed_are_refused(image, tmp_path):
    for features, grid, message in [
        ([feature([ring(0, 9, 0, 9)])], xr.DataArray(np.ones((9, 9))), "need an image with a CRS"),
        ([feature([[point[::-1] for point in ring(0, 9, 0, 9)]])], image, "none of its polygons"),
        ([feature([4, 45], "Point")], image, "no GeoJSON polygon"),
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
