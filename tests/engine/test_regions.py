import csv
import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

from jaxtex import InputError, load, save
from jaxtex.cli.tables import print_rows
from jaxtex.data import results
from jaxtex.engine.chunks import padded_shape
from jaxtex.engine.regions import as_regions, map_pieces
from jaxtex.plot import maps


def sums(pixels):
    return {"sum": np.nansum(pixels, (1, 2)), "count": np.isfinite(pixels).sum((1, 2))}


def means(images, labels):
    regions = as_regions(images, labels)
    pieces = map_pieces(sums, regions, chunk_size=lambda shape: 3)
    mean = np.array([sum(one["sum"] for one in own) / (sum(one["count"] for one in own) or np.nan) for own in pieces])
    values = {"mean": mean, "mean_low": mean - 0.1, "mean_high": mean + 0.1, "status": np.zeros(mean.size, np.int32)}
    values = {name: array.reshape(regions.items.batch_shape) for name, array in values.items()}
    described = {name: results.describe(name) for name in values}
    return results.dataset(regions.items, results.item_variables(regions.items, values, described), {})


@pytest.mark.parametrize("numbers", [[0, 1, 2, 5], [0, -3, 7, 10**12], [np.nan, 1, 2, 300.0], [4, 3, 2, 1]])
def test_each_region_gets_its_own_pixels_in_every_slice_and_no_other(numbers):
    random = np.random.default_rng(0)
    labels = np.kron(random.choice(numbers, (4, 2, 3)), np.ones((20, 25), int))
    images = xr.DataArray(random.normal(size=(4, 2, 40, 75)), {"time": [10, 20]}, ("z", "time", "y", "x"))
    result = means(images, xr.DataArray(labels, dims=("z", "y", "x")))
    assert result["mean"].dims == ("time", "region")
    assert result.region.values.tolist() == sorted(number for number in numbers if number and number == number)
    for label in result.region.values:
        expected = [images.values[:, time][labels == label].mean() for time in range(2)]
        np.testing.assert_allclose(result["mean"].sel(region=label), expected)
        assert result.pixels.sel(region=label) == result.area.sel(region=label) == np.sum(labels == label)


def test_a_thousand_regions_take_few_shapes_and_little_padding():
    from scipy.spatial import KDTree

    cells = KDTree(np.random.default_rng(0).random((1000, 2)) * 512).query(np.indices((512, 512)).T)[1] + 1
    boxes = [np.multiply(piece.shape, 8).tolist() for piece in as_regions(cells, cells).pieces]
    shapes = [padded_shape(box) for box in boxes]
    assert (np.array(shapes) >= boxes).all()
    assert len(set(shapes)) <= 7
    assert np.prod(shapes, 1).sum() < 3.2 * 4096**2
    assert padded_shape((20, 250)) == (64, 256)


def test_the_kernel_sees_one_chunk_size_and_each_image_is_read_once():
    reads, seen = [], set()
    images = xr.DataArray(np.ones((2, 64, 64)), dims=("time", "y", "x")).chunk(time=1)
    images = images.copy(data=images.data.map_blocks(lambda block: reads.append(1) or block, meta=np.ones((0, 0, 0))))
    regions = as_regions(images, np.kron(np.arange(1, 17).reshape(4, 4), np.ones((16, 16), int)))
    map_pieces(lambda pixels: seen.add(pixels.shape) or sums(pixels), regions, chunk_size=lambda shape: 5)
    assert (seen, len(reads)) == ({(5, 32, 32)}, 2)
    told = map_pieces(lambda pixels, items: {"item": items}, regions, with_items=True)
    assert told == [[{"item": item}] for item in range(32)]
    np.testing.assert_allclose(regions.centres[1], [7.5, 23.5])


def test_areas_follow_the_coordinates():
    labels = np.ones((180, 360), bool)
    globe = xr.DataArray(labels, {"lat": np.arange(-89.5, 90), "lon": (np.arange(360) + 0.5 + 90) % 360})
    area = means(globe, labels).area
    assert (area.item(), area.units) == (pytest.approx(5.10065622e14, rel=1e-4), "m^2")  # the surface of WGS 84
    sides = {"y": ("y", np.arange(180) * -0.5, {"units": "µm"}), "x": ("x", np.arange(360) * 4.0, {"units": "µm"})}
    area = means(xr.DataArray(labels, sides), labels).area
    assert (area.item(), area.units) == (2 * labels.size, "µm^2")
    mapping = {"crs_wkt": "EPSG:32631", "GeoTransform": "0 3 4 0 4 -3"}
    area = means(xr.DataArray(labels, {"spatial_ref": ((), 0, mapping)}, ("y", "x")), labels).area
    assert (area.item(), area.units) == (pytest.approx(25 * labels.size), "m^2")


def test_areas_shrink_with_the_latitude_of_their_own_pixels():
    from pyproj import Geod

    labels = np.pad(np.ones((10, 20), bool), ((0, 30), (5, 35)))
    upright = {"lat": 70 - (np.arange(40) + 0.5) / 2, "lon": (np.arange(60) + 0.5) / 4}
    area = means(xr.DataArray(labels, upright), labels).area.item()
    edge = np.linspace(1.25, 6.25, 50)
    expected = Geod(ellps="WGS84").polygon_area_perimeter([*edge, *edge[::-1]], [65] * 50 + [70] * 50)[0]
    assert area == pytest.approx(expected, rel=1e-3)
    mapping = {"crs_wkt": "EPSG:4326", "GeoTransform": "0 0 0.25 70 -0.5 0"}  # latitude falls along each row
    turned = xr.DataArray(labels.T, {"spatial_ref": ((), 0, mapping)}, ("y", "x"))
    assert means(turned, labels.T).area.item() == pytest.approx(expected, rel=1e-3)


def test_regions_that_overlap_each_keep_their_pixels_and_the_smaller_is_shown():
    image, layers = np.random.default_rng(0).normal(size=(3, 20, 30)), np.zeros((2, 3, 20, 30), int)
    layers[0, 1:, 5:9, 10:28], layers[1, :2, 2:18, 3:20] = 7, 2
    result = means(image, xr.DataArray(layers, dims=("layer", "z", "y", "x"), attrs={"region_layers": "layer"}))
    np.testing.assert_allclose(result["mean"], [image[layers[1] == 2].mean(), image[layers[0] == 7].mean()])
    np.testing.assert_array_equal(result.region.encoding["preview"], layers[:, 1].max(0))


@pytest.mark.parametrize(
    ("labels", "message"),
    [(np.zeros((8, 8)), "no region"), (np.full((8, 8), 1.5), "whole numbers"), (np.ones((8, 9)), "8 × 9 pixels")],
)
def test_bad_labels_are_refused(labels, message):
    with pytest.raises(InputError, match=message):
        as_regions(np.ones((8, 8)), labels)


def test_results_are_saved_printed_and_drawn(tmp_path, capsys):
    image = xr.DataArray(np.arange(64.0).reshape(8, 8), dims=("y", "x"))
    labels = (image // 32 + 1).assign_attrs(region_names={1: "north\x1b", 2: "south", 3: "elsewhere"})
    result = means(image, labels)
    for suffix in ("nc", "csv", "json", "npz"):
        save(result, tmp_path / f"result.{suffix}")
    xr.testing.assert_equal(load(tmp_path / "result.nc"), result)
    rows = list(csv.DictReader((tmp_path / "result.csv").read_text().splitlines()))
    assert [(row["region"], row["pixels"], row["mean"]) for row in rows][1:] == [("2", "32", "47.5"), ("3", "0", "")]
    assert json.loads((tmp_path / "result.json").read_text())["rows"][1]["region_name"] == "south"
    print_rows(result, [("mean", "{mean:.1f}")], ["mean"])
    assert capsys.readouterr().out.splitlines()[1].split() == ["region", "1", r"north\x1b", "32", "15.5", "ok"]
    figure = maps.draw_regions(result, image, "mean", "mean")
    np.testing.assert_array_equal(figure.axes[0].images[1].get_array(), np.where(image < 32, 15.5, 47.5))
    assert len(maps.draw_regions(load(tmp_path / "result.nc"), None, "mean", "mean").axes) == 1
    plt.close("all")
