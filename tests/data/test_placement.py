"""GDAL is the judge: it must put each cell of what is saved where it puts the pixels that the cell came from."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from rasterio import warp
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC
from rasterio.transform import AffineTransformer, GCPTransformer, RPCTransformer

import jaxtex
from jaxtex import InputError
from jaxtex.data import results
from jaxtex.data.georeference import anchored, regridded
from jaxtex.engine import as_items

SHAPE = (40, 60)
ROWS, COLUMNS = np.indices(SHAPE, dtype="f4")
UPRIGHT = rasterio.Affine(10, 0, 500_000, 0, -10, 4_000_000)
ROTATED = UPRIGHT * rasterio.Affine.rotation(30)
GCPS = [GroundControlPoint(r, c, 70 + c / 99 + r * c / 9e4, 10 - r / 99, 5) for r in (0, 9, 40) for c in (0, 25, 60)]
ONE, LONGITUDE, LATITUDE = np.eye(20)[:3].tolist()
RPCS = RPC(0, 99, 10, 0.2, ONE, LATITUDE, 20, -20, 70, 0.3, ONE, LONGITUDE, 30, 30)
PLACEMENTS = {
    "upright": {"crs": "EPSG:32633", "transform": UPRIGHT},
    "rotated": {"crs": "EPSG:32633", "transform": ROTATED},
    "feet": {"crs": "EPSG:2263", "transform": rasterio.Affine(30, 0, 1e6, 0, -30, 2e5)},
    "grads": {"crs": "EPSG:4807", "transform": rasterio.Affine(0.1, 0, 1, 0, -0.1, 52)},
    "gcps": {"crs": "EPSG:4326", "gcps": GCPS},
    "rpcs": {"rpcs": RPCS},
}
CUTS = [np.s_[7:, 11:50], np.s_[::-1, 50:4:-2]]
EARTH = {"semi_major_axis": 6378137.0, "inverse_flattening": 298.257223563}
LAMBERT = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": [30.0, 60.0]}
LAMBERT |= {"longitude_of_central_meridian": 10.0, "latitude_of_projection_origin": 45.0}
SATELLITE = {"grid_mapping_name": "geostationary", "perspective_point_height": 35786023.0, "sweep_angle_axis": "x"}
SATELLITE |= {"longitude_of_projection_origin": -75.0, "latitude_of_projection_origin": 0.0}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def places(name, rows, columns):
    """The longitudes and latitudes of pixel centres."""
    with rasterio.open(name) as file:
        (gcps, crs), rpcs = file.gcps, file.rpcs
        model = RPCTransformer(rpcs) if rpcs else GCPTransformer(gcps) if gcps else AffineTransformer(file.transform)
        with model:
            x, y = model.xy(np.ravel(rows), np.ravel(columns))
        return np.array(warp.transform(crs or file.crs or "EPSG:4326", "EPSG:4326", x, y))


def scene(placement):
    """Two bands, which hold each pixel's own row and column."""
    with rasterio.open("scene.tif", "w", "GTiff", *SHAPE[::-1], 2, dtype="float32", **PLACEMENTS[placement]) as file:
        file.write(np.stack([ROWS, COLUMNS]))
    return jaxtex.read_image("scene.tif")


def mean_map(image, patch=(6, 8), stride=(4, 5)):
    items = as_items(image, patch, stride)
    values = {"mean": items.pixels.mean((-2, -1), dtype=float), "status": np.zeros(items.batch_shape, "i4")}
    return results.dataset(items, results.item_variables(items, values, {"mean": {}}), {})


def pixel_result(image):
    return results.pixel_dataset(image, {"mean": image.values}, {"mean": {}}, {})


def check_saved(data, name, source="scene.tif", degrees=1e-7):
    jaxtex.save(data, name)
    name = f"NETCDF:{name}:mean" if name.endswith(".nc") else name
    with rasterio.open(name) as file:
        rows, columns = file.read((1, 2)).astype(float)
    np.testing.assert_allclose(places(name, *np.indices(rows.shape)), places(source, rows, columns), 0, degrees)


@pytest.mark.parametrize("cut", CUTS)
@pytest.mark.parametrize("placement", PLACEMENTS)
def test_slices_maps_and_thinned_results_lie_over_their_input(placement, cut):
    image = scene(placement)[(..., *cut)]
    check_saved(image, "crop.tif")
    thinned = pixel_result(image).isel(y=slice(2, None, 4), x=slice(1, None, 3))
    for result in (mean_map(image), mean_map(image).isel(x=slice(1, None, 2)), thinned):
        check_saved(result, "result.tif")
        check_saved(result.transpose(), "transposed.tif")
        if placement in ("upright", "rotated", "feet"):
            check_saved(result, "result.nc")
        jaxtex.save(result, "result.nc")
        check_saved(jaxtex.load("result.nc"), "loaded.tif")


@pytest.mark.parametrize("placement", ["upright", "rotated", "gcps"])
def test_a_finer_grid_lies_over_its_input(placement):
    image = scene(placement)[:, 5:, 9:]
    rows, columns = ((np.arange(2 * size) + 0.5) / 2 - 0.5 for size in image.shape[1:])
    coords = regridded(image, {"y": rows, "x": columns}, (0.5, 0.5), "position")
    fine = xr.DataArray(np.array(np.meshgrid(rows + 5, columns + 9, indexing="ij")), coords, image.dims)
    check_saved(pixel_result(fine), "fine.tif")


@pytest.mark.parametrize("placement", ["upright", "rotated"])
def test_the_stored_transform_is_true_and_survives_saving(placement):
    result = mean_map(scene(placement)[:, 2::2, 10:], (18, 8), (9, 5))  # one row of patches
    stored = rasterio.Affine.from_gdal(*map(float, result.spatial_ref.GeoTransform.split()))
    corner = rasterio.Affine.translation(10 + 1.5, 2 + 17.5 - 9)
    assert stored.almost_equals(PLACEMENTS[placement]["transform"] * corner * rasterio.Affine.scale(5, 18), 1e-6)
    jaxtex.save(result, "map.nc")
    xr.testing.assert_identical(jaxtex.load("map.nc"), result)


@pytest.mark.parametrize("placement", ["upright", "rotated", "gcps"])
def test_an_uneven_selection_claims_no_transform(placement):
    result = mean_map(scene(placement)).isel(x=[0, 1, 5])
    with pytest.raises(InputError, match="evenly spaced cells, and x is not"):
        jaxtex.save(result, "map.tif")
    jaxtex.save(result, "map.nc")
    assert not {"GeoTransform", "gcps"} & set(jaxtex.load("map.nc").spatial_ref.attrs)


def test_a_transform_alone_becomes_coordinates():
    bare = scene("upright").drop_vars(["y", "x"])
    check_saved(mean_map(anchored(bare)[:, 4:, 6:]), "map.nc")


def test_a_rotated_array_of_rioxarray_is_placed_by_its_own_coordinates():
    x, y = ROTATED * (COLUMNS.astype(float) + 0.5, ROWS.astype(float) + 0.5)
    image = scene("rotated").reset_coords(drop=True).assign_coords(spatial_ref=scene("rotated").spatial_ref)
    check_saved(mean_map(image.assign_coords(xc=(("y", "x"), x), yc=(("y", "x"), y))[:, 9::2, 5:]), "map.tif")


def projected(name, mapping, units, start, step, engine="scipy"):
    coords = {
        axis: (axis, start + sign * step * np.arange(size), {"standard_name": f"projection_{axis}_coordinate"})
        for axis, size, sign in zip("yx", SHAPE, (-1, 1), strict=True)
    }
    file = xr.Dataset({"z": (("band", "y", "x"), [ROWS, COLUMNS], {"grid_mapping": "crs"})}, coords)
    file.x.attrs["units"] = file.y.attrs["units"] = units
    file.assign(crs=((), 0, mapping)).to_netcdf(name, engine=engine)
    return jaxtex.read_image(name)


@pytest.mark.parametrize("name", ["map.tif", "map.nc"])
@pytest.mark.parametrize(
    ("mapping", "units", "metres"),
    [
        (LAMBERT | EARTH, "km", 1000),
        (LAMBERT | EARTH, "100 km", 1e5),
        (LAMBERT | EARTH, "US_survey_feet", 1200 / 3937),
        ({"crs_wkt": rasterio.CRS.from_epsg(32633).to_wkt()}, "kilometers", 1000),
        ({"crs_wkt": rasterio.CRS.from_epsg(2263).to_wkt()}, "m", 1),
        (SATELLITE | EARTH, "rad", 35786023),
        (SATELLITE | EARTH, "radians", 35786023),
        (SATELLITE | EARTH, "microradian", 35.786023),
    ],
)
def test_coordinates_are_converted_to_the_units_of_the_crs(mapping, units, metres, name):
    reference = projected("metres.nc", mapping, "m", 600_000, 2000)
    crs = rasterio.CRS.from_wkt(reference.spatial_ref.crs_wkt)
    grid = rasterio.Affine.scale(1 / crs.linear_units_factor[1]) * rasterio.Affine(2e3, 0, 599e3, 0, -2e3, 601e3)
    rasterio.open("scene.tif", "w", "GTiff", *SHAPE[::-1], 1, crs, grid, "uint8").close()
    image = projected("scene.nc", mapping, units, 600_000 / metres, 2000 / metres)
    result = mean_map(image)
    assert result.x[0] == pytest.approx(607_000 / metres)
    check_saved(result, name)
    check_saved(image[:, 3:, 4:], "crop.tif")
    if name == "map.nc":
        xr.testing.assert_identical(jaxtex.load(name), result)
        check_saved(jaxtex.read_image(name, variable="mean"), "again.tif")


def test_units_that_are_no_length_are_refused():
    with pytest.raises(InputError, match="'furlongs per day', which cannot be turned into"):
        jaxtex.save(projected("scene.nc", LAMBERT | EARTH, "furlongs per day", 0, 1), "image.tif")


def test_a_crs_that_no_geotiff_holds_goes_beside_it():
    pole = "+proj=ob_tran +o_proj=longlat +o_lat_p=40 +o_lon_p=0 +lon_0=10 +datum=WGS84"
    coords = {"rlat": ("rlat", -np.arange(40) / 9, {"units": "degrees"}), "rlon": np.arange(60) / 9}
    jaxtex.save(xr.DataArray(ROWS, coords, ("rlat", "rlon"), attrs={"crs": pole}), "pole.tif")
    np.testing.assert_allclose(places("pole.tif", 0, 0).ravel(), [10, 50], atol=1e-6)


@pytest.mark.parametrize(("name", "attrs"), [("lon", {}), ("x", {"units": "degrees_E"}), ("nav_lon", {})])
@pytest.mark.parametrize(("west", "seam"), [(-180, 180), (0, 360)])
@pytest.mark.parametrize("sign", [1, -1])
def test_longitudes_wrap(name, attrs, west, seam, sign):
    true = seam + sign * (np.arange(60) - 8.4) / 2  # the second patch has the seam at its centre
    coords = {"lat": 30 - np.arange(40) / 2, name: (name, (true - west) % 360 + west, attrs)}
    result = mean_map(xr.DataArray(COLUMNS, coords, ("lat", name)))
    expected = np.interp(result["mean"][0], np.arange(60), true)
    np.testing.assert_allclose(result[name], (expected - west) % 360 + west)
    for count in (2, 11):
        jaxtex.save(result.isel({name: slice(count) if count > 2 else slice(0, 3, 2)}), "map.tif")
        with rasterio.open("map.tif") as saved:
            assert saved.xy(0, 0)[0] == pytest.approx(expected[0] - 360 * (seam == 360))
            assert saved.transform.a == pytest.approx(sign * (2.5 if count > 2 else 5))


def test_other_coordinates_do_not_wrap():
    coords = {"lon": ("lon", 400.0 * np.arange(60), {"units": "m"}), "along": ("y", 400.0 * np.arange(40))}
    result = mean_map(xr.DataArray(ROWS, coords, ("y", "lon")))
    assert (result.lon[0], result.along[0]) == (1400, 1000)


@pytest.mark.parametrize("scans", [{}, {"j": np.arange(40), "i": np.arange(60)}])
def test_a_swath_across_the_seam_is_placed_by_control_points(scans):
    longitudes, latitudes = 177.93 + COLUMNS / 4 + ROWS / 50, 20 - ROWS / 5
    coords = {"lon": (("j", "i"), (longitudes + 180) % 360 - 180), "lat": (("j", "i"), latitudes)}
    result = mean_map(
        xr.DataArray([longitudes, latitudes], coords | scans, ("band", "j", "i"), attrs={"crs": "EPSG:4326"})
    )
    np.testing.assert_allclose(result.lon % 360, result["mean"][0], atol=1e-4)
    jaxtex.save(result, "map.tif")
    found = places("map.tif", *np.indices(result.lon.shape))
    np.testing.assert_allclose(found % 360, result["mean"].values.reshape(2, -1), atol=1e-4)


def test_a_crs_without_a_place_is_not_written():
    jaxtex.save(mean_map(xr.DataArray(ROWS, dims=("y", "x"), attrs={"crs": "EPSG:32633"})), "map.tif")
    with rasterio.open("map.tif") as saved:
        assert saved.crs is None
        assert saved.xy(0, 0) == (4, 3)


@pytest.mark.skipif("JAXTEX_DATA" not in os.environ, reason="JAXTEX_DATA names no folder of sample files")
def test_a_map_of_a_radar_scene_keeps_its_control_points():
    source = Path(os.environ["JAXTEX_DATA"]) / "real" / "s1_gcps.tif"
    result = mean_map(jaxtex.read_image(source), 64, 32)
    assert len(json.loads(result.spatial_ref.gcps)["features"]) == 210
    jaxtex.save(result, "map.tif")
    cells = np.indices(result["mean"].shape)
    np.testing.assert_allclose(places("map.tif", *cells), places(source, *(32 * cells + 31.5)), rtol=0, atol=1e-7)
